//! Reading a range of a viewing, across every change of its route.
//!
//! Between reads a reader holds no route, so one whose client has stopped reading never keeps a grant
//! from being moved or given back.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use matinee_model::Refusal;
use matinee_model::stripe::PIECE_BYTES;
use matinee_proto::Failure;
use tokio::time::{Instant, sleep};

use super::{Route, Viewing};
use crate::counters::METRICS;
use crate::delivery::home::{Cursor, OUTAGE_PATIENCE, Step, will_pass};
use crate::delivery::paced::ReadAhead;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const STALL: Duration = Duration::from_secs(1);

pub struct Reader {
    viewing: Arc<Viewing>,
    /// What is still to be read.
    range: Range<u64>,
    place: Place,
    /// How long the last bytes may have been paid ahead, so that waiting for that long is no stall.
    in_hand: Duration,
}

/// A reader's place in one route.
#[derive(Default)]
struct Place {
    route: Weak<Route>,
    ahead: ReadAhead,
    /// It has found the replica's disks too slow, and has nowhere else to go. So it waits.
    is_patient: bool,
    cursor: Option<Box<Cursor>>,
}

impl Reader {
    /// Has the viewing admitted, if it is not. A new viewer is refused at once.
    pub async fn open(viewing: Arc<Viewing>, range: Range<u64>) -> Result<Self, Failure> {
        if !range.is_empty() {
            route_at(&viewing, &range, false).await?;
        }
        Ok(Self { viewing, range, place: Place::default(), in_hand: Duration::ZERO })
    }

    pub fn viewing(&self) -> &Arc<Viewing> {
        &self.viewing
    }

    pub fn remaining(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The next bytes, or `None` at the end of the range.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let asked = Instant::now();
        let bytes = self.read().await?;

        self.range.start += bytes.len() as u64;
        if self.range.is_empty() {
            // The next response may have its seat, even if this one is slow to be dropped.
            self.place = Place::default();
        }
        self.viewing.is_cut_off.store(false, Ordering::Relaxed);
        if !self.viewing.is_download() {
            METRICS.delivered_bytes.inc_by(bytes.len() as u64);
            METRICS.stalls.inc_by((asked.elapsed() > self.in_hand + STALL).into());
        }
        self.in_hand = self.viewing.title.least_rate().time_for(PIECE_BYTES.min(bytes.len() as u64));
        Ok(Some(bytes))
    }

    async fn read(&mut self) -> Result<Bytes, Failure> {
        let mut has_left_replica = false;
        loop {
            let (viewing, range) = (&self.viewing, self.range.clone());
            let route = route_at(viewing, &range, true).await?;
            let is_new = !std::ptr::eq(self.place.route.as_ptr(), Arc::as_ptr(&route));
            if is_new {
                self.place = Place { route: Arc::downgrade(&route), ..Place::default() };
            }

            match &*route {
                Route::Replica(local) => {
                    if is_new {
                        viewing.note_request(local, &range);
                    }
                    match local.paced.pull(&mut self.place.ahead, range, self.place.is_patient).await {
                        Ok(bytes) => return Ok(bytes),
                        // Only a download is refused in mid-stream, and no other node would feed it better.
                        Err(starved @ Failure::Refused(_)) => return Err(starved),
                        Err(cause) => Box::pin(self.leave_replica(&route, cause)).await?,
                    }
                    has_left_replica = true;
                }
                Route::Parts(account, whole) => {
                    let cursor = self.place.cursor.get_or_insert_with(|| {
                        let (track, range) = whole.locate(viewing.ladder(), range);
                        account.cursor(track, range).into()
                    });
                    let failure = match Box::pin(cursor.step()).await {
                        Ok(Step::Bytes(bytes)) => return Ok(bytes),
                        Ok(Step::Waited { is_cut_off: false }) => continue,
                        Ok(Step::Waited { is_cut_off: true }) => None,
                        Err(cause) => Some(cause),
                    };
                    viewing.is_cut_off.store(!viewing.is_download(), Ordering::Relaxed);
                    let has_returned = !has_left_replica && Box::pin(viewing.return_to_replica(&route)).await;
                    if let (Some(cause), false) = (failure, has_returned) {
                        return Err(cause);
                    }
                }
            }
        }
    }

    /// Returns when it is worth reading again.
    async fn leave_replica(&mut self, failed: &Arc<Route>, cause: Failure) -> Result<(), Failure> {
        let (began, offset) = (Instant::now(), self.range.start);
        let is_only_slow = matches!(cause, Failure::OutOfRange(_));
        tracing::debug!(%cause, offset, "a replica here has failed a stream");
        self.place.ahead = ReadAhead::default();

        while let Err(obstacle) = self.viewing.leave_replica(failed, &self.range).await {
            if is_only_slow && !std::mem::replace(&mut self.place.is_patient, true) {
                return Ok(());
            }
            if obstacle == Refusal::NO_HOLDER.into()
                || began.elapsed() > self.viewing.delivery.home.patience()
            {
                return Err(cause);
            }
            pause(began).await;
        }
        if !is_only_slow {
            METRICS.failovers.inc();
            let (viewing, title) =
                (failed.booking().map_or(0, |booking| booking.id), self.viewing.title.name.as_str());
            tracing::info!(%viewing, title, offset, %cause, "a stream has failed over");
        }
        Ok(())
    }
}

/// The viewing's route. A viewer who was already watching waits for the next capacity that is freed, and in the middle
/// of a response for as long as an outage may last.
async fn route_at(
    viewing: &Arc<Viewing>,
    range: &Range<u64>,
    is_under_way: bool,
) -> Result<Arc<Route>, Failure> {
    if let Some(route) = viewing.current() {
        return Ok(route);
    }
    let (may_wait, began) = (viewing.is_returning() && !viewing.is_download(), Instant::now());
    loop {
        match Box::pin(viewing.find_route(range)).await {
            Err(obstacle) if may_wait && will_pass(&obstacle) => {
                viewing.is_cut_off.store(is_under_way, Ordering::Relaxed);
                pause(began).await;
                let patience = if is_under_way { OUTAGE_PATIENCE } else { viewing.delivery.home.patience() };
                if began.elapsed() > patience {
                    return Err(obstacle);
                }
            }
            route => return route,
        }
    }
}

async fn pause(began: Instant) {
    sleep((began.elapsed() / 20).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
}
