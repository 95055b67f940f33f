//! `matinee.v1.Library`.

use futures::StreamExt;
use matinee_model::TitleName;
use matinee_model::cluster::Purpose;
use matinee_proto::v1::library_server::Library;
use matinee_proto::v1::put_request::Part;
use matinee_proto::{Failure, v1};
use tonic::{Request, Response, Streaming};

use super::{Answer, Answers, Service};
use crate::supply::{Reader, Supply, Use};
use crate::ticket::Ticket;
use crate::{http, unix_s, upload};

impl Service {
    /// The stream holds the supply, so the grant is given back the moment that the client closes it.
    async fn stream(
        &self,
        name: &str,
        version: &str,
        offset: u64,
        usage: Use,
    ) -> Result<Answers<v1::Chunk>, Failure> {
        let (node, name) = (&self.0, name.parse()?);
        let title = match version {
            "" => node.title_named(&name).await?,
            version => node.title_at(&name, version.parse()?).await?,
        };
        if offset > title.size.0 {
            return Err(Failure::OutOfRange(format!(
                "the offset {offset} is past the title's {} bytes",
                title.size.0
            )));
        }

        let supply = Supply::new(node.clone(), title.clone(), usage);
        if !version.is_empty() {
            supply.resume();
        }
        let mut reader = Reader::open(supply, offset..title.size.0).await?;
        let route = if reader.supply().is_local() { v1::Route::Local } else { v1::Route::Remote };
        let other_nodes = node.leader.urls_of_others(&node.config.name);

        let chunks = async_stream::try_stream! {
            yield v1::Chunk { title: Some(title.to_public()), route: route.into(), other_nodes, ..Default::default() };
            while let Some(data) = reader.next().await? {
                yield v1::Chunk { data, ..Default::default() };
            }
        };
        Ok(chunks.boxed())
    }
}

#[tonic::async_trait]
impl Library for Service {
    type GetStream = Answers<v1::Chunk>;
    type PlayStream = Answers<v1::Chunk>;

    async fn put(&self, request: Request<Streaming<v1::PutRequest>>) -> Answer<v1::PutResponse> {
        let misplaced = || Failure::Invalid("an upload is one header, and then data".into());
        let mut parts = self.authorized(request)?;
        let Some(Part::Header(header)) = parts.message().await?.and_then(|request| request.part) else {
            return Err(misplaced().into());
        };

        let data = parts.map(|request| match request?.part {
            Some(Part::Data(data)) => Ok(data),
            Some(Part::Header(_)) => Err(misplaced()),
            None => Ok(Default::default()),
        });
        Ok(Response::new(upload::put(&self.0, header, data).await?))
    }

    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<Self::GetStream> {
        let v1::GetRequest { name, offset, version } = self.permitted(request)?;
        Ok(Response::new(self.stream(&name, &version, offset, Use::Bulk).await?))
    }

    async fn play(&self, request: Request<v1::PlayRequest>) -> Answer<Self::PlayStream> {
        let v1::PlayRequest { name, offset, version, steady } = self.permitted(request)?;
        let usage = if steady { Use::Steady(Purpose::Viewing) } else { Use::Granted(Purpose::Viewing) };
        Ok(Response::new(self.stream(&name, &version, offset, usage).await?))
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
        let (node, request) = (&self.0, self.permitted(request)?);
        let name: TitleName = request.name.parse().map_err(Failure::from)?;
        let ticket = Ticket {
            version: node.title_named(&name).await?.version,
            viewer: rand::random(),
            expires_unix_s: request.expires_in_s.map(|span| unix_s().saturating_add(span)),
            issuer: Ticket::issuer_of(node.config.name.as_str()),
        };
        let path =
            format!("/s/{}/{}", ticket.sign(&node.config.credentials.ticket_key()), http::encode_name(&name));
        Ok(Response::new(v1::TicketResponse { path }))
    }
}
