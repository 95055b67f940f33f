//! The calls that other nodes make of this one: holds for their viewers and copies, and their uploads.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use matinee_model::MemberName;
use matinee_proto::internal;
use matinee_proto::internal::peer_server::Peer;
use tonic::{Request, Response, Status, Streaming};

use super::grpc::Answers;
use crate::delivery::release_0_1_0;
use crate::delivery::serving::Source;
use crate::library::upload::Receiver;
use crate::stopping::Stopping;

pub struct PeerService {
    pub name: MemberName,
    pub stopping: Arc<Stopping>,
    pub source: Arc<Source>,
    pub receiver: Arc<Receiver>,
}

#[tonic::async_trait]
impl Peer for PeerService {
    type HoldStream = Answers<internal::Held>;
    type ReadStream = Answers<internal::Piece>;
    type StoreStream = Answers<internal::StoreReply>;

    async fn greet(
        &self,
        _: Request<internal::GreetRequest>,
    ) -> Result<Response<internal::Greeting>, Status> {
        let is_stopping = self.stopping.has_begun();
        Ok(Response::new(internal::Greeting { node: self.name.to_string(), is_stopping }))
    }

    async fn hold(
        &self,
        request: Request<internal::HoldRequest>,
    ) -> Result<Response<Self::HoldStream>, Status> {
        let lease = self.source.hold(request.into_inner()).await?;
        let held = async_stream::stream! {
            yield Ok(internal::Held { hold: lease.id(), takes_asks: true });
            std::future::pending::<()>().await;
            drop(lease);
        };
        Ok(Response::new(held.boxed()))
    }

    async fn resize(
        &self,
        request: Request<internal::ResizeRequest>,
    ) -> Result<Response<internal::ResizeResponse>, Status> {
        self.source.resize(request.into_inner())?;
        Ok(Response::new(internal::ResizeResponse {}))
    }

    async fn read(
        &self,
        request: Request<internal::ReadRequest>,
    ) -> Result<Response<Self::ReadStream>, Status> {
        let pieces = release_0_1_0::serve(self.source.clone(), request.into_inner());
        Ok(Response::new(pieces.map_err(Status::from).boxed()))
    }

    async fn store(
        &self,
        request: Request<Streaming<internal::StorePart>>,
    ) -> Result<Response<Self::StoreStream>, Status> {
        let replies = self.receiver.clone().receive(request.into_inner());
        Ok(Response::new(replies.map_err(Status::from).boxed()))
    }
}
