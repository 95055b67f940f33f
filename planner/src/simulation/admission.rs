//! Admitting a viewer as their home would: from a replica, from parts, or with a grant for what those lack.

use matinee_model::budget::{Ask, Priority};
use matinee_model::cluster::{Grant, GrantId, NodeId, Purpose, Replica};
use matinee_model::engine::Request;
use matinee_model::home::{Opening, ReaderId, Role, TrackId, TrackKind};
use matinee_model::{Rate, Refusal, Version};

use super::Simulation;
use super::viewers::{Viewer, ViewerId};

impl ViewerId {
    /// Each try of a returning viewer has this number, so that it renews the claim that the one before left.
    pub(super) fn asker(self) -> GrantId {
        GrantId(1 << 61 | self.0)
    }
}

impl Simulation<'_> {
    /// For a viewer who has neither a grant nor a reader.
    pub(super) fn admit(&mut self, id: ViewerId, returning: bool) -> Result<Grant, Refusal> {
        let Viewer { title, home, .. } = self.viewers[&id];
        let cluster = self.engine.cluster();
        if !cluster.node(home).is_reachable() {
            return Err(Refusal::NO_HOLDER);
        }
        let replica =
            cluster.title(title).and_then(|title| title.replica(home)).copied().filter(Replica::is_complete);
        let is_open = replica.is_some_and(|replica| !replica.closed);
        let has_bandwidth = self.has_bandwidth(home, self.film(title).rate, returning);

        let grant = if is_open && has_bandwidth {
            self.admit_at_home(title, home, returning)
        } else {
            match self.admit_reader(id, returning, replica.is_some()) {
                Ok(grant) => grant,
                // A closed replica serves a viewer whom the leader has refused.
                Err(_) if replica.is_some() && has_bandwidth => self.admit_at_home(title, home, true),
                Err(refusal) => return Err(refusal),
            }
        };
        self.viewer_mut(id).grant = Some(grant.id);
        self.watchers.insert(grant.id, id);
        self.rebook(id);
        Ok(grant)
    }

    /// `is_counted` says that the policy has already heard of this viewer.
    fn admit_at_home(&mut self, title: Version, home: NodeId, is_counted: bool) -> Grant {
        let grant = Grant::new(self.next_grant(), title, self.film(title).rate, home, home, Purpose::Viewing);
        if is_counted {
            self.engine.record(grant);
        } else {
            self.engine.admitted(self.now, grant);
        }
        grant
    }

    /// `has_replica` says that the home holds the title, and cannot serve it: it is full, or the replica is closed.
    fn admit_reader(&mut self, id: ViewerId, returning: bool, has_replica: bool) -> Result<Grant, Refusal> {
        let Viewer { title, home, .. } = self.viewers[&id];
        let on_parts = if has_replica { None } else { self.open_on_parts(id, returning) };
        let reader = on_parts.unwrap_or_else(|| self.open_relayed(id));

        let shortfall = self.sites[home.0].home.shortfall(reader);
        let verdict = if shortfall == Rate::ZERO {
            Ok(self.admit_at_home(title, home, returning))
        } else {
            let asker = if returning { id.asker() } else { self.next_grant() };
            let request = Request { returning, ..self.request_for(asker, home, reader) };
            self.engine.request(self.now, request)
        };
        if !returning {
            self.forecast(home, title);
        }

        let Ok(mut grant) = verdict else {
            self.close(home, reader);
            return verdict;
        };
        if grant.id == id.asker() {
            // That number must be free for their next request.
            grant.id = self.next_grant();
            self.engine.record(grant);
            self.engine.close(self.now, id.asker());
        }
        if shortfall > Rate::ZERO {
            self.fund(home, reader, shortfall, grant.source);
        }
        self.viewer_mut(id).reader = Some(reader);
        Ok(grant)
    }

    /// `None` if the home lacks the bandwidth to serve what the link would not bring.
    fn open_on_parts(&mut self, id: ViewerId, returning: bool) -> Option<ReaderId> {
        let Viewer { title, home, playhead, .. } = self.viewers[&id];
        let opening = self.opening(TrackId::whole(title), Role::Viewer);
        let position = playhead.position(self.now);
        let reader = self.open(home, Some(id), Opening { position, is_new_viewer: !returning, ..opening });

        let at_home = opening.rate.less(self.sites[home.0].home.shortfall(reader));
        if self.has_bandwidth(home, at_home, returning) {
            return Some(reader);
        }
        self.close(home, reader);
        None
    }

    pub(super) fn open_relayed(&mut self, id: ViewerId) -> ReaderId {
        let Viewer { title, home, playhead, .. } = self.viewers[&id];
        let opening = self.opening(TrackId { version: title, kind: TrackKind::Relayed(id.0) }, Role::Viewer);
        self.open(home, Some(id), Opening { position: playhead.position(self.now), ..opening })
    }

    /// What a home asks of the leader for a reader's shortfall.
    pub(super) fn request_for(&self, id: GrantId, node: NodeId, reader: ReaderId) -> Request {
        let home = &self.sites[node.0].home;
        let title = home.track_of(reader).version;
        Request {
            seeking: self.is_past_a_copy(title, node, home.readable(reader).end),
            remote_only: true,
            rate: Some(home.shortfall(reader)),
            ..Request::new(id, title, node)
        }
    }

    fn has_bandwidth(&self, node: NodeId, rate: Rate, returning: bool) -> bool {
        let priority = if returning { Priority::Returning } else { Priority::New };
        self.engine.cluster().check_route(node, node, Ask { priority, ..Ask::new(rate) }, self.now).is_ok()
    }
}
