//! Bringing the catalog, the engine and the nodes' disks into agreement.
//!
//! It looks only at how things stand, never at how they came to be, so the same rules serve after an
//! upload, a copy, a crash, a partition and an election.

use std::cmp::Ordering;

use matinee_model::cluster::{NodeId, NodeState, ReplicaState};
use matinee_model::{MemberName, Version};
use matinee_proto::internal::holding::State as Held;
use matinee_proto::internal::{self, command, order};
use matinee_proto::{Record, Wire};

use super::notices::Notice;
use super::roster::Unaware;
use super::state::{Holding, Receipt, State};
use crate::catalog::{Duty, Entry};

/// What the catalog says of one replica.
enum Standing {
    /// It must go, and the catalog waits to hear that it has.
    Condemned,
    /// The title exists, and this replica is listed or not.
    Current {
        entry: Box<Entry>,
        listed: bool,
        has_its_copies: bool,
    },
    Deleted,
    /// Not committed, or committed to a catalog that has been lost.
    Unknown,
}

/// What follows from that and from what the node holds.
enum Step {
    Nothing,
    Remove,
    Mark(Box<Entry>),
    Describe,
    Propose(fn(internal::ReplicaId) -> command::Kind),
    Lose,
}

impl State {
    /// Follows the catalog's settings and its list of nodes.
    pub fn reconcile_head(&mut self) {
        let group = self.group.clone();
        let (settings, nodes) = {
            let catalog = group.catalog();
            (catalog.settings, catalog.nodes.clone())
        };
        if settings != *self.engine.cluster().settings() {
            self.engine.configure(self.now(), settings);
            (self.unaware, self.loans_stale) = (Unaware::Everybody, true);
        }

        nodes.keys().for_each(|name| _ = self.id_of(name));
        for node in self.node_ids() {
            let duty = nodes.get(self.name_of(node)).copied();
            self.members[node.0].duty = duty;
            self.follow_edge(node);
            self.engine.set_leaving(node, duty.is_none_or(|duty| duty == Duty::Draining));
            let state = if duty == Some(Duty::Draining) { NodeState::Draining } else { NodeState::Up };
            if self.session(node).is_some() && self.engine.cluster().node(node).state != state {
                self.engine.set_node_state(self.now(), node, state);
                self.note_change_of(node);
            }
        }
        self.follow_sites();
    }

    /// For a node whose inventory has just come in.
    pub fn reconcile_node(&mut self, node: NodeId) {
        let mut versions = self.engine.cluster().node(node).titles.clone();
        versions.extend(self.session(node).into_iter().flat_map(|session| session.holdings.keys()));
        versions.extend(self.group.catalog().removals_awaited_of(self.name_of(node)));
        versions.into_iter().for_each(|version| self.reconcile_replica(version, node));
        self.reconcile_head();
    }

    pub fn add_title(&mut self, title: &Record) {
        self.engine.add_title(title.version, title.size, title.rate, title.copies);
        if title.folder.is_some() {
            self.engine.mark_folder(title.version);
        }
    }

    pub fn reconcile_title(&mut self, version: Version) {
        let entry = self.group.catalog().titles.by_version(version);
        let listed = entry.iter().flat_map(|entry| entry.holders.clone()).collect::<Vec<_>>();
        match entry {
            Some(Entry { title, .. }) => {
                self.add_title(&title);
                self.mirror_title(version, Some(&title));
            }
            None => {
                self.engine.remove_title(self.now(), version);
                self.announce_deletion(version);
                self.mirror_title(version, None);
            }
        }
        // Most nodes of a large cluster have nothing to do with it.
        let holders = self.engine.cluster().title(version).into_iter().flat_map(|title| &title.replicas);
        let mut known: Vec<_> = holders.map(|replica| replica.node).collect();
        known.extend(listed.iter().filter_map(|name| self.ids.get(name)));
        for node in self.node_ids() {
            let is_awaited = || self.group.catalog().awaits_removal(version, self.name_of(node));
            if known.contains(&node) || self.holding(version, node).is_some() || is_awaited() {
                self.reconcile_replica(version, node);
            }
        }
    }

    pub fn reconcile_replica(&mut self, version: Version, node: NodeId) {
        if self.pending.contains(&(version, node)) {
            return self.correct_new_copy(version, node);
        }
        let holding = self.holding(version, node);
        let standing = self.standing(version, node, holding);
        let held = match holding {
            Some(holding) if holding.is_mending && self.awaits_mending(&standing, node) => Held::Copying,
            _ => holding.map_or(Held::Gone, |holding| holding.state),
        };

        self.tell_engine(version, node, &standing, held);
        if self.session(node).is_none() {
            return;
        }

        let id = internal::ReplicaId {
            version: version.to_wire(),
            node: self.name_of(node).to_string(),
            edits: None,
        };
        let receipt = Receipt { replicas: vec![(version, node)], ..Receipt::default() };
        if let (Standing::Current { entry, .. }, Some(holding)) = (&standing, holding) {
            self.reconcile_record(&entry.title, node, holding);
        }
        match next_step(standing, held) {
            Step::Nothing => {}
            Step::Remove => self.order(node, order::Kind::Remove(id.version)),
            Step::Mark(entry) => self.order(node, order::Kind::Mark(entry.title.to_wire())),
            Step::Describe => self.order(node, order::Kind::Describe(id.version)),
            Step::Propose(command) => self.propose(command(id), receipt),
            Step::Lose => {
                let (title, name) = (self.title_name(version), self.name_of(node));
                let notice = Notice::new("lost", format!("{name} no longer has its replica of {title:?}"))
                    .about(title)
                    .at(name);
                self.propose(command::Kind::LoseReplica(id), Receipt { notice: Some(notice), ..receipt });
            }
        }
    }

    /// This cannot wait for a command's outcome, since a node trusts a new copy's record from its next echo on.
    fn correct_new_copy(&mut self, version: Version, node: NodeId) {
        let Some(holding) = self.holding(version, node).filter(|holding| holding.state == Held::Copying)
        else {
            return;
        };
        match self.standing(version, node, Some(holding)) {
            Standing::Current { entry, .. } => self.reconcile_record(&entry.title, node, holding),
            Standing::Condemned | Standing::Deleted => {
                self.order(node, order::Kind::Remove(version.to_wire()))
            }
            Standing::Unknown => {}
        }
    }

    /// Mending costs the link a fraction of a copy, so it stands for one wherever a copy is wanted and could be made.
    fn awaits_mending(&self, standing: &Standing, node: NodeId) -> bool {
        let Standing::Current { has_its_copies, entry, .. } = standing else { return false };
        let is_wanted = !has_its_copies || self.members[node.0].pins.cover(entry.title.name.as_str());
        is_wanted && entry.holders.iter().any(|holder| holder != self.name_of(node))
    }

    /// Whichever of the catalog and the node has missed a rename gets it from the other.
    fn reconcile_record(&mut self, title: &Record, node: NodeId, holding: Holding) {
        let takes_edits = self.session(node).is_some_and(|session| session.stands_alone);
        let knows_edits = self.check_all_upgraded("this").is_ok();
        match holding.edits.cmp(&title.edits) {
            Ordering::Less if takes_edits => self.order(node, order::Kind::Mark(title.to_wire())),
            Ordering::Greater if knows_edits => {
                self.order(node, order::Kind::Describe(title.version.to_wire()))
            }
            _ => {}
        }
    }

    fn standing(&self, version: Version, node: NodeId, held: Option<Holding>) -> Standing {
        let (catalog, name) = (self.group.catalog(), self.name_of(node));
        if catalog.awaits_removal(version, name) {
            return Standing::Condemned;
        }
        let entry = catalog.titles.by_version(version);
        let is_sound = |holder: &&MemberName| {
            let holding = self.ids.get(*holder).and_then(|&holder| self.holding(version, holder));
            !catalog.is_edge(holder)
                && holding.is_some_and(|holding| holding.state == Held::Complete && !holding.in_doubt)
        };
        match entry {
            Some(entry) => Standing::Current {
                listed: entry.holders.contains(name),
                has_its_copies: entry.holders.iter().filter(is_sound).count()
                    >= entry.title.copies.unwrap_or(catalog.settings.copies).into(),
                entry: entry.into(),
            },
            None if catalog.has_deleted(
                version,
                held.and_then(|held| held.mark),
                held.map_or(0, |held| held.edits),
            ) =>
            {
                Standing::Deleted
            }
            None => Standing::Unknown,
        }
    }

    /// The engine believes a node that is in touch, and the catalog about one that is not.
    fn tell_engine(&mut self, version: Version, node: NodeId, standing: &Standing, held: Held) {
        let known = self.engine.cluster().title(version).and_then(|title| title.replica(node));
        let ordered = known.map(|replica| replica.state).filter(|&state| state != ReplicaState::Complete);
        let state = match (standing, held) {
            (Standing::Current { listed, .. }, _) if self.session(node).is_none() => {
                listed.then_some(ReplicaState::Complete)
            }
            (Standing::Current { .. }, Held::Complete) => Some(ReplicaState::Complete),
            (Standing::Current { .. }, Held::Usable) => Some(ReplicaState::Usable),
            (Standing::Current { .. }, Held::Stored | Held::Orphaned) => Some(ReplicaState::Copying),
            (Standing::Current { .. }, Held::Copying) => ordered.or(Some(ReplicaState::Copying)),
            // A copy that has been ordered and has not begun. It goes when its grant does.
            (Standing::Current { .. }, Held::Gone | Held::Stranded) => {
                ordered.filter(|_| self.is_being_filled(version, node))
            }
            _ => None,
        };
        self.engine.set_replica(self.now(), version, node, state);
        if let Standing::Current { entry, .. } = standing {
            let is_pinned = self.members[node.0].pins.cover(entry.title.name.as_str());
            self.engine.set_pinned(self.now(), version, node, is_pinned);
        }
        self.engine.set_in_doubt(
            version,
            node,
            self.holding(version, node).is_some_and(|holding| holding.in_doubt),
        );
    }

    fn is_being_filled(&self, version: Version, node: NodeId) -> bool {
        let cluster = self.engine.cluster();
        let Some(title) = cluster.title(version) else { return false };
        let readers = title.replicas.iter().flat_map(|replica| title.readers(replica.node));
        readers
            .filter_map(|id| cluster.grant(id))
            .any(|grant| grant.home == node && grant.purpose.fills_replica())
    }
}

fn next_step(standing: Standing, held: Held) -> Step {
    match (standing, held) {
        (Standing::Condemned, Held::Gone) => Step::Propose(command::Kind::BuryReplica),
        (Standing::Condemned, _) => Step::Remove,

        (Standing::Current { entry, .. }, Held::Stored | Held::Orphaned) => Step::Mark(entry),
        (Standing::Current { listed: false, .. }, Held::Complete) => Step::Propose(command::Kind::AddReplica),
        (
            Standing::Current { listed: true, .. },
            Held::Gone | Held::Copying | Held::Usable | Held::Stranded,
        ) => Step::Lose,
        (Standing::Current { has_its_copies: true, .. }, Held::Stranded) => Step::Remove,
        (Standing::Current { .. }, _) => Step::Nothing,

        // An upload that is stored is about to be committed.
        (Standing::Deleted | Standing::Unknown, Held::Gone | Held::Stored) => Step::Nothing,
        (Standing::Unknown, Held::Stranded) => Step::Nothing,
        (Standing::Unknown, Held::Complete) => Step::Describe,
        (Standing::Deleted | Standing::Unknown, _) => Step::Remove,
    }
}
