//! Replicas being filled. Each grows at its grant's rate, and borrows nothing.

use std::time::Duration;

use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose, ReplicaState};
use matinee_model::{Time, Version};

use super::{Event, Simulation};

pub(super) struct Filling {
    started: Time,
    takes: Duration,
}

impl Simulation<'_> {
    pub(super) fn start_copy(&mut self, grant: Grant) {
        let film = self.film(grant.title);
        self.outcome.copies += 1;
        self.outcome.written_bytes = self.outcome.written_bytes.saturating_add(film.size().0);

        let takes = if grant.rate == film.rate { film.length } else { grant.rate.time_for(film.size().0) };
        self.fillings.insert((grant.title, grant.home), Filling { started: self.now, takes });
        if grant.purpose == Purpose::Copy {
            self.after(takes.mul_f64(self.scenario.early_acceptance.0), Event::CopyUsable(grant.id));
        }
        self.after(takes, Event::CopyComplete(grant.id));
    }

    pub(super) fn make_usable(&mut self, id: GrantId) {
        if let Some(&Grant { title, home, .. }) = self.engine.cluster().grant(id) {
            self.engine.set_replica(self.now, title, home, Some(ReplicaState::Usable));
        }
    }

    pub(super) fn complete(&mut self, id: GrantId) {
        let Some(&grant) = self.engine.cluster().grant(id) else { return };
        self.fillings.remove(&(grant.title, grant.home));
        self.engine.set_replica(self.now, grant.title, grant.home, Some(ReplicaState::Complete));
        self.outlast_copy(grant);
    }

    /// Ends a copy that cannot go on, and displaces whoever was reading it.
    pub(super) fn abandon(&mut self, copy: Grant) {
        self.fillings.remove(&(copy.title, copy.home));
        self.displace(copy.id);
        self.engine.close(self.now, copy.id);
        self.cut_grants(|grant| (grant.title, grant.source) == (copy.title, copy.home));
    }

    /// The share of a replica that is there, if it is still being filled.
    pub(super) fn frontier(&self, title: Version, node: NodeId) -> Option<f64> {
        let filling = self.fillings.get(&(title, node))?;
        Some((self.now - filling.started).div_duration_f64(filling.takes))
    }
}
