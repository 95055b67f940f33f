//! A hold on another node's replica.

use std::ops::Range;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use matinee_model::home::line::Terms;
use matinee_model::{MemberName, Rate, Version};
use matinee_proto::{Failure, Wire, internal};
use parking_lot::Mutex;
use tonic::{Status, Streaming};

use crate::delivery::Delivery;
use crate::delivery::release_0_1_0::Reads;
use crate::lines::{Fetch, Hold};

pub struct RemoteTap {
    pub source: MemberName,
    way: Way,
    /// The source keeps its reservation until this is dropped.
    _held: Mutex<Streaming<internal::Held>>,
}

/// Where a hold stands if the line cannot carry everyone.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub rank: u64,
    /// Only a new viewer is turned away.
    pub is_new_viewer: bool,
}

enum Way {
    /// With the range that was asked for beside the hold, until its reader comes for it.
    Line(Hold, Mutex<Option<Fetch>>),
    Streams(Reads),
}

/// What is on its way to one reader.
#[derive(Default)]
pub struct Incoming {
    fetch: Option<Fetch>,
    pieces: Option<Streaming<internal::Piece>>,
}

impl RemoteTap {
    /// The bytes of `first` are asked for without waiting for the hold, which saves them a round trip.
    pub async fn hold(
        delivery: &Delivery,
        source: &MemberName,
        request: internal::HoldRequest,
        standing: Standing,
        first: Range<u64>,
    ) -> Result<Self, Failure> {
        let (callee, line, id) = (delivery.peers.callee(source)?, delivery.lines.to(source), rand::random());
        let version = Version::from_wire(request.version.clone())?;
        let terms = match Rate(request.rate_bps) {
            Rate::ZERO => Terms::BULK,
            floor => Terms { floor, borrows: request.borrows, rank: standing.rank },
        };
        let begin = || {
            let hold = Hold::open(line.clone(), id, version, terms, standing.is_new_viewer)?;
            let fetch = (!first.is_empty()).then(|| hold.fetch(first.clone(), false));
            Ok::<_, Failure>(Way::Line(hold, fetch.into()))
        };
        let begun = line.may_take_asks().then(begin).transpose()?;

        let call = async {
            let mut held =
                callee.client().hold(internal::HoldRequest { hold: id, ..request }).await?.into_inner();
            let answer = held.message().await?.ok_or_else(|| Status::unavailable("it ended the hold"))?;
            Ok((held, answer))
        };
        let (held, internal::Held { hold, takes_asks }) = callee.answer(call).await?;
        line.is_shut.store(!takes_asks, Ordering::Relaxed);
        let way = match takes_asks {
            true => begun.map_or_else(begin, Ok)?,
            false => Way::Streams(Reads { source: callee, hold, version }),
        };
        Ok(Self { source: source.clone(), way, _held: held.into() })
    }

    /// The next bytes of `range`, verified. Each call with the same `incoming` goes on where the last ended.
    pub async fn pull(
        &self,
        incoming: &mut Incoming,
        range: Range<u64>,
        follow: bool,
    ) -> Result<Bytes, Failure> {
        match &self.way {
            Way::Streams(reads) => reads.pull(&mut incoming.pieces, range, follow).await,
            Way::Line(hold, first) => {
                let begin = || {
                    let first = first.lock().take();
                    first
                        .filter(|first| first.range == range && !follow && !first.has_failed())
                        .unwrap_or_else(|| hold.fetch(range, follow))
                };
                incoming.fetch.get_or_insert_with(begin).next().await
            }
        }
    }
}
