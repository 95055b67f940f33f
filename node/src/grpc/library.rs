//! `matinee.v1.Library`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use matinee_model::TitleName;
use matinee_model::cluster::Purpose;
use matinee_proto::peer::Health;
use matinee_proto::v1::library_server::Library;
use matinee_proto::v1::put_request::Part;
use matinee_proto::{Failure, v1};
use tokio::time::timeout;
use tonic::{Request, Response, Streaming};

use super::{Answer, Answers, Service};
use crate::http::Playback;
use crate::supply::{Supply, Use};
use crate::titles::{Found, Intent};
use crate::upload;

/// How often a viewer is told that their stream has no source.
const NOTICE_EVERY: Duration = Duration::from_secs(5);

impl Service {
    /// An empty `version` is whichever has the name now.
    async fn title(&self, name: &str, version: &str, intent: Intent) -> Result<Found, Failure> {
        let name: TitleName = name.parse()?;
        match version {
            "" => self.0.title_named(&name, intent).await,
            version => Some(self.0.title_of(version.parse()?, intent).await?)
                .filter(|found| found.title.name == name)
                .ok_or_else(Failure::version_gone),
        }
    }

    /// The stream holds the supply, so the grant is given back the moment that the client closes it.
    async fn stream(
        &self,
        name: &str,
        version: &str,
        offset: u64,
        usage: Use,
        address: Option<IpAddr>,
    ) -> Result<Answers<v1::Chunk>, Failure> {
        self.0.check_running()?;
        let intent = match usage {
            Use::Bulk => Intent::Download,
            _ => Intent::Watch { offset: Some(offset), address, is_returning: !version.is_empty() },
        };
        let (node, Found { title, offer }) = (self.0.clone(), self.title(name, version, intent).await?);
        let size = title.size.0 - title.index_bytes();
        if offset > size {
            return Err(Failure::OutOfRange(format!("the offset {offset} is past the title's {size} bytes")));
        }

        let supply = Supply::new(node.clone(), title.clone(), usage);
        supply.set_address(address);
        supply.take_up(offer);
        if !version.is_empty() {
            supply.resume();
        }
        let mut reader =
            Playback::alone(node.clone(), supply, title.index_bytes() + offset..title.size.0).await?;
        let route = if reader.is_local() { v1::Route::Local } else { v1::Route::Remote };
        let other_nodes = node.leader.urls_of_others(&node.config.name);

        let chunks = async_stream::try_stream! {
            yield v1::Chunk { title: Some(title.to_public()), route: route.into(), other_nodes, ..Default::default() };
            loop {
                let supply = reader.supply();
                let mut next = Box::pin(reader.next());
                let bytes = loop {
                    match timeout(NOTICE_EVERY, &mut next).await {
                        Ok(bytes) => break bytes?,
                        Err(_) if supply.is_cut_off() => yield v1::Chunk { is_cut_off: true, ..Default::default() },
                        Err(_) => {}
                    }
                    node.check_running()?;
                };
                let Some(bytes) = bytes else { break };
                node.check_running()?;
                for data in super::messages(bytes) {
                    yield v1::Chunk { data, ..Default::default() };
                }
            }
        };
        Ok(super::one_by_one(chunks))
    }
}

#[tonic::async_trait]
impl Library for Service {
    type GetStream = Answers<v1::Chunk>;
    type PlayStream = Answers<v1::Chunk>;

    async fn put(&self, request: Request<Streaming<v1::PutRequest>>) -> Answer<v1::PutResponse> {
        let misplaced = || Failure::Invalid("an upload is one header, and then data".into());
        let uploader = Health::of(&request);
        let mut parts = self.authorized(request)?;
        let Some(Part::Header(header)) = parts.message().await?.and_then(|request| request.part) else {
            return Err(misplaced().into());
        };

        let data = parts.map(move |request| match request?.part {
            Some(Part::Data(data)) => Ok(data),
            Some(Part::Header(_)) => Err(misplaced()),
            None => Ok(Default::default()),
        });
        Ok(Response::new(upload::put(&self.0, header, data, uploader).await?))
    }

    async fn progress(&self, request: Request<v1::PutHeader>) -> Answer<v1::ProgressResponse> {
        Ok(Response::new(self.0.paused.progress(&self.authorized(request)?)))
    }

    async fn files(&self, request: Request<v1::FilesRequest>) -> Answer<v1::FilesResponse> {
        let request = self.permitted(request)?;
        let index = self
            .0
            .index_of(self.title(&request.name, &request.version, Intent::Describe).await?.title)
            .await?;
        Ok(Response::new(v1::FilesResponse { files: index.files.clone() }))
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<Self::GetStream> {
        let v1::GetRequest { name, offset, version } = self.permitted(request)?;
        Ok(Response::new(self.stream(&name, &version, offset, Use::Bulk, None).await?))
    }

    async fn play(&self, request: Request<v1::PlayRequest>) -> Answer<Self::PlayStream> {
        let address = request.extensions().get().map(SocketAddr::ip);
        let v1::PlayRequest { name, offset, version, steady } = self.permitted(request)?;
        let usage = if steady { Use::Steady(Purpose::Viewing) } else { Use::Granted(Purpose::Viewing) };
        Ok(Response::new(self.stream(&name, &version, offset, usage, address).await?))
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Answer<v1::ListResponse> {
        let request = &self.permitted(request)?;
        Ok(Response::new(
            self.0.leader.call(|mut leader| async move { leader.list(request.clone()).await }).await?,
        ))
    }

    async fn info(&self, request: Request<v1::InfoRequest>) -> Answer<v1::Title> {
        let request = &self.permitted(request)?;
        Ok(Response::new(
            self.0.leader.call(|mut leader| async move { leader.info(request.clone()).await }).await?,
        ))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::DeleteResponse> {
        self.0.leader.delete(&self.authorized(request)?.name.parse().map_err(Failure::from)?).await?;
        Ok(Response::new(v1::DeleteResponse {}))
    }

    async fn ticket(&self, request: Request<v1::TicketRequest>) -> Answer<v1::TicketResponse> {
        let request = self.permitted(request)?;
        let path = self
            .0
            .ticket_path(&self.title(&request.name, "", Intent::Describe).await?.title, request.expires_in_s);
        Ok(Response::new(v1::TicketResponse { path }))
    }
}
