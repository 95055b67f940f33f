//! Viewers: being admitted, playing, pausing, overtaking a copy, losing a stream and asking again.

use std::time::Duration;

use matinee_model::budget::Ask;
use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose};
use matinee_model::playback::MAX_LINGER;
use matinee_model::{Refusal, Version, engine};

use super::{Event, Simulation};
use crate::workload::{Itinerary, Request};

/// A viewer who has lost their stream asks again this often, and gives up after so many tries.
const RETRY_AFTER: Duration = Duration::from_secs(1);
const MAX_TRIES: u32 = 30;
/// A viewer who is ahead of a copy by less than this share of the title can wait for it.
const NEAR_FRONTIER: f64 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ViewerId(pub u64);

pub(super) struct Viewer {
    title: Version,
    site: usize,
    grant: Option<GrantId>,
    itinerary: Itinerary,
    paused: bool,
    overtook: bool,
    /// Refusals in a row since the viewer lost their stream.
    tries: u32,
}

impl Simulation<'_> {
    pub(super) fn arrive(&mut self, id: ViewerId, request: Request) {
        let title = Version(request.title as u128);
        self.outcome.requests += 1;
        let asked = engine::Request::new(self.next_grant(), title, self.home_of(request.site));
        let grant = match self.admit(asked) {
            Ok(grant) => grant,
            Err(refusal) => return self.outcome.refused.count(refusal.limit),
        };

        self.outcome.admitted += 1;
        self.outcome.local += u64::from(grant.is_local());
        let itinerary = Itinerary::new(&self.scenario.habits, self.scenario.seed, id.0);
        let (site, grant) = (request.site, Some(grant.id));
        self.viewers
            .insert(id, Viewer { title, site, grant, itinerary, paused: false, overtook: false, tries: 0 });
        self.watchers.insert(asked.id, id);
        self.begin_step(id);
    }

    pub(super) fn end_step(&mut self, id: ViewerId) {
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        if viewer.itinerary.is_over() {
            return self.leave(id);
        }

        let was_paused = std::mem::take(&mut viewer.paused);
        match viewer.grant {
            Some(grant) => self.keep_behind_copy(id, grant),
            None if was_paused => self.resume(id),
            None => {}
        }
        self.begin_step(id);
    }

    /// Takes a viewer's grant from them, and has them ask for another.
    pub(super) fn displace(&mut self, grant: GrantId) {
        let Some(&id) = self.watchers.get(&grant) else { return };
        self.release(id);
        self.after(Duration::ZERO, Event::Retries(id));
    }

    /// Has a viewer who has no grant ask for one, ahead of new viewers.
    pub(super) fn resume(&mut self, id: ViewerId) {
        let Some(viewer) = self.viewers.get(&id) else { return };
        if viewer.grant.is_some() || viewer.paused {
            return;
        }

        // Each try has the same number, so that it renews the claim that the one before left.
        let (tries, seeking) = (viewer.tries + 1, self.is_past_a_copy(viewer));
        match self.ask_again(id, GrantId(1 << 61 | id.0), seeking) {
            Ok(grant) => self.hand(id, grant.id),
            Err(_) if tries == MAX_TRIES => {
                self.outcome.cut_off += 1;
                self.leave(id);
            }
            Err(_) => {
                self.viewers.entry(id).and_modify(|viewer| viewer.tries = tries);
                self.after(RETRY_AFTER, Event::Retries(id));
            }
        }
    }

    /// Gives up a viewer's grant. A copy that is fed by it goes on.
    pub(super) fn release(&mut self, id: ViewerId) {
        let Some(grant) = self.viewers.get_mut(&id).and_then(|viewer| viewer.grant.take()) else { return };
        self.watchers.remove(&grant);
        if self.engine.cluster().grant(grant).is_some_and(|grant| grant.purpose == Purpose::Viewing) {
            self.engine.close(self.now, grant);
        }
    }

    /// Carries out a move, or undoes it if the viewer has gone.
    pub(super) fn switch(&mut self, from: GrantId, to: Grant) {
        let Some(&id) = self.watchers.get(&from) else { return self.engine.close(self.now, to.id) };
        self.outcome.moves += 1;
        self.hand(id, to.id);
    }

    /// The copy that `keeping` fed is complete. If its first viewer is still watching, they go local, or
    /// else keep the grant as an ordinary remote viewing.
    pub(super) fn outlast_copy(&mut self, keeping: Grant) {
        let Some(&id) = self.watchers.get(&keeping.id) else {
            return self.engine.close(self.now, keeping.id);
        };
        self.engine.record(Grant { purpose: Purpose::Viewing, ..keeping });

        let local =
            Grant { id: self.next_grant(), source: keeping.home, purpose: Purpose::Viewing, ..keeping };
        if self.engine.cluster().node(keeping.home).bandwidth.spare() >= keeping.rate {
            self.engine.record(local);
            self.hand(id, local.id);
        }
    }

    fn begin_step(&mut self, id: ViewerId) {
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        let Some(step) = viewer.itinerary.next() else { return self.leave(id) };
        viewer.paused = step.paused;

        let takes = self.library[viewer.title.0 as usize].length.mul_f64(step.takes);
        if step.paused && takes > MAX_LINGER {
            self.after(MAX_LINGER, Event::Lapses(id));
        }
        self.after(takes, Event::StepEnds(id));
    }

    /// Finds a complete replica for a viewer who has got ahead of the partial one that feeds them.
    fn keep_behind_copy(&mut self, id: ViewerId, grant: GrantId) {
        let Some(grant) = self.engine.cluster().grant(grant) else { return };
        let read_on = if grant.purpose == Purpose::Keeping { grant.home } else { grant.source };
        let Some(frontier) = self.frontier(grant.title, read_on) else { return };
        let Some(viewer) = self.viewers.get_mut(&id) else { return };
        let lead = viewer.itinerary.place() - frontier;
        if lead < 1e-6 {
            return;
        }

        self.outcome.overtook += u64::from(!std::mem::replace(&mut viewer.overtook, true));
        let new = self.next_grant();
        match self.ask_again(id, new, true) {
            Ok(grant) => self.hand(id, grant.id),
            Err(_) if lead < NEAR_FRONTIER => {}
            Err(_) => {
                self.release(id);
                self.resume(id);
            }
        }
    }

    /// Whether some partial replica of the viewer's title has not reached their place yet.
    fn is_past_a_copy(&self, viewer: &Viewer) -> bool {
        let replicas =
            self.engine.cluster().title(viewer.title).into_iter().flat_map(|title| &title.replicas);
        let mut frontiers = replicas.filter_map(|replica| self.frontier(viewer.title, replica.node));
        frontiers.any(|frontier| frontier < viewer.itinerary.place())
    }

    fn ask_again(&mut self, id: ViewerId, grant: GrantId, seeking: bool) -> Result<Grant, Refusal> {
        let viewer = self.viewers.get(&id).ok_or(Refusal::NO_HOLDER)?;
        let request = engine::Request::new(grant, viewer.title, self.home_of(viewer.site));
        self.admit(engine::Request { returning: true, seeking, ..request })
    }

    /// As on a live node, a closed replica at the home serves a viewer whom the leader has refused.
    fn admit(&mut self, request: engine::Request) -> Result<Grant, Refusal> {
        let engine::Request { id, title, home, .. } = request;
        self.engine.request(self.now, request).or_else(|refusal| {
            let (cluster, rate) = (self.engine.cluster(), self.film(title).rate);
            let replica = cluster.title(title).and_then(|title| title.replica(home));
            let is_closed = replica.is_some_and(|replica| replica.closed);
            if !is_closed || cluster.check_route(home, home, Ask::new(rate), self.now).is_err() {
                return Err(refusal);
            }

            let grant = Grant::new(id, title, rate, home, home, Purpose::Viewing);
            self.engine.record(grant);
            Ok(grant)
        })
    }

    /// Gives a viewer a new grant, and then ends their old one.
    fn hand(&mut self, id: ViewerId, grant: GrantId) {
        self.release(id);
        if let Some(viewer) = self.viewers.get_mut(&id) {
            (viewer.grant, viewer.tries) = (Some(grant), 0);
            self.watchers.insert(grant, id);
        }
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

    fn next_grant(&mut self) -> GrantId {
        self.last_grant += 1;
        GrantId(self.last_grant)
    }
}
