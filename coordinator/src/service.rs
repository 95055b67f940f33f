//! The calls that nodes make of the leader.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use matinee_proto::internal::control_server::Control;
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Wire, internal, v1};
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use crate::Coordinator;
use crate::catalog::Entry;
use crate::leader::Leader;

type Answer<T> = Result<Response<T>, Status>;
type Answers<T> = BoxStream<'static, Result<T, Status>>;

/// How long a call waits for a coordinator that has been elected to take office, or for a late renewal.
const OFFICE_PATIENCE: Duration = Duration::from_millis(500);
const OFFICE_TRIPS: u32 = 4;

impl Coordinator {
    async fn leader(&self) -> Result<Arc<Leader>, Failure> {
        let in_office = || self.leader.borrow().clone().filter(|leader| leader.has_lease());
        if let Some(leader) = in_office() {
            return Ok(leader);
        }

        // A caller that is turned away needs a round trip to ask again, and some calls cannot be repeated.
        if let Some(term) = self.group.leading_term() {
            let ready = async {
                self.leader.subscribe().wait_for(Option::is_some).await.ok();
                self.group.leased(term).await;
            };
            timeout(self.group.farthest_voter().allow(OFFICE_PATIENCE, OFFICE_TRIPS), ready).await.ok();
        }
        in_office().ok_or_else(|| Failure::Unavailable(format!("{} is not the leader", self.config.name)))
    }

    /// Ends `stream` with an error when `leader` steps down, so that the caller looks for the next.
    fn while_leading<T: Send + 'static>(
        &self,
        leader: Arc<Leader>,
        stream: impl Stream<Item = T> + Send + 'static,
    ) -> Answers<T> {
        let mut current = self.leader.subscribe();
        let answers = async_stream::try_stream! {
            let mut stream = std::pin::pin!(stream);
            loop {
                let deposed = current.wait_for(|current| !current.as_ref().is_some_and(|current| Arc::ptr_eq(current, &leader)));
                let next = tokio::select! {
                    item = stream.next() => Ok(item),
                    _ = deposed => Err(Failure::Unavailable("the leader has stepped down".into())),
                };
                let Some(item) = next? else { return };
                yield item;
            }
        };
        answers.boxed()
    }
}

#[tonic::async_trait]
impl Control for Coordinator {
    type AttendStream = Answers<internal::Order>;
    type EventsStream = Answers<v1::Event>;

    async fn attend(&self, request: Request<Streaming<internal::Report>>) -> Answer<Self::AttendStream> {
        let leader = self.leader().await?;
        let (credentials, health) = (self.config.credentials.clone(), Health::of(&request));
        let orders = leader.clone().attend(credentials, health, request.into_inner()).await?;
        Ok(Response::new(self.while_leading(leader, orders)))
    }

    async fn lookup(&self, request: Request<internal::LookupRequest>) -> Answer<internal::Listing> {
        let key = request.into_inner().key.ok_or_else(|| Failure::malformed("the title"))?;
        Ok(Response::new(self.leader().await?.settled().await?.read(|state| state.lookup(key))?))
    }

    async fn place(&self, request: Request<internal::PlaceRequest>) -> Answer<internal::PlaceResponse> {
        let nodes =
            self.leader().await?.settled().await?.update(|state| state.place(request.into_inner()))?;
        Ok(Response::new(internal::PlaceResponse { nodes }))
    }

    async fn commit(&self, request: Request<internal::CatalogEntry>) -> Answer<v1::Title> {
        let mut entry = request.into_inner();
        let replaces = entry.replaces.take();
        Ok(Response::new(self.leader().await?.commit(Entry::from_wire(entry)?, replaces).await?))
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Answer<v1::ListResponse> {
        Ok(Response::new(self.leader().await?.read(|state| state.list(request.get_ref()))?))
    }

    async fn info(&self, request: Request<v1::InfoRequest>) -> Answer<v1::Title> {
        let name = request.get_ref().name.parse().map_err(Failure::from)?;
        Ok(Response::new(self.leader().await?.read(|state| state.info(&name))?))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::DeleteResponse> {
        let v1::DeleteRequest { name, version } = request.into_inner();
        let edit = internal::Edit {
            name,
            version: matinee_proto::expected_version(&version)?,
            kind: Some(internal::edit::Kind::Delete(true)),
        };
        self.leader().await?.edit(edit).await?;
        Ok(Response::new(v1::DeleteResponse {}))
    }

    async fn change(&self, request: Request<internal::Edit>) -> Answer<v1::RenameResponse> {
        Ok(Response::new(self.leader().await?.edit(request.into_inner()).await?))
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        Ok(Response::new(self.leader().await?.settled().await?.read(|state| state.status())))
    }

    async fn events(&self, request: Request<v1::EventsRequest>) -> Answer<Self::EventsStream> {
        Ok(Response::new(
            self.while_leading(self.leader().await?, self.events.clone().read(request.into_inner())),
        ))
    }

    async fn set(&self, request: Request<v1::SetRequest>) -> Answer<v1::SetResponse> {
        self.leader().await?.set(request.into_inner()).await?;
        Ok(Response::new(v1::SetResponse {}))
    }

    async fn drain(&self, request: Request<v1::DrainRequest>) -> Answer<v1::DrainResponse> {
        self.leader().await?.drain(request.into_inner()).await?;
        Ok(Response::new(v1::DrainResponse {}))
    }

    async fn scrub(&self, request: Request<v1::ScrubRequest>) -> Answer<v1::ScrubResponse> {
        self.leader().await?.scrub(&request.get_ref().node).await?;
        Ok(Response::new(v1::ScrubResponse {}))
    }

    async fn change_quorum(
        &self,
        request: Request<v1::ChangeQuorumRequest>,
    ) -> Answer<v1::ChangeQuorumResponse> {
        self.leader().await?.change_quorum(request.into_inner()).await?;
        Ok(Response::new(v1::ChangeQuorumResponse {}))
    }

    async fn pin(&self, request: Request<v1::PinRequest>) -> Answer<v1::PinResponse> {
        Ok(Response::new(self.leader().await?.pin(request.into_inner()).await?))
    }

    async fn unpin(&self, request: Request<v1::UnpinRequest>) -> Answer<v1::UnpinResponse> {
        self.leader().await?.unpin(request.into_inner()).await?;
        Ok(Response::new(v1::UnpinResponse {}))
    }

    async fn pins(&self, _: Request<v1::PinsRequest>) -> Answer<v1::PinsResponse> {
        Ok(Response::new(self.leader().await?.settled().await?.read(|state| state.pins())?))
    }

    async fn set_line(&self, request: Request<v1::SetLineRequest>) -> Answer<v1::LineRules> {
        Ok(Response::new(self.leader().await?.set_line(request.into_inner()).await?))
    }

    async fn backup(&self, _: Request<v1::BackupRequest>) -> Answer<v1::BackupPart> {
        Ok(Response::new(v1::BackupPart { data: self.leader().await?.backup().await?.into() }))
    }

    async fn restore(&self, request: Request<v1::BackupPart>) -> Answer<v1::RestoreResponse> {
        Ok(Response::new(self.leader().await?.restore(&request.get_ref().data).await?))
    }
}
