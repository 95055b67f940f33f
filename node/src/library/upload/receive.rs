//! An upload that comes from another node. Its data is fetched like any other video if there is a line to that
//! node, and is sent by it if not.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use matinee_model::Version;
use matinee_model::home::line::Terms;
use matinee_proto::internal::{self, store_part, store_reply};
use matinee_proto::{Failure, Wire, piece_checksum};
use matinee_store::Store;
use tokio::time::{Instant, sleep_until};
use tonic::Streaming;

use super::intake::{Intake, out_of_order};
use crate::cluster::Neighbours;
use crate::delivery::Throttle;
use crate::lines::{Fetch, Hold, Lines};

/// The sender hears of progress this often, which is well within what it keeps.
const REPORT_BYTES: u64 = 256 * 1024;
/// How long the line may be out, on a fast network, while the sender is still in touch.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Stores the uploads that other nodes pass on to this one.
pub struct Receiver {
    pub store: Arc<Store>,
    pub throttle: Arc<Throttle>,
    pub lines: Arc<Lines>,
    pub neighbours: Arc<Neighbours>,
}

impl Receiver {
    pub fn receive(
        self: Arc<Self>,
        mut parts: Streaming<internal::StorePart>,
    ) -> impl Stream<Item = Result<internal::StoreReply, Failure>> {
        async_stream::try_stream! {
            let header = match parts.message().await?.and_then(|part| part.kind) {
                Some(store_part::Kind::Header(header)) => header,
                _ => Err(out_of_order())?,
            };
            let (version, size) = (Version::from_wire(header.version.clone())?, header.size_bytes);
            let mut intake = Intake::open(self.store.clone(), &self.throttle, header.clone()).await?;
            let mut fetching = Fetching::open(&self.neighbours, &self.lines, &header, version).await;
            yield progress(fetching.as_ref());

            let (mut offset, mut draft) = (0, None);
            loop {
                let data = match next_step(&mut parts, fetching.as_mut()).await? {
                    Step::Fetched(data) => data,
                    Step::Ended => return,
                    Step::Told(Some(store_part::Kind::Piece(piece))) if fetching.is_none() => {
                        let is_sound = piece.checksum == piece_checksum(version, offset, &piece.data);
                        Some(piece.data).filter(|_| is_sound).ok_or_else(damaged)?
                    }
                    Step::Told(Some(store_part::Kind::Ready(end))) if end <= size => {
                        fetching.as_mut().ok_or_else(out_of_order)?.fetch.extend_to(end);
                        continue;
                    }
                    Step::Told(Some(store_part::Kind::Finish(record))) => {
                        draft = Some(record);
                        Bytes::new()
                    }
                    Step::Told(_) => Err(out_of_order())?,
                };

                let before = offset;
                offset += data.len() as u64;
                if fetching.is_some() && offset / REPORT_BYTES > before / REPORT_BYTES {
                    yield progress(fetching.as_ref());
                }
                intake.write(data).await?;
                if fetching.as_ref().is_none_or(|fetching| fetching.fetch.range.is_empty()) && let Some(draft) = draft.take() {
                    fetching = None;
                    yield intake.finish(draft).await?;
                }
            }
        }
    }
}

#[allow(clippy::large_enum_variant, reason = "a step is taken apart as soon as it is made")]
enum Step {
    Told(Option<store_part::Kind>),
    Fetched(Bytes),
    Ended,
}

async fn next_step(
    parts: &mut Streaming<internal::StorePart>,
    fetching: Option<&mut Fetching>,
) -> Result<Step, Failure> {
    let fetched = async {
        match fetching.filter(|fetching| !fetching.fetch.range.is_empty()) {
            Some(fetching) => fetching.next().await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        part = parts.message() => Ok(part?.map_or(Step::Ended, |part| Step::Told(part.kind))),
        data = fetched => data.map(Step::Fetched),
    }
}

fn progress(fetching: Option<&Fetching>) -> internal::StoreReply {
    let progress = fetching.map(|Fetching { fetch, .. }| store_reply::Progress {
        fetched_bytes: fetch.range.start,
        reach_bytes: fetch.reach(),
    });
    internal::StoreReply { progress, ..Default::default() }
}

fn damaged() -> Failure {
    Failure::Damaged("part of the upload was damaged on its way".into())
}

struct Fetching {
    hold: Hold,
    /// Of what has been announced.
    fetch: Fetch,
    patience: Duration,
    failing_since: Option<Instant>,
    last_try: Instant,
}

impl Fetching {
    async fn open(
        neighbours: &Neighbours,
        lines: &Lines,
        header: &store_part::Header,
        version: Version,
    ) -> Option<Self> {
        let entry = header.entry.parse().ok()?;
        // The address that the sender gave may lead nowhere, or to another node.
        if !neighbours.is_reachable(&entry).await {
            return None;
        }
        let line = lines.to(&entry);
        let hold = Hold::open(line.clone(), header.hold, version, Terms::BULK, false).ok()?;
        let patience = line.round_trip().allow(PATIENCE, 20);
        Some(Self {
            fetch: hold.fetch(0..0, false),
            hold,
            patience,
            failing_since: None,
            last_try: Instant::now(),
        })
    }

    /// Nothing is lost if the wait is dropped, as it is for every part that the sender announces.
    async fn next(&mut self) -> Result<Bytes, Failure> {
        loop {
            match self.fetch.next().await {
                Err(Failure::Unavailable(_))
                    if self.failing_since.get_or_insert_with(Instant::now).elapsed() < self.patience =>
                {
                    sleep_until(self.last_try + RETRY_PAUSE).await;
                    self.last_try = Instant::now();
                    self.fetch = self.hold.fetch(self.fetch.range.clone(), false);
                }
                outcome => {
                    self.failing_since = None;
                    return outcome;
                }
            }
        }
    }
}
