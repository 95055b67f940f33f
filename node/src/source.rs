//! The calls that other nodes make of this one: holds for their viewers and copies, and their uploads.

use std::sync::Arc;

use futures::StreamExt;
use matinee_model::budget::{Ask, Priority};
use matinee_model::{MemberName, Rate, Version};
use matinee_proto::internal::peer_server::Peer;
use matinee_proto::internal::{self, hold_request};
use matinee_proto::{Failure, Wire};
use matinee_store::Need;
use tonic::{Request, Response, Status, Streaming};

use crate::grpc::Answers;
use crate::serving::{Cursors, Held};
use crate::supply::LocalTap;
use crate::{Node, release_0_1_0, upload};

pub struct Source(pub Arc<Node>);

impl Source {
    async fn open_tap(&self, home: MemberName, request: internal::HoldRequest) -> Result<LocalTap, Failure> {
        self.0.check_running()?;
        let priority = match request.priority() {
            hold_request::Priority::New => Priority::New,
            hold_request::Priority::Repair => Priority::Repair,
            hold_request::Priority::Returning => Priority::Returning,
        };
        let replica = self.0.store.replica(Version::from_wire(request.version)?, Need::Usable).await?;
        let replica = replica.ok_or_else(Failure::version_gone)?;

        let (throttle, lane) = (&self.0.throttle, Some(home));
        let flow = match Rate(request.rate_bps) {
            Rate::ZERO => throttle.bulk(lane),
            rate => throttle.reserve(Ask { asker: request.grant, priority, rate }, request.borrows, lane)?,
        };
        if request.rate_bps > 0 && priority == Priority::New {
            self.0.store.note_viewer(replica.version());
        }
        tracing::debug!(viewing = %request.grant, home = request.home, rate_bps = request.rate_bps, "feeding another node");
        Ok(LocalTap { replica, flow })
    }
}

#[tonic::async_trait]
impl Peer for Source {
    type HoldStream = Answers<internal::Held>;
    type ReadStream = Answers<internal::Piece>;
    type StoreStream = Answers<internal::StoreReply>;

    async fn greet(
        &self,
        _: Request<internal::GreetRequest>,
    ) -> Result<Response<internal::Greeting>, Status> {
        let is_stopping = self.0.check_running().is_err();
        Ok(Response::new(internal::Greeting { node: self.0.config.name.to_string(), is_stopping }))
    }

    async fn hold(
        &self,
        request: Request<internal::HoldRequest>,
    ) -> Result<Response<Self::HoldStream>, Status> {
        let request = request.into_inner();
        let id = Some(request.hold).filter(|&id| id != 0).unwrap_or_else(rand::random);
        let home: MemberName = request.home.parse().map_err(Failure::from)?;
        let tap = self.open_tap(home.clone(), request).await?;
        let lease = self.0.holds.add(id, home, Held::Replica { tap, cursors: Cursors::default() });

        let held = async_stream::stream! {
            let _lease = lease;
            yield Ok(internal::Held { hold: id, takes_asks: true });
            std::future::pending::<()>().await;
        };
        Ok(Response::new(held.boxed()))
    }

    async fn read(
        &self,
        request: Request<internal::ReadRequest>,
    ) -> Result<Response<Self::ReadStream>, Status> {
        Ok(Response::new(release_0_1_0::serve(self.0.clone(), request.into_inner())))
    }

    async fn store(
        &self,
        request: Request<Streaming<internal::StorePart>>,
    ) -> Result<Response<Self::StoreStream>, Status> {
        let replies = upload::receive(self.0.clone(), request.into_inner());
        Ok(Response::new(replies.map(|reply| reply.map_err(Status::from)).boxed()))
    }
}
