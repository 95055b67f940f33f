//! Reading a range through a supply, across every change of its feed.
//!
//! Between reads a reader holds no feed, so one whose client has stopped reading never keeps a grant
//! from being moved or given back.

use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use matinee_model::cluster::Purpose;
use matinee_model::{MemberName, Refusal};
use matinee_proto::Failure;
use tokio::time::{Instant, sleep};

use super::tap::Incoming;
use super::{Feed, Supply, Tap};
use crate::counters::METRICS;
use crate::delivery::paced::ReadAhead;

/// How long a viewer's stream waits for a line, a source or capacity to come back.
pub const OUTAGE_PATIENCE: Duration = Duration::from_secs(15 * 60);
/// How long any other stream that has begun looks for another source, and any stream for sound bytes.
const PATIENCE: Duration = Duration::from_secs(10);
/// On a slow line, that is time to try a few sources, or to see an election through.
const FAILOVER_TRIPS: u32 = 30;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const STALL: Duration = Duration::from_secs(1);

pub struct Reader {
    supply: Arc<Supply>,
    /// What is still to be read.
    range: Range<u64>,
    cursor: Cursor,
}

/// A reader's place in one feed.
#[derive(Default)]
struct Cursor {
    feed: Weak<Feed>,
    ahead: ReadAhead,
    incoming: Incoming,
    /// It has overtaken a copy, or found the disks too slow, and has nowhere else to go. So it waits.
    follows: bool,
    /// It is past the copy that it rides on, and reads from that copy's source.
    detour: Option<(Weak<Feed>, tokio::sync::watch::Receiver<()>)>,
}

impl Reader {
    /// Has the supply admitted, if it is not. A new viewer is refused at once.
    pub async fn open(supply: Arc<Supply>, range: Range<u64>) -> Result<Self, Failure> {
        if !range.is_empty() {
            feed_at(&supply, &range, false).await?;
        }
        Ok(Self { supply, range, cursor: Cursor::default() })
    }

    pub fn supply(&self) -> &Arc<Supply> {
        &self.supply
    }

    pub fn remaining(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The next bytes, or `None` at the end of the range.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.range.is_empty() {
            return Ok(None);
        }

        let (asked, mut search) = (Instant::now(), None::<Search>);
        let mut avoid = Vec::new();
        loop {
            let feed = feed_at(&self.supply, &self.range, true).await?;
            match self.pull(&feed).await {
                Ok(bytes) => {
                    self.range.start += bytes.len() as u64;
                    self.supply.is_cut_off.store(false, Ordering::Relaxed);
                    if self.supply.usage.purpose() == Some(Purpose::Viewing) {
                        METRICS.delivered_bytes.inc_by(bytes.len() as u64);
                        METRICS.stalls.inc_by((asked.elapsed() > STALL).into());
                    }
                    return Ok(Some(bytes));
                }
                // Only bulk work is refused in mid-stream, and no other source would feed it better.
                Err(starved @ Failure::Refused(_)) => return Err(starved),
                Err(cause) => {
                    // A source may go on giving holds while its line is down.
                    if let (Some(search), Failure::Unavailable(_)) = (&mut search, &cause) {
                        search.pause(&self.supply, true).await;
                    }
                    let search = search.get_or_insert_with(|| Search::begin(&self.supply, true));
                    self.recover(&feed, cause, &mut avoid, search).await?
                }
            }
        }
    }

    async fn pull(&mut self, feed: &Arc<Feed>) -> Result<Bytes, Failure> {
        if !std::ptr::eq(self.cursor.feed.as_ptr(), Arc::as_ptr(feed)) {
            self.cursor = Cursor { feed: Arc::downgrade(feed), ..Cursor::default() };
        }
        let (Cursor { ahead, incoming, follows, detour, .. }, range) = (&mut self.cursor, self.range.clone());
        if let (Tap::Riding(tap, ride), None) = (&feed.tap, &detour)
            && !tap.replica.reaches(range.start)
        {
            *detour = ride.detour().map(|(relay, hold_up)| (Arc::downgrade(&relay), hold_up));
        }
        let relay = detour.as_ref().and_then(|(relay, _)| relay.upgrade());
        match &relay.as_ref().unwrap_or(feed).tap {
            Tap::Local(tap) | Tap::Riding(tap, _) => tap.pull(ahead, range, *follows).await,
            Tap::Remote(tap) => tap.pull(incoming, range, *follows).await,
        }
    }

    /// Returns when it is worth pulling again.
    async fn recover(
        &mut self,
        failed: &Arc<Feed>,
        cause: Failure,
        avoid: &mut Vec<MemberName>,
        search: &mut Search,
    ) -> Result<(), Failure> {
        let source = self.supply.source_of(failed);
        tracing::debug!(%source, %cause, offset = self.range.start, "a feed has failed");
        (self.cursor.incoming, self.cursor.ahead, self.cursor.detour) = Default::default();
        if matches!(cause, Failure::Damaged(_) | Failure::OutOfRange(_)) {
            avoid.push(source.clone());
        }

        loop {
            if search.is_over() {
                return Err(cause);
            }
            let Err(obstacle) = self.supply.replace(failed, &self.range, avoid).await else {
                if !matches!(cause, Failure::OutOfRange(_)) {
                    let (title, offset) = (self.supply.title.name.as_str(), self.range.start);
                    METRICS.failovers.inc();
                    let viewing = failed.booking.as_ref().map_or(0, |booking| booking.id);
                    tracing::info!(%viewing, title, offset, %cause, "a stream has failed over");
                }
                return Ok(());
            };
            match cause {
                Failure::OutOfRange(_) if !std::mem::replace(&mut self.cursor.follows, true) => return Ok(()),
                Failure::Damaged(_) if obstacle == Refusal::NO_HOLDER.into() => return Err(cause),
                Failure::Damaged(_) => sleep(RETRY_PAUSE).await,
                // The copy may have come far enough meanwhile.
                Failure::OutOfRange(_) => {
                    let may_pass =
                        obstacle != Refusal::NO_HOLDER.into() || matches!(failed.tap, Tap::Riding(..));
                    search.pause(&self.supply, may_pass && will_pass(&obstacle)).await;
                    return if search.is_over() { Err(obstacle) } else { Ok(()) };
                }
                // The source may be back, and full only because it still has this very stream's hold.
                _ if matches!((&obstacle, &failed.tap), (Failure::Refused(_), Tap::Remote(_))) => {
                    search.pause(&self.supply, true).await;
                    return Ok(());
                }
                _ => search.pause(&self.supply, will_pass(&obstacle)).await,
            }
        }
    }
}

/// Whether an obstacle is of a kind that goes away: a line or a node that is down, or capacity that is taken.
fn will_pass(obstacle: &Failure) -> bool {
    matches!(obstacle, Failure::Refused(_) | Failure::Unavailable(_))
}

/// One spell of looking for a feed.
struct Search {
    began: Instant,
    patience: Duration,
    deadline: Instant,
    /// A viewer is in the middle of a response, and has nowhere better to go.
    outlasts_outage: bool,
}

impl Search {
    fn begin(supply: &Supply, is_under_way: bool) -> Self {
        let (began, patience) =
            (Instant::now(), supply.delivery.round_trip().allow(PATIENCE, FAILOVER_TRIPS));
        Self {
            began,
            patience,
            deadline: began + patience,
            outlasts_outage: is_under_way && supply.usage.is_watched(),
        }
    }

    fn is_over(&self) -> bool {
        Instant::now() >= self.deadline
    }

    /// Waits before the next try. For as long as the obstacle `will_pass`, a viewer's patience is renewed.
    async fn pause(&mut self, supply: &Supply, will_pass: bool) {
        sleep((self.began.elapsed() / 20).clamp(RETRY_PAUSE / 2, LONGEST_PAUSE)).await;
        if will_pass && self.outlasts_outage {
            self.deadline = (Instant::now() + self.patience).min(self.began + OUTAGE_PATIENCE);
            supply.is_cut_off.store(true, Ordering::Relaxed);
        }
    }
}

/// The supply's feed. A viewer who was already watching waits for the next capacity that is freed.
async fn feed_at(supply: &Arc<Supply>, range: &Range<u64>, is_under_way: bool) -> Result<Arc<Feed>, Failure> {
    let (may_wait, mut search) = (supply.is_returning() && !supply.is_bulk(), None);
    loop {
        match supply.feed(range).await {
            Err(obstacle) if may_wait && will_pass(&obstacle) => {
                let search = search.get_or_insert_with(|| Search::begin(supply, is_under_way));
                search.pause(supply, true).await;
                if search.is_over() {
                    return Err(obstacle);
                }
            }
            feed => return feed,
        }
    }
}
