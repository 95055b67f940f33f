//! The leader's mind: a ledger and a policy, driven by events.
//!
//! The coordinator and the planner both tell an [`Engine`] what happened, and then carry out
//! [`Engine::take_actions`].

#[cfg(test)]
pub(crate) mod bench;
mod lending;
mod placement;
mod repair;
mod share;
#[cfg(test)]
mod tests;

pub use lending::Want;
pub use placement::Upload;

use std::time::Duration;

use crate::budget::{Ask, Priority};
use crate::cluster::{
    Capacity, Cluster, Grant, GrantId, NodeId, NodeState, Purpose, Replica, ReplicaState, Settings,
};
use crate::policy::{Action, Arrival, Editor, Policy};
use crate::{MemberName, Rate, Refusal, Size, Time, Version};

/// A viewer asks for a title.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub id: GrantId,
    pub title: Version,
    pub home: NodeId,
    /// The viewer was already watching: they come first, and are not new demand.
    pub returning: bool,
    /// The viewer starts well into the title, so only a complete replica will do.
    pub seeking: bool,
    /// The home has already found that it cannot serve this itself.
    pub remote_only: bool,
    /// What the viewer needs from the link, if that is less than the title's rate.
    pub rate: Option<Rate>,
    /// A returning viewer who can play on without it, and so takes only what is spare.
    pub is_optional: bool,
}

impl Request {
    pub fn new(id: GrantId, title: Version, home: NodeId) -> Self {
        Self {
            id,
            title,
            home,
            returning: false,
            seeking: false,
            remote_only: false,
            rate: None,
            is_optional: false,
        }
    }
}

pub struct Engine {
    cluster: Cluster,
    policy: Box<dyn Policy>,
    actions: Vec<Action>,
    last_grant: u64,
    repair_cursor: Option<(usize, Version)>,
    handovers: Vec<share::Handover>,
}

impl Engine {
    /// The grants that the engine makes by itself get the ids that follow `last_grant`.
    pub fn new(settings: Settings, last_grant: GrantId) -> Self {
        let cluster = Cluster::new(settings);
        let policy = settings.policy.start(&cluster);
        let (actions, repair_cursor, handovers) = Default::default();
        Self { cluster, policy, actions, last_grant: last_grant.0, repair_cursor, handovers }
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// What has been decided since the last call, in the order in which it must be done.
    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    pub fn configure(&mut self, now: Time, settings: Settings) {
        let new_policy = settings.policy != self.cluster.settings().policy;
        self.cluster.configure(settings);
        if new_policy {
            (0..self.cluster.nodes().len()).for_each(|node| self.reopen(now, NodeId(node)));
            self.policy = settings.policy.start(&self.cluster);
        }
    }

    pub fn add_node(&mut self, now: Time, name: MemberName, capacity: Capacity, state: NodeState) -> NodeId {
        let id = self.cluster.add_node(name, capacity, state);
        self.tell_policy(now);
        id
    }

    pub fn set_capacity(&mut self, node: NodeId, capacity: Capacity) {
        self.cluster.set_capacity(node, capacity);
    }

    /// A node that goes down loses the grants of its own viewers and copies. Grants that it was feeding
    /// stay until their homes move or close them.
    pub fn set_node_state(&mut self, now: Time, node: NodeId, state: NodeState) {
        self.cluster.set_node_state(node, state);
        if !self.cluster.node(node).is_reachable() {
            self.forget_grants_of(now, node);
        }
        self.tell_policy(now);
    }

    /// Drops what the leader knew of a node's activity, as when the node is about to report it afresh.
    pub fn forget_grants_of(&mut self, now: Time, home: NodeId) {
        let grants: Vec<_> =
            self.cluster.grants().filter(|grant| grant.home == home).map(|grant| grant.id).collect();
        for id in grants {
            self.end_grant(id);
        }
        self.reopen(now, home);
        self.tell_policy(now);
    }

    pub fn add_title(&mut self, version: Version, size: Size, rate: Rate, copies: Option<u8>) {
        self.cluster.add_title(version, size, rate, copies);
    }

    /// Says that a title which has been added is a folder of files.
    pub fn mark_folder(&mut self, version: Version) {
        self.cluster.mark_folder(version);
    }

    pub fn remove_title(&mut self, now: Time, version: Version) {
        self.cluster.remove_title(version);
        self.tell_policy(now);
    }

    /// Records how far a replica has come, or with `None` that it is gone.
    pub fn set_replica(&mut self, now: Time, title: Version, node: NodeId, state: Option<ReplicaState>) {
        match state {
            Some(state) => self.cluster.set_replica(title, node, state),
            None => self.cluster.remove_replica(title, node),
        }
        self.tell_policy(now);
    }

    pub fn set_in_doubt(&mut self, title: Version, node: NodeId, in_doubt: bool) {
        self.cluster.set_in_doubt(title, node, in_doubt);
    }

    pub fn set_pinned(&mut self, now: Time, title: Version, node: NodeId, is_pinned: bool) {
        self.cluster.set_pinned(title, node, is_pinned);
        self.tell_policy(now);
    }

    pub fn set_may_fill(&mut self, node: NodeId, may_fill: bool) {
        self.cluster.set_may_fill(node, may_fill);
    }

    /// Removes idle spare replicas from `node` until `size` is free there, for a title that is pinned or carried there.
    pub fn make_room(&mut self, now: Time, node: NodeId, size: Size) {
        self.split(now).1.make_room(node, size);
        self.tell_policy(now);
    }

    pub fn set_proven(&mut self, node: NodeId, is_proven: bool) {
        self.cluster.set_proven(node, is_proven);
    }

    /// A node that becomes an edge keeps its replicas until repair has made them good elsewhere.
    pub fn set_edge(&mut self, now: Time, node: NodeId, is_edge: bool) {
        self.cluster.set_edge(node, is_edge);
        self.tell_policy(now);
    }

    pub fn set_leaving(&mut self, node: NodeId, is_leaving: bool) {
        self.cluster.set_leaving(node, is_leaving);
    }

    /// Parts whose next use is further off than this are being evicted on `node`. `None` if it has room for all.
    pub fn set_horizon(&mut self, node: NodeId, horizon: Option<Duration>) {
        self.cluster.set_horizon(node, horizon);
    }

    /// The mean wait for the title's next viewer at `home`, if the policy forecasts demand.
    pub fn expected_wait(&self, title: Version, home: NodeId) -> Option<Duration> {
        self.policy.expected_wait(title, home)
    }

    /// Admits a viewer locally if the home holds the title and has room, else on the least loaded holder.
    pub fn request(&mut self, now: Time, request: Request) -> Result<Grant, Refusal> {
        let verdict = self.admit(now, request);
        if !request.returning {
            self.arrive(now, request.title, request.home, verdict.clone());
        }
        // The policy may have decided to keep what is relayed.
        verdict.map(|grant| self.cluster.grant(grant.id).copied().unwrap_or(grant))
    }

    /// Records a viewer whom the home admitted by itself.
    pub fn admitted(&mut self, now: Time, grant: Grant) {
        self.cluster.book(grant);
        self.arrive(now, grant.title, grant.home, Ok(grant));
    }

    /// Records a grant that already exists, or its new source or purpose.
    pub fn record(&mut self, grant: Grant) {
        self.cluster.book(grant);
    }

    pub fn close(&mut self, now: Time, id: GrantId) {
        let Some(grant) = self.end_grant(id) else { return };
        if grant.purpose == Purpose::Repair {
            self.cluster.note_repair(&grant, now);
        }
        self.tell_policy(now);
        let (policy, mut editor) = self.split(now);
        policy.departed(&mut editor, &grant);
        self.tell_policy(now);
    }

    /// Starts repairs and empties draining nodes. Call it at least once a second.
    pub fn maintain(&mut self, now: Time) {
        let (cursor, handovers) = (self.repair_cursor, std::mem::take(&mut self.handovers));
        let (_, mut editor) = self.split(now);
        let cursor = repair::start_repairs(&mut editor, cursor);
        repair::drain_nodes(&mut editor);
        self.handovers = share::finish_handovers(&mut editor, handovers);
        self.repair_cursor = cursor;
        self.tell_policy(now);
    }

    fn admit(&mut self, now: Time, request: Request) -> Result<Grant, Refusal> {
        let Request { id, home, .. } = request;
        let cluster = &self.cluster;
        let title = cluster.title(request.title).ok_or(Refusal::NO_HOLDER)?;
        let comes_first = request.returning && !request.is_optional;
        let priority = if comes_first { Priority::Returning } else { Priority::New };
        let ask =
            Ask { asker: id.0, priority, rate: request.rate.map_or(title.rate, |rate| rate.min(title.rate)) };

        let suits =
            |replica: &&Replica| replica.takes_viewers() && (replica.is_complete() || !request.seeking);
        let local = title.replica(home).filter(suits).map(|_| cluster.check_route(home, home, ask, now));
        let (source, verdict) = match local {
            Some(Ok(())) if !request.remote_only => (home, Ok(())),
            _ => {
                let holders = title.replicas.iter().filter(suits).map(|replica| cluster.node(replica.node));
                let others = holders.filter(|node| node.id != home && node.is_reachable());
                let open = cluster.least_loaded(others, home, ask, now);
                // A closed replica is better than none, as when the open ones are down.
                let closed = || {
                    cluster.least_loaded(
                        cluster.sources(title).filter(|node| node.id != home),
                        home,
                        ask,
                        now,
                    )
                };
                let at_home = || local.filter(Result::is_err).map(|full| (home, full));
                open.or_else(closed).or_else(at_home).ok_or(Refusal::NO_HOLDER)?
            }
        };

        let grant = Grant::new(id, request.title, ask.rate, source, home, Purpose::Viewing);
        if comes_first {
            self.cluster.charge(&grant, |budget| match verdict {
                Ok(()) => budget.withdraw(ask, now),
                Err(_) => budget.claim(ask, now),
            });
        }
        verdict?;
        self.cluster.book(grant);
        Ok(grant)
    }

    fn arrive(&mut self, now: Time, title: Version, home: NodeId, verdict: Result<Grant, Refusal>) {
        if self.cluster.title(title).is_none() {
            return;
        }
        let previous = self.cluster.note_request(title, now);
        let (policy, mut editor) = self.split(now);
        policy.arrived(&mut editor, &Arrival { title, home, previous, verdict });
        self.tell_policy(now);
    }

    /// Ends a grant, and with it any unfinished replica that it was filling.
    fn end_grant(&mut self, id: GrantId) -> Option<Grant> {
        let grant = self.cluster.unbook(id)?;
        let replica = self.cluster.title(grant.title).and_then(|title| title.replica(grant.home));
        if grant.purpose.fills_replica() && replica.is_some_and(|replica| !replica.is_complete()) {
            self.cluster.remove_replica(grant.title, grant.home);
        }
        Some(grant)
    }

    fn reopen(&mut self, now: Time, node: NodeId) {
        let titles: Vec<_> = self.cluster.node(node).titles.iter().copied().collect();
        let (_, mut editor) = self.split(now);
        for title in titles {
            editor.set_closed(title, node, false);
        }
    }

    /// Passes on the ledger's changes, and those that the policy makes in answer.
    fn tell_policy(&mut self, now: Time) {
        loop {
            let changes = self.cluster.take_changes();
            if changes.is_empty() {
                return;
            }
            let (policy, mut editor) = self.split(now);
            changes.into_iter().for_each(|change| policy.noticed(&mut editor, change));
        }
    }

    fn split(&mut self, now: Time) -> (&mut dyn Policy, Editor<'_>) {
        let Self { cluster, policy, actions, last_grant, .. } = self;
        (policy.as_mut(), Editor { cluster, actions, last_grant, now })
    }
}
