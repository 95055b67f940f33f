//! Carrying out what the engine has decided.

use matinee_model::cluster::{Grant, Purpose};
use matinee_model::policy::Action;
use matinee_model::{Size, Version};
use matinee_proto::Wire;
use matinee_proto::internal::{self, command, order};

use super::state::{Receipt, State};

impl State {
    pub fn carry_out_actions(&mut self) {
        loop {
            let actions = self.engine.take_actions();
            if actions.is_empty() {
                return;
            }
            actions.into_iter().for_each(|action| self.carry_out(action));
        }
    }

    fn carry_out(&mut self, action: Action) {
        let notice = self.describe(&action);
        match action {
            Action::Copy { grant, .. } => {
                self.loans_stale = true;
                self.start_copy(&grant);
            }
            Action::Remove { title, node, .. } => {
                let id = internal::ReplicaId {
                    version: title.to_wire(),
                    node: self.name_of(node).to_string(),
                    edits: None,
                };
                return self.propose(
                    command::Kind::EvictReplica(id),
                    Receipt { replicas: vec![(title, node)], notice, reply: None },
                );
            }
            Action::Move { to, .. } if !self.may_grant() => return self.engine.close(self.now(), to.id),
            Action::Move { from, to, .. } => {
                self.loans_stale = true;
                self.order(
                    to.home,
                    order::Kind::Move(internal::MoveOrder { from: from.0, to: Some(self.write_grant(&to)) }),
                );
            }
            Action::Close { title, node, closed } => {
                self.order(
                    node,
                    order::Kind::Close(internal::CloseOrder { version: title.to_wire(), closed }),
                );
            }
        }
        notice.into_iter().for_each(|notice| self.notify(notice));
    }

    fn start_copy(&mut self, grant: &Grant) {
        // The verdict on the viewing tells its home to keep what it relays.
        if grant.purpose == Purpose::Keeping && !grant.is_local() {
            return;
        }
        let entry = self.group.catalog().titles.by_version(grant.title);
        if grant.purpose == Purpose::Keeping {
            let title = entry.map(|entry| entry.title.to_wire());
            return self
                .order(grant.home, order::Kind::Keep(internal::KeepOrder { grant: grant.id.0, title }));
        }
        let (Some(entry), true) = (entry, self.may_grant()) else {
            return self.engine.close(self.now(), grant.id);
        };

        let Size(size) = entry.title.size;
        let early = (size as f64 * self.engine.cluster().settings().early_acceptance.0).ceil() as u64;
        let copy = internal::CopyOrder {
            granted: Some(self.write_grant(grant)),
            title: Some(entry.title.to_wire()),
            usable_bytes: (grant.purpose == Purpose::Copy).then_some(early),
        };
        self.order(grant.home, order::Kind::Copy(copy));
    }

    pub fn write_grant(&self, grant: &Grant) -> internal::Granted {
        let written = internal::Grant {
            id: grant.id.0,
            version: grant.title.to_wire(),
            rate_bps: grant.rate.0,
            at_home_bps: grant.at_home.0,
            source: self.name_of(grant.source).to_string(),
            purpose: internal::grant::Purpose::from(grant.purpose).into(),
        };
        internal::Granted { grant: Some(written), sources: self.sources(grant.title) }
    }

    /// The nodes in touch that have all of a title, least loaded first. Edges come last, if they take calls.
    pub fn sources(&self, version: Version) -> Vec<String> {
        let cluster = self.engine.cluster();
        let mut sources: Vec<_> =
            cluster.title(version).into_iter().flat_map(|title| cluster.sources(title)).collect();
        sources.retain(|node| !node.is_edge || node.is_proven);
        sources.sort_by_key(|node| {
            (node.is_edge, !node.is_up(), std::cmp::Reverse(node.bandwidth.spare()), node.streams)
        });
        sources.into_iter().map(|node| node.name.to_string()).collect()
    }
}
