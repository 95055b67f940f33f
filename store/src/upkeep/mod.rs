//! The store's work in the background, in three lanes, so that a long chore never delays a repair.
//!
//! One mends and rebuilds from the disks. One fetches what they cannot give. The last sweeps, converts and scrubs, at the back of the disks' queues.

pub mod chores;
pub mod group;
pub mod health;
mod late;
mod relocate;
pub mod restripe;
pub mod scan;
pub mod scrub;
pub mod sweep;

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use matinee_model::Version;
use matinee_proto::internal::holding::State;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::Store;
use crate::context::Agenda;
use crate::upkeep::chores::Chore;
use crate::upkeep::group::Elsewhere;
use crate::upkeep::scrub::Scrub;

/// How often work that has failed is tried again, and a long list of it is drawn up anew.
const REVIEW_EVERY: Duration = Duration::from_secs(10);
/// A list may be long, so it is not drawn up at every ring of the bell.
const LEAST_PAUSE: Duration = Duration::from_millis(250);
/// Each replica is scrubbed once in this long, at a time that its version decides.
const SCRUB_PERIOD_S: u64 = 30 * 86_400;
/// Finding those whose time has come visits every replica.
const SCRUB_ROSTER_EVERY_S: u64 = 600;
/// So that the round trips for one title do not leave the line idle.
const MENDED_AT_ONCE: usize = 2;
/// A scrub that was asked for takes at most half of the disks' time, and a routine one a tenth.
const ORDERED_REST: u32 = 1;
const ROUTINE_REST: u32 = 9;

impl Store {
    /// Never returns.
    pub async fn keep_up(&self, elsewhere: &impl Elsewhere) {
        tokio::join!(
            self.keep_bays(),
            self.mend_stranded(elsewhere),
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

            let has_progressed = self.work_through(self.rebuilds().await, 1, elsewhere).await;
            rest(&mut bell, has_progressed || next().is_some()).await;
        }
    }

    async fn mend_stranded(&self, elsewhere: &impl Elsewhere) {
        let mut bell = self.context.bell.subscribe();
        loop {
            let has_progressed = self.work_through(self.mendings(), MENDED_AT_ONCE, elsewhere).await;
            if has_progressed {
                self.context.wake();
            }
            rest(&mut bell, has_progressed).await;
        }
    }

    async fn tidy(&self, elsewhere: &impl Elsewhere) {
        let (mut bell, mut scrubbed_to_s) = (self.context.bell.subscribe(), unix_s());
        loop {
            self.sweep().await;
            let has_progressed = self.work_through(self.conversions(), 1, elsewhere).await;

            if unix_s().abs_diff(scrubbed_to_s) >= SCRUB_ROSTER_EVERY_S {
                let (since_s, now_s) = (std::mem::replace(&mut scrubbed_to_s, unix_s()), scrubbed_to_s);
                let period_at = |version: Version, time_s: u64| {
                    (time_s + version.0 as u64 % SCRUB_PERIOD_S) / SCRUB_PERIOD_S
                };
                let due = self.complete(|version| period_at(version, since_s) < period_at(version, now_s));
                self.context.agenda.lock().routine.extend(due);
            }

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
    async fn work_through(&self, chores: Vec<Chore>, at_once: usize, elsewhere: &impl Elsewhere) -> bool {
        self.report();
        let (review_at, mut has_progressed) = (Instant::now() + REVIEW_EVERY, false);
        let (mut chores, mut running) = (chores.iter(), FuturesUnordered::new());
        loop {
            let more =
                if has_progressed && Instant::now() >= review_at { 0 } else { at_once - running.len() };
            for chore in chores.by_ref().take(more) {
                running.push(self.perform(chore, elsewhere));
            }
            let Some(is_done) = running.next().await else { return has_progressed };
            has_progressed |= is_done;
        }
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
