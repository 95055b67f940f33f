//! `matinee.v1.Library`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use matinee_proto::internal::edit::Amend;
use matinee_proto::peer::Health;
use matinee_proto::v1::library_server;
use matinee_proto::v1::put_request::Part;
use matinee_proto::{Failure, v1};
use tokio::time::timeout;
use tonic::{Request, Response, Streaming};

use super::{Answer, Answers, authorized, cleared};
use crate::api::access::Access;
use crate::api::ticket::Tickets;
use crate::cluster::LeaderClient;
use crate::delivery::{Use, messages};
use crate::library::upload::Extras;
use crate::library::{Clearance, Intent, Library};
use crate::stopping::Stopping;

/// How often a viewer is told that their stream has no source.
const NOTICE_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct LibraryService {
    pub library: Arc<Library>,
    pub leader: Arc<LeaderClient>,
    pub access: Arc<Access>,
    pub tickets: Arc<Tickets>,
    pub stopping: Arc<Stopping>,
}

impl LibraryService {
    /// The stream holds the viewing, so the grant is given back the moment that the client closes it.
    async fn stream(
        &self,
        name: &str,
        version: &str,
        offset: u64,
        usage: Use,
        address: Option<IpAddr>,
        clearance: Clearance,
    ) -> Result<Response<Answers<v1::Chunk>>, Failure> {
        self.stopping.check_running()?;
        let (title, mut reader) = self.library.open(name, version, offset, usage, address, clearance).await?;
        let route = if reader.is_local() { v1::Route::Local } else { v1::Route::Remote };
        let (other_nodes, stopping) = (self.leader.urls_of_others(), self.stopping.clone());

        let chunks = async_stream::try_stream! {
            yield v1::Chunk { title: Some(title.to_public()), route: route.into(), other_nodes, ..Default::default() };
            loop {
                let viewing = reader.viewing();
                let mut next = Box::pin(reader.next());
                let bytes = loop {
                    match timeout(NOTICE_EVERY, &mut next).await {
                        Ok(bytes) => break bytes?,
                        Err(_) if viewing.is_cut_off() => yield v1::Chunk { is_cut_off: true, ..Default::default() },
                        Err(_) => {}
                    }
                    stopping.check_running()?;
                };
                let Some(bytes) = bytes else { break };
                stopping.check_running()?;
                for data in messages(bytes) {
                    yield v1::Chunk { data, ..Default::default() };
                }
            }
        };
        Ok(super::chunks::respond(chunks))
    }
}

async fn header_and_data(
    mut parts: Streaming<v1::PutRequest>,
) -> Result<(v1::PutHeader, impl Stream<Item = Result<Bytes, Failure>>), Failure> {
    let misplaced = || Failure::Invalid("an upload is one header, and then data".into());
    let Some(Part::Header(header)) = parts.message().await?.and_then(|request| request.part) else {
        return Err(misplaced());
    };
    // A client that vanishes looks like one that has finished, so data of unknown size must say that it has ended.
    let mut is_unfinished = header.is_unsized;
    let data = async_stream::try_stream! {
        let mut sent = 0;
        while let Some(request) = parts.message().await? {
            match request.part {
                Some(Part::Data(data)) => {
                    sent += data.len() as u64;
                    yield data;
                }
                Some(Part::End(size)) => is_unfinished = size != sent,
                Some(Part::Header(_)) => Err(misplaced())?,
                None => {}
            }
        }
        if is_unfinished {
            Err(Failure::Invalid(format!("the upload broke off after {sent} bytes; nothing was stored")))?;
        }
    };
    Ok((header, data))
}

#[tonic::async_trait]
impl library_server::Library for LibraryService {
    type GetStream = Answers<v1::Chunk>;
    type PlayStream = Answers<v1::Chunk>;

    async fn put(&self, request: Request<Streaming<v1::PutRequest>>) -> Answer<v1::PutResponse> {
        let uploader = Health::of(&request);
        let (header, data) = header_and_data(authorized(&self.access, request)?).await?;
        let stored = self.library.uploads.put(header, Extras::default(), data, uploader).await?;
        Ok(Response::new(v1::PutResponse {
            title: stored.title.map(|own| self.library.say_if_here(own)),
            ..stored
        }))
    }

    async fn recognize(&self, request: Request<v1::RecognizeRequest>) -> Answer<v1::RecognizeResponse> {
        Ok(Response::new(self.library.recognize(&authorized(&self.access, request)?).await?))
    }

    async fn seed(&self, request: Request<Streaming<v1::PutRequest>>) -> Answer<v1::Title> {
        let (header, data) = header_and_data(authorized(&self.access, request)?).await?;
        Ok(Response::new(self.library.seed(header, data).await?))
    }

    async fn progress(&self, request: Request<v1::PutHeader>) -> Answer<v1::ProgressResponse> {
        Ok(Response::new(self.library.uploads.paused.progress(&authorized(&self.access, request)?)))
    }

    async fn files(&self, request: Request<v1::FilesRequest>) -> Answer<v1::FilesResponse> {
        let (request, clearance) = cleared(&self.access, request)?;
        let found = self.library.finder.title(&request.name, &request.version, Intent::Describe).await?;
        clearance.check(&found.title)?;
        let index = self.library.indexes.of(found.title).await?;
        Ok(Response::new(v1::FilesResponse { files: index.files.clone() }))
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<Self::GetStream> {
        let (v1::GetRequest { name, offset, version }, clearance) = cleared(&self.access, request)?;
        Ok(self.stream(&name, &version, offset, Use::Download, None, clearance).await?)
    }

    async fn play(&self, request: Request<v1::PlayRequest>) -> Answer<Self::PlayStream> {
        let address = request.extensions().get().map(SocketAddr::ip);
        let (v1::PlayRequest { name, offset, version, steady }, clearance) = cleared(&self.access, request)?;
        let usage = Use::Stream { is_steady: steady };
        Ok(self.stream(&name, &version, offset, usage, address, clearance).await?)
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Answer<v1::ListResponse> {
        let (request, clearance) = cleared(&self.access, request)?;
        let mut page = self.library.list(&request).await?;
        page.titles.retain(|title| clearance.covers(title.is_private));
        Ok(Response::new(page))
    }

    async fn info(&self, request: Request<v1::InfoRequest>) -> Answer<v1::Title> {
        let (request, clearance) = cleared(&self.access, request)?;
        let title =
            Some(self.library.info(&request).await?).filter(|title| clearance.covers(title.is_private));
        Ok(Response::new(title.ok_or_else(Clearance::refusal)?))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::DeleteResponse> {
        let v1::DeleteRequest { name, version } = authorized(&self.access, request)?;
        self.library.delete(&name.parse().map_err(Failure::from)?, &version).await?;
        Ok(Response::new(v1::DeleteResponse {}))
    }

    async fn rename(&self, request: Request<v1::RenameRequest>) -> Answer<v1::RenameResponse> {
        Ok(Response::new(v1::RenameResponse {
            titles: self.library.rename(authorized(&self.access, request)?).await?,
        }))
    }

    async fn touch(&self, request: Request<v1::TouchRequest>) -> Answer<v1::TouchResponse> {
        let v1::TouchRequest { name, version, modified_unix_ns, origin } = authorized(&self.access, request)?;
        self.library.amend(name, &version, Amend { modified_unix_ns, origin, ..Default::default() }).await?;
        Ok(Response::new(v1::TouchResponse {}))
    }

    async fn ticket(&self, request: Request<v1::TicketRequest>) -> Answer<v1::TicketResponse> {
        let (request, clearance) = cleared(&self.access, request)?;
        let found = self.library.finder.title(&request.name, "", Intent::Describe).await?;
        clearance.check(&found.title)?;
        Ok(Response::new(v1::TicketResponse {
            path: self.tickets.path_for(&found.title, request.expires_in_s),
        }))
    }
}
