//! Filling this site's pins. It needs nothing of the leader but loans, since the mirror says what the pins cover.
//!
//! A title that is stopped, by a window, a quota, an outage or a more urgent pin, keeps what it has.

mod fill;
mod worker;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use matinee_model::site::pins::{Backlog, Pins, Stock};
use matinee_model::{Rate, Version};
use matinee_proto::{Record, Wire, internal, v1};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::Delivery;
use crate::cluster::{LeaderClient, Mirror};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// The rate of filling is of about this much of it, and is not told before there has been that.
const RATE_SPANS: (Duration, Duration) = (Duration::from_secs(30), Duration::from_secs(2));

pub struct Filler {
    delivery: Arc<Delivery>,
    leader: Arc<LeaderClient>,
    mirror: Arc<Mirror>,
    shared: Mutex<Shared>,
}

#[derive(Default)]
struct Shared {
    /// The bytes that are here of each title that has been begun.
    begun: BTreeMap<Version, u64>,
    /// Those whose turn it is.
    due: Vec<Version>,
    /// Those that are being seeded.
    spared: HashSet<Version>,
    /// What has lately come, and in how long.
    recent: (u64, Duration),
}

/// Keeps the filler off a title until it is dropped.
pub struct Sparing<'a>(&'a Filler, Version);

impl Filler {
    pub fn new(delivery: Arc<Delivery>, leader: Arc<LeaderClient>, mirror: Arc<Mirror>) -> Self {
        Self { delivery, leader, mirror, shared: Mutex::default() }
    }

    /// For the leader.
    pub fn filling(&self) -> internal::Filling {
        let Shared { begun, recent: (bytes, span), .. } = &*self.shared.lock();
        let title = |(version, &present_bytes): (&Version, &u64)| internal::filling::Title {
            version: version.to_wire(),
            present_bytes,
        };
        let rate = if *span >= RATE_SPANS.1 { Rate::of(*bytes, *span) } else { Rate::ZERO };
        internal::Filling { titles: begun.iter().map(title).collect(), rate_bps: rate.0 }
    }

    /// For when there is no leader to ask. Nothing then comes, so there is no estimate for what is missing.
    pub fn statuses(&self) -> Vec<v1::PinStatus> {
        let (pins, name) = (self.delivery.site.pins().borrow().clone(), self.delivery.name.as_str());
        let progress = self.backlog(&pins).progress;
        let eta_s = |queued_bytes| (queued_bytes == 0).then_some(0.0);
        pins.iter()
            .zip(&progress)
            .map(|(pin, own)| v1::PinStatus::of(pin, name, own, eta_s(own.queued_bytes)))
            .collect()
    }

    /// Returns once what had been fetched of the title has been given up.
    pub async fn spare(&self, version: Version) -> Sparing<'_> {
        self.shared.lock().spared.insert(version);
        let sparing = Sparing(self, version);
        while self.shared.lock().begun.contains_key(&version) {
            sleep(LOOK_EVERY).await;
        }
        sparing
    }

    fn backlog(&self, pins: &Pins) -> Backlog {
        let begun = self.shared.lock().begun.clone();
        let stock = |title: Arc<Record>| {
            let (version, is_complete) = (title.version, self.delivery.store.has_complete(title.version));
            let present_bytes =
                if is_complete { title.size.0 } else { begun.get(&version).copied().unwrap_or(0) };
            Stock { version, size_bytes: title.size.0, present_bytes, is_complete }
        };
        pins.backlog(|prefix| self.mirror.list(prefix, "", usize::MAX).into_iter().map(stock).collect())
    }

    fn may_fill(&self) -> bool {
        self.leader.is_in_touch() && self.delivery.site.limits().may_fill
    }

    /// Notes how far a title has come, and says whether it may go on.
    fn note_progress(&self, version: Version, present_bytes: u64) -> bool {
        let mut shared = self.shared.lock();
        let before = shared.begun.insert(version, present_bytes).unwrap_or(present_bytes);
        shared.recent.0 += present_bytes.saturating_sub(before);
        let is_due = shared.due.contains(&version);
        drop(shared);
        is_due && self.may_fill()
    }

    fn note_time_spent(&self, span: Duration) {
        let (bytes, spent) = &mut self.shared.lock().recent;
        *spent += span;
        if *spent > RATE_SPANS.0 {
            (*bytes, *spent) = (*bytes / 2, *spent / 2);
        }
    }
}

impl Drop for Sparing<'_> {
    fn drop(&mut self) {
        self.0.shared.lock().spared.remove(&self.1);
    }
}
