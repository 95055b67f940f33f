//! The only way in which a policy, repair or placement changes the cluster.
//!
//! Each step is checked, takes effect in the ledger at once, and goes out as an [`Action`]. No step
//! exceeds a capacity, takes a title below its copies, or removes a replica that is being read.

use crate::budget::Ask;
use crate::cluster::{Cluster, Grant, GrantId, NodeId, Purpose, Replica, ReplicaState, Title};
use crate::{Size, Time, Version};

/// The rule behind a decision, and the figures that it weighed.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason {
    pub rule: &'static str,
    pub figures: Vec<(&'static str, f64)>,
}

impl Reason {
    pub fn new(rule: &'static str, figures: &[(&'static str, f64)]) -> Self {
        Self { rule, figures: figures.to_vec() }
    }
}

/// A decision that is already in the ledger, for the caller to carry out.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Fill a new replica at the grant's home. Closing the grant before it is complete drops it.
    Copy {
        grant: Grant,
        reason: Reason,
    },
    Remove {
        title: Version,
        node: NodeId,
        reason: Reason,
    },
    /// Feed a viewer by the grant `to`, then close `from`; or, failing that, close `to`.
    Move {
        from: GrantId,
        to: Grant,
        reason: Reason,
    },
    /// Stop, or go back to, admitting new viewers to a replica.
    Close {
        title: Version,
        node: NodeId,
        closed: bool,
    },
}

pub struct Editor<'a> {
    pub(crate) cluster: &'a mut Cluster,
    pub(crate) actions: &'a mut Vec<Action>,
    pub(crate) last_grant: &'a mut u64,
    pub(crate) now: Time,
}

impl Editor<'_> {
    pub fn cluster(&self) -> &Cluster {
        self.cluster
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// Starts a copy at the title's rate, charged to both nodes and the link.
    pub fn copy(&mut self, title: Version, source: NodeId, target: NodeId, reason: Reason) -> bool {
        let Some(rate) = self.cluster.title(title).map(|title| title.rate) else { return false };
        let grant = Grant::new(self.next_grant(), title, rate, source, target, Purpose::Copy);
        self.cluster.node(target).may_fill && self.start_copy(grant, Ask::new(rate), reason)
    }

    /// Has the home of a remote viewing store what it relays. The new replica takes viewers at once.
    /// Only a viewing that is being admitted can be kept, since the copy starts at its first byte.
    pub fn keep(&mut self, viewing: GrantId, reason: Reason) -> bool {
        let Some(&grant) = self.cluster.grant(viewing) else { return false };
        if grant.purpose != Purpose::Viewing || !self.can_store(grant.title, grant.home) {
            return false;
        }

        let grant = Grant { purpose: Purpose::Keeping, ..grant };
        self.cluster.book(grant);
        self.cluster.set_replica(grant.title, grant.home, ReplicaState::Usable);
        self.actions.push(Action::Copy { grant, reason });
        true
    }

    /// Whether the title would keep its copies without its replica on `node`, and no pin keeps that.
    ///
    /// That holds for an edge's too: while a title is short, its replica there may be what repair copies from.
    pub fn is_spare(&self, title: &Title, node: NodeId) -> bool {
        let holder = self.cluster.node(node);
        let is_free = |replica: &Replica| !replica.is_pinned || holder.is_leaving;
        let complete = title.replica(node).is_some_and(|replica| replica.is_complete() && is_free(replica));
        let others = self.cluster.sources(title).filter(|other| {
            other.id != node && other.keeps_copies() && other.is_proven && title.is_sound_on(other.id)
        });
        complete && holder.is_reachable() && others.count() >= self.cluster.attainable_copies_of(title)
    }

    /// Whether the replica on `node` is spare and nobody reads it.
    pub fn can_remove(&self, title: &Title, node: NodeId) -> bool {
        !title.is_read_on(node) && self.is_spare(title, node)
    }

    pub fn remove(&mut self, title: Version, node: NodeId, reason: Reason) -> bool {
        let allowed = self.cluster.title(title).is_some_and(|title| self.can_remove(title, node));
        if allowed {
            self.cluster.remove_replica(title, node);
            self.actions.push(Action::Remove { title, node, reason });
        }
        allowed
    }

    /// Keeps new viewers off a spare replica, or lets them back.
    pub fn set_closed(&mut self, title: Version, node: NodeId, closed: bool) -> bool {
        let allowed = self.cluster.title(title).is_some_and(|title| {
            let changes = title.replica(node).is_some_and(|replica| replica.closed != closed);
            changes && (!closed || self.is_spare(title, node))
        });
        if allowed {
            self.cluster.set_closed(title, node, closed);
            self.actions.push(Action::Close { title, node, closed });
        }
        allowed
    }

    /// Moves a viewer to the complete replica on `source`, which may be their home. The new grant is made
    /// before the old one ends, so for a moment the viewer needs room for both.
    pub fn move_viewer(&mut self, viewing: GrantId, source: NodeId, reason: Reason) -> Option<Grant> {
        let old = *self.cluster.grant(viewing)?;
        let replica = self.cluster.title(old.title)?.replica(source)?;
        let allowed = old.purpose == Purpose::Viewing
            && old.source != source
            && replica.takes_any_viewer()
            && self.cluster.check_route(source, old.home, Ask::new(old.rate), self.now).is_ok();
        if !allowed {
            return None;
        }

        let to = Grant { id: self.next_grant(), source, ..old };
        self.cluster.book(to);
        self.actions.push(Action::Move { from: viewing, to, reason });
        Some(to)
    }

    /// The idle spare replicas on `node` whose removal would leave `size` free, least recently asked for
    /// first, if other nodes are about to lose a replica of each of `leaving`. If all of them would not
    /// do, the error is what they would leave free.
    pub(crate) fn room_on(
        &self,
        node: NodeId,
        size: Size,
        leaving: &[Version],
    ) -> Result<Vec<Version>, Size> {
        let holder = self.cluster.node(node);
        let mut free = i128::from(holder.storage.0) - i128::from(holder.used.0);
        let mut victims = Vec::new();
        if free >= size.0.into() {
            return Ok(victims);
        }

        let surplus = holder.titles.intersection(self.cluster.surplus());
        let titles = surplus.filter_map(|&version| self.cluster.title(version));
        let stays_spare = |title: &&Title| {
            let lost = leaving.iter().filter(|&&version| version == title.version).count();
            holder.is_edge || self.cluster.safe_replicas(title) > self.cluster.copies_of(title) + lost
        };
        let mut idle: Vec<_> =
            titles.filter(stays_spare).filter(|title| self.can_remove(title, node)).collect();
        idle.sort_by_key(|title| title.last_request);
        for title in idle {
            victims.push(title.version);
            free += i128::from(title.size.0);
            if free >= size.0.into() {
                return Ok(victims);
            }
        }
        Err(Size(u64::try_from(free).unwrap_or(0)))
    }

    /// Removes idle spare replicas from `node` until `size` is free, or none if that cannot be.
    pub(crate) fn make_room(&mut self, node: NodeId, size: Size) {
        for title in self.room_on(node, size, &[]).unwrap_or_default() {
            let free = self.cluster.node(node).free();
            let figures = [("needed_bytes", size.0 as f64), ("free_bytes", free.0 as f64)];
            self.remove(title, node, Reason::new("room", &figures));
        }
    }

    pub(crate) fn start_copy(&mut self, grant: Grant, ask: Ask, reason: Reason) -> bool {
        let allowed = self.cluster.title(grant.title).is_some_and(|title| title.is_sound_on(grant.source))
            && self.can_store(grant.title, grant.home)
            && self.cluster.check_grant(&grant, ask, self.now).is_ok();
        if allowed {
            self.cluster.book(grant);
            self.cluster.set_replica(grant.title, grant.home, ReplicaState::Copying);
            self.actions.push(Action::Copy { grant, reason });
        }
        allowed
    }

    pub(crate) fn next_grant(&mut self) -> GrantId {
        *self.last_grant = self.last_grant.wrapping_add(1);
        GrantId(*self.last_grant)
    }

    fn can_store(&self, title: Version, node: NodeId) -> bool {
        let target = self.cluster.node(node);
        let fits = |title: &Title| title.replica(node).is_none() && target.free() >= title.size;
        target.is_up() && self.cluster.title(title).is_some_and(fits)
    }
}
