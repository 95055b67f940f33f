//! Viewers: playing, winding, pausing, waiting and leaving.

use std::time::Duration;

use matinee_model::cluster::{GrantId, NodeId};
use matinee_model::home::ReaderId;
use matinee_model::playback::MAX_LINGER;
use matinee_model::{Time, Version};

use super::{Event, Simulation};
use crate::workload::{Itinerary, Request};

/// A viewer who lacks a grant asks again this often.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// One who has no connection gives up after this long.
const RETRY_PATIENCE: Duration = Duration::from_secs(30);
/// One who has a connection waits on it for this long.
const STALL_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ViewerId(pub u64);

pub(super) struct Viewer {
    pub title: Version,
    pub site: usize,
    pub home: NodeId,
    /// `None` in a long pause, and until they have been let back in.
    pub grant: Option<GrantId>,
    /// `None` also where they read a complete replica at their home.
    pub reader: Option<ReaderId>,
    pub playhead: Playhead,
    itinerary: Itinerary,
    /// For how long they have been waiting without a break.
    pub waited: Duration,
    has_stalled: bool,
    pub has_overtaken: bool,
    /// `Some` if an outage that is under way concerns them, with whether they have played through it so far.
    pub plays_through: Option<bool>,
    is_retry_due: bool,
}

/// Where a viewer is during one step of their itinerary. A stall puts its end off.
#[derive(Clone, Copy, Default)]
pub(super) struct Playhead {
    ends: Time,
    ends_at: u64,
    /// Zero in a pause.
    pub bytes_per_s: f64,
}

impl Playhead {
    pub fn position(self, now: Time) -> u64 {
        let left_s = self.ends.as_nanos().saturating_sub(now.as_nanos()) as f64 / 1e9;
        self.ends_at.saturating_sub((left_s * self.bytes_per_s) as u64)
    }

    pub fn is_paused(self) -> bool {
        self.bytes_per_s == 0.0
    }
}

impl Simulation<'_> {
    pub(super) fn arrive(&mut self, id: ViewerId, request: Request) {
        let viewer = Viewer {
            title: Version(request.title as u128),
            site: request.site,
            home: self.home_of(request.site),
            grant: None,
            reader: None,
            playhead: Playhead::default(),
            itinerary: Itinerary::new(&self.scenario.habits, self.scenario.seed, id.0),
            waited: Duration::ZERO,
            has_stalled: false,
            has_overtaken: false,
            plays_through: None,
            is_retry_due: false,
        };
        let home = viewer.home;
        self.viewers.insert(id, viewer);

        let verdict = self.admit(id, false);
        self.outcome.requests += 1;
        self.count_in_outage(home, verdict.is_ok());
        match verdict {
            Ok(grant) => {
                self.outcome.admitted += 1;
                self.outcome.local += u64::from(grant.is_local());
                self.outcome.from_parts += u64::from(grant.is_local() && self.viewers[&id].reader.is_some());
                self.begin_step(id);
            }
            Err(refusal) => {
                self.outcome.refused.count(refusal.limit);
                self.viewers.remove(&id);
            }
        }
    }

    pub(super) fn end_step(&mut self, id: ViewerId) {
        self.catch_up_viewer(id);
        let Some(viewer) = self.viewers.get(&id) else { return };
        if viewer.waited >= STALL_PATIENCE {
            return self.cut_off(id);
        }
        if viewer.playhead.ends > self.now {
            // They have stalled. One who is still waiting is not looked at again at once.
            let wait = if viewer.waited.is_zero() { Duration::ZERO } else { self.tick };
            return self.after(wait.max(viewer.playhead.ends - self.now), Event::StepEnds(id));
        }
        self.begin_step(id);
    }

    fn begin_step(&mut self, id: ViewerId) {
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        let Some(step) = viewer.itinerary.next() else { return self.leave(id) };
        let film = self.library[viewer.title.0 as usize];
        let takes = film.length.mul_f64(step.takes);
        let bytes_per_s = if step.speed == 0.0 { 0.0 } else { film.rate.0 as f64 / 8.0 };
        let ends_at = (film.size().0 as f64 * step.ends_at) as u64;
        viewer.playhead = Playhead { ends: self.now + takes, ends_at, bytes_per_s };

        if step.speed == 0.0 {
            if takes > MAX_LINGER {
                self.after(MAX_LINGER, Event::Lapses(id));
            }
        } else if viewer.grant.is_none() {
            self.resume(id);
        } else if step.speed != 1.0 {
            self.seek(id);
        }
        self.after(takes, Event::StepEnds(id));
    }

    /// Winding takes no more than the title's rate: it is a jump, and then play up to where the winding ends.
    fn seek(&mut self, id: ViewerId) {
        let Viewer { home, reader: Some(reader), playhead, .. } = self.viewers[&id] else { return };
        let (position, site) = (playhead.position(self.now), &mut self.sites[home.0]);
        let has_overtaken = (1..position).contains(&site.home.in_replica(reader));
        site.home.seek(self.now, reader, position);
        if has_overtaken {
            self.note_overtaking(id);
        }
        self.unsettled.push(home);
        self.obey_homes();
        self.ask(id);
    }

    /// Has a viewer who has no grant ask for one, ahead of new viewers.
    pub(super) fn resume(&mut self, id: ViewerId) {
        let home = self.home_of(self.viewers[&id].site);
        let viewer = self.viewer_mut(id);
        viewer.home = home;
        if viewer.playhead.is_paused() {
            return;
        }

        if self.admit(id, true).is_ok() {
            self.viewer_mut(id).waited = Duration::ZERO;
        } else if self.viewers[&id].waited >= RETRY_PATIENCE {
            self.cut_off(id);
        } else {
            self.stall(id, RETRY_AFTER);
            self.retry_soon(id);
        }
    }

    pub(super) fn retry_soon(&mut self, id: ViewerId) {
        if !std::mem::replace(&mut self.viewer_mut(id).is_retry_due, true) {
            self.after(RETRY_AFTER, Event::Retries(id));
        }
    }

    pub(super) fn retry(&mut self, id: ViewerId) {
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        viewer.is_retry_due = false;
        if viewer.waited >= STALL_PATIENCE {
            self.cut_off(id);
        } else if viewer.grant.is_none() {
            self.resume(id);
        } else {
            self.ask(id);
        }
    }

    /// The viewer has had nothing to play for `span`.
    pub(super) fn stall(&mut self, id: ViewerId, span: Duration) {
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        viewer.playhead.ends = viewer.playhead.ends + span;
        viewer.waited += span;
        self.outcome.stalled += u64::from(!std::mem::replace(&mut viewer.has_stalled, true));
        self.outcome.stalled_s += span.as_secs_f64();
        if let (Some(plays_through), Some(cost)) = (&mut viewer.plays_through, &mut self.outcome.outage) {
            cost.played_through -= u64::from(std::mem::replace(plays_through, false));
            cost.stalled_s += span.as_secs_f64();
        }
        if viewer.waited >= STALL_PATIENCE {
            self.retry_soon(id);
        }
    }

    pub(super) fn note_overtaking(&mut self, id: ViewerId) {
        let is_first_time = !std::mem::replace(&mut self.viewer_mut(id).has_overtaken, true);
        self.outcome.overtook += u64::from(is_first_time);
    }

    /// Closes a viewer's reader, and gives up their grant. Their feed goes to whoever was counting on it.
    pub(super) fn release(&mut self, id: ViewerId) {
        self.catch_up_viewer(id);
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        let (home, reader, grant) = (viewer.home, viewer.reader.take(), viewer.grant.take());
        if let Some(reader) = reader {
            self.close(home, reader);
        }
        // The feed's heir is booked first, or the policy would take the capacity for free.
        self.obey_homes();
        if let Some(grant) = grant {
            self.watchers.remove(&grant);
            self.engine.close(self.now, grant);
        }
    }

    pub(super) fn catch_up_viewer(&mut self, id: ViewerId) {
        if let Some(&Viewer { home, title, reader: Some(_), .. }) = self.viewers.get(&id) {
            self.catch_up(home, title);
        }
    }

    /// For a viewer who has not left.
    pub(super) fn viewer_mut(&mut self, id: ViewerId) -> &mut Viewer {
        self.viewers.get_mut(&id).expect("a viewer leaves only by an event of their own")
    }

    fn cut_off(&mut self, id: ViewerId) {
        self.outcome.cut_off += 1;
        if let (Some(_), Some(cost)) = (self.viewers[&id].plays_through, &mut self.outcome.outage) {
            cost.cut_off += 1;
        }
        self.leave(id);
    }

    fn leave(&mut self, id: ViewerId) {
        self.release(id);
        self.viewers.remove(&id);
    }

    /// A site's own node, or the next one while that is down.
    fn home_of(&self, site: usize) -> NodeId {
        let nodes = self.engine.cluster().nodes();
        NodeId(if nodes[site].is_reachable() { site } else { (site + 1) % nodes.len() })
    }
}
