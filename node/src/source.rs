//! What this node does for other nodes: feeds their viewers and copies, and takes their uploads.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::StreamExt;
use matinee_model::budget::{Ask, Priority};
use matinee_model::{Rate, Version};
use matinee_proto::internal::peer_server::Peer;
use matinee_proto::internal::{self, hold_request};
use matinee_proto::{Failure, Wire, piece_checksum};
use parking_lot::Mutex;
use tonic::{Request, Response, Status, Streaming};

use crate::grpc::{Answers, messages};
use crate::store::Need;
use crate::supply::{LocalTap, ReadAhead};
use crate::{Node, upload};

/// While a read waits for capacity, the home hears this often that the source is alive.
const SIGN_OF_LIFE: Duration = Duration::from_millis(500);

type Holds = Arc<Mutex<HashMap<u64, Arc<LocalTap>>>>;

pub struct Source {
    node: Arc<Node>,
    holds: Holds,
}

/// Ends a hold when its stream is dropped.
struct Hold(Holds, u64);

impl Drop for Hold {
    fn drop(&mut self) {
        let tap = self.0.lock().remove(&self.1);
        // A read that the home has stopped taking may still have the tap.
        tap.inspect(|tap| tap.flow.give_back());
    }
}

impl Source {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, holds: Holds::default() }
    }

    async fn open_tap(&self, request: internal::HoldRequest) -> Result<LocalTap, Failure> {
        self.node.check_running()?;
        let priority = match request.priority() {
            hold_request::Priority::New => Priority::New,
            hold_request::Priority::Repair => Priority::Repair,
            hold_request::Priority::Returning => Priority::Returning,
        };
        let replica = self.node.store.replica(Version::from_wire(request.version)?, Need::Usable).await?;
        let replica = replica.ok_or_else(Failure::version_gone)?;

        let (throttle, lane) = (&self.node.throttle, Some(request.home.parse()?));
        let flow = match Rate(request.rate_bps) {
            Rate::ZERO => throttle.bulk(lane),
            rate => throttle.reserve(Ask { asker: request.grant, priority, rate }, request.borrows, lane)?,
        };
        if request.rate_bps > 0 && priority == Priority::New {
            self.node.store.note_viewer(replica.version());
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
        Ok(Response::new(internal::Greeting { node: self.node.config.name.to_string() }))
    }

    async fn hold(
        &self,
        request: Request<internal::HoldRequest>,
    ) -> Result<Response<Self::HoldStream>, Status> {
        let (tap, id) = (self.open_tap(request.into_inner()).await?, rand::random());
        self.holds.lock().insert(id, tap.into());
        let hold = Hold(self.holds.clone(), id);

        let held = async_stream::stream! {
            let _hold = hold;
            yield Ok(internal::Held { hold: id });
            std::future::pending::<()>().await;
        };
        Ok(Response::new(held.boxed()))
    }

    async fn read(
        &self,
        request: Request<internal::ReadRequest>,
    ) -> Result<Response<Self::ReadStream>, Status> {
        let internal::ReadRequest { hold, mut start, end, follow } = request.into_inner();
        let tap = self.holds.lock().get(&hold).map_or_else(Weak::new, Arc::downgrade);

        let node = self.node.clone();
        let pieces = async_stream::try_stream! {
            let mut ahead = ReadAhead::default();
            while start < end {
                node.check_running()?;
                let pull = async {
                    let tap = tap.upgrade().ok_or_else(|| Failure::Unavailable("the hold has ended".into()))?;
                    Ok::<_, Failure>((tap.replica.version(), tap.pull(&mut ahead, start..end, follow).await?))
                };
                let mut pull = Box::pin(pull);
                let (version, bytes) = loop {
                    match tokio::time::timeout(SIGN_OF_LIFE, &mut pull).await {
                        Ok(pulled) => break pulled?,
                        Err(_) => yield internal::Piece::default(),
                    }
                };
                drop(pull);
                for data in messages(bytes) {
                    let checksum = piece_checksum(version, start, &data);
                    start += data.len() as u64;
                    yield internal::Piece { data, checksum };
                }
            }
        };
        Ok(Response::new(pieces.boxed()))
    }

    async fn store(
        &self,
        request: Request<Streaming<internal::StorePart>>,
    ) -> Result<Response<Self::StoreStream>, Status> {
        let replies = upload::receive(self.node.clone(), request.into_inner());
        Ok(Response::new(replies.map(|reply| reply.map_err(Status::from)).boxed()))
    }
}
