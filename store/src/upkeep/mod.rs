//! The store's work in the background, in two lanes, so that a long chore never delays a repair.
//!
//! One mends and rebuilds. The other sweeps, converts and scrubs, at the back of the disks' queues.

pub mod health;
pub mod restripe;
pub mod scan;
pub mod scrub;
pub mod sweep;

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use matinee_model::Version;
use matinee_proto::internal::holding::State;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::Store;
use crate::context::Agenda;
use crate::upkeep::restripe::Chore;
use crate::upkeep::scrub::{Elsewhere, Scrub};

/// How often work that has failed is tried again, and a long list of it is drawn up anew.
const REVIEW_EVERY: Duration = Duration::from_secs(10);
/// Drawing up a list visits every replica, so it is not done at every ring of the bell.
const LEAST_PAUSE: Duration = Duration::from_millis(250);
/// Each replica is scrubbed once in this long, at a time that its version decides.
const SCRUB_PERIOD_S: u64 = 30 * 86_400;
/// A scrub that was asked for takes at most half of the disks' time, and a routine one a tenth.
const ORDERED_REST: u32 = 1;
const ROUTINE_REST: u32 = 9;

impl Store {
    /// Never returns.
    pub async fn keep_up(&self, elsewhere: &impl Elsewhere) {
        let watches = join_all(
            self.disks.iter().map(|disk| async { tokio::join!(self.watch(disk), self.watch_rate(disk)) }),
        );
        tokio::join!(
            watches,
            self.repair(elsewhere),
            self.tidy(elsewhere),
            self.parts.keep_up(),
            self.keep_edits()
        );
    }

    /// `order` is reported back, to show that the count of replicas to scrub includes these.
    pub fn scrub_all(&self, order: u64) {
        let all = self.complete(|_| true);
        self.context.agenda.lock().ordered.extend(all);
        self.report();
        self.space.edit(|condition| condition.scrub_order = order);
        self.context.wake();
    }

    async fn repair(&self, elsewhere: &impl Elsewhere) {
        let (mut bell, mut next_retry) = (self.context.bell.subscribe(), Instant::now());
        loop {
            let review_at = Instant::now() + REVIEW_EVERY;
            let next = || self.first(|agenda| &agenda.suspects);
            while let Some(version) = next().filter(|_| Instant::now() < review_at) {
                self.scrub(Scrub { version, offsets: None, rest: 0 }, elsewhere).await;
                self.context.agenda.lock().suspects.remove(&version);
                self.report();
            }
            if Instant::now() >= next_retry {
                let damaged = self.context.agenda.lock().damaged.clone();
                for (version, (_, offsets)) in damaged {
                    self.scrub(Scrub { version, offsets: Some(offsets), rest: 0 }, elsewhere).await;
                }
                next_retry = Instant::now() + REVIEW_EVERY;
            }

            let has_progressed = self.work_through(self.rebuilds().await).await;
            rest(&mut bell, has_progressed || next().is_some()).await;
        }
    }

    async fn tidy(&self, elsewhere: &impl Elsewhere) {
        let (mut bell, mut scrubbed_to_s) = (self.context.bell.subscribe(), unix_s());
        loop {
            self.sweep().await;
            let has_progressed = self.work_through(self.conversions()).await;

            let (since_s, now_s) = (std::mem::replace(&mut scrubbed_to_s, unix_s()), scrubbed_to_s);
            let period_at =
                |version: Version, time_s: u64| (time_s + version.0 as u64 % SCRUB_PERIOD_S) / SCRUB_PERIOD_S;
            let due = self.complete(|version| period_at(version, since_s) < period_at(version, now_s));
            self.context.agenda.lock().routine.extend(due);

            let review_at = Instant::now() + REVIEW_EVERY;
            let next = || {
                let ordered = self.first(|agenda| &agenda.ordered).map(|version| (version, ORDERED_REST));
                ordered
                    .or_else(|| self.first(|agenda| &agenda.routine).map(|version| (version, ROUTINE_REST)))
            };
            while let Some((version, rest)) = next().filter(|_| Instant::now() < review_at) {
                self.scrub(Scrub { version, offsets: None, rest }, elsewhere).await;
                self.context.agenda.lock().cross_off(version);
                self.report();
            }
            rest(&mut bell, has_progressed || next().is_some()).await;
        }
    }

    /// Does chores until it is time to draw up the list anew, and says whether any succeeded.
    async fn work_through(&self, chores: Vec<Chore>) -> bool {
        self.report();
        let (review_at, mut has_progressed) = (Instant::now() + REVIEW_EVERY, false);
        for chore in chores {
            match self.restripe(&chore).await {
                Ok(()) => has_progressed = true,
                Err(cause) => {
                    tracing::warn!(title = chore.title.name.as_str(), %cause, "a replica cannot be laid out afresh")
                }
            }
            if has_progressed && Instant::now() >= review_at {
                break;
            }
        }
        has_progressed
    }

    fn first(&self, list: impl Fn(&Agenda) -> &BTreeSet<Version>) -> Option<Version> {
        list(&self.context.agenda.lock()).first().copied()
    }

    fn complete(&self, is_wanted: impl Fn(Version) -> bool) -> Vec<Version> {
        let index = self.index.lock();
        index
            .entries
            .iter()
            .filter(|(version, entry)| entry.state == State::Complete && is_wanted(**version))
            .map(|(&version, _)| version)
            .collect()
    }
}

async fn rest(bell: &mut watch::Receiver<()>, is_busy: bool) {
    sleep(LEAST_PAUSE).await;
    if !is_busy {
        timeout(REVIEW_EVERY, bell.changed()).await.ok();
    }
}

fn unix_s() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_secs())
}
