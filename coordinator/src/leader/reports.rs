//! What the nodes say, turned into events for the engine.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use matinee_model::cluster::{Capacity, Grant, GrantId, NodeId, NodeState, Purpose};
use matinee_model::engine::{Request, Want};
use matinee_model::pacing::Appetite;
use matinee_model::playback::MIN_RATE;
use matinee_model::{Limit, MemberName, Rate, Refusal, Size, Version};
use matinee_proto::internal::{self, command, holding, lookup_request::Key, order, report, verdict};
use matinee_proto::{Failure, Record, Wire, frame};
use tokio::sync::mpsc;

use super::notices::Notice;
use super::state::{Holding, Receipt, Session, State};
use crate::catalog::{Duty, node_record};

const MAX_WAITING: usize = 1024;

impl State {
    pub fn welcome(&self, join: &internal::Join) -> Result<internal::Welcome, Failure> {
        let name: MemberName = join.node.parse()?;
        let cluster = self.group.catalog().cluster.clone();
        if !join.cluster.is_empty() && join.cluster != cluster {
            return Err(Failure::Conflict(format!(
                "the disks of {name} belong to another cluster, and were left untouched"
            )));
        }
        if join.format < frame::FORMAT {
            return Err(Failure::Conflict(format!(
                "{name} cannot read this cluster's format {}; upgrade it",
                frame::FORMAT
            )));
        }

        if join.is_edge {
            self.check_all_upgraded("--edge")?;
        }

        let session = self.ids.get(&name).and_then(|&id| self.session(id));
        if session.is_some_and(|session| session.instance != join.instance) {
            return Err(Failure::Conflict(format!(
                "another node is already named {name}; give each its own --name"
            )));
        }
        let unix_s = Some(jiff::Timestamp::now().as_second());
        Ok(internal::Welcome { cluster, admits_by_name: true, is_edge: join.is_edge, unix_s })
    }

    /// Starts a session, in place of any earlier one of the same process.
    pub fn connect(
        &mut self,
        join: internal::Join,
        orders: mpsc::Sender<Arc<internal::Order>>,
    ) -> Result<(NodeId, u64), Failure> {
        self.welcome(&join)?;
        let node = self.id_of(&join.node.parse()?);
        let serial = rand::random();
        let member = &mut self.members[node.0];
        (member.address, member.url, member.zone) = (join.address, join.url, join.zone);
        (member.release, member.clock_offset_s) = (matinee_proto::release_of(&join.release), None);
        member.session = Some(Session {
            serial,
            instance: join.instance,
            is_edge: join.is_edge,
            takes_calls: false,
            is_resting: false,
            stands_alone: join.stands_alone,
            rules: None,
            orders,
            holdings: HashMap::new(),
            wants: Vec::new(),
            sending: Rate::ZERO,
            calls: Vec::new(),
            parts: None,
            loans: internal::Loans::default(),
            has_parts_of: HashSet::new(),
        });
        Ok((node, serial))
    }

    pub fn disconnect(&mut self, node: NodeId) {
        if self.members[node.0].session.take().is_some() {
            let now = self.now();
            self.engine.set_node_state(now, node, NodeState::Down { since: now });
            let (name, is_edge) = (self.name_of(node), self.engine.cluster().node(node).is_edge);
            self.notify(
                Notice::new("node", format!("{name} is {}", if is_edge { "away" } else { "down" })).at(name),
            );
            self.note_change_of(node);
            self.loans_stale = true;
        }
    }

    pub fn hear(&mut self, node: NodeId, report: report::Kind) -> Result<(), Failure> {
        match report {
            report::Kind::Join(_) => return Err(Failure::Invalid("a second Join".into())),
            report::Kind::Inventory(inventory) => self.take_inventory(node, inventory)?,
            report::Kind::Pulse(pulse) => self.take_pulse(node, pulse)?,
            report::Kind::Condition(condition) => self.take_condition(node, condition),
            report::Kind::Holding(holding) => self.take_holding(node, holding)?,
            report::Kind::Admit(admit) => self.admit(node, admit)?,
            report::Kind::Admitted(grant) => {
                let grant = self.read_grant(node, grant)?;
                self.admissions.local += 1;
                // Until the ledger is whole, the policy must not act on it.
                if self.may_grant() {
                    self.engine.admitted(self.now(), grant)
                } else {
                    self.engine.record(grant)
                }
            }
            report::Kind::Grant(grant) => {
                let grant = self.read_grant(node, grant)?;
                let before = self.engine.cluster().grant(grant.id).copied();
                self.engine.record(grant);
                self.loans_stale |= !grant.is_local();
                // A copy that was ordered may never have begun.
                if before.is_some_and(|before| before.purpose != grant.purpose) {
                    self.reconcile_replica(grant.title, node);
                }
            }
            report::Kind::Forecast(request) => self.forecast(node, request)?,
            report::Kind::Questions(questions) => self.answer_questions(node, questions)?,
            report::Kind::MakeRoom(bytes) if self.may_grant() => {
                self.engine.make_room(self.now(), node, Size(bytes))
            }
            report::Kind::MakeRoom(_) => {}
            // A leader that may have been deposed could have missed a change.
            report::Kind::Echo(id) if self.has_lease() => self.order(node, order::Kind::Echo(id)),
            report::Kind::Echo(_) => {}
            report::Kind::Closed(id) => self.close(node, GrantId(id)),
        }
        Ok(())
    }

    fn take_inventory(&mut self, node: NodeId, inventory: internal::Inventory) -> Result<(), Failure> {
        let was_down = !self.engine.cluster().node(node).is_reachable();
        self.engine.forget_grants_of(self.now(), node);
        self.take_condition(node, inventory.condition.unwrap_or_default());
        for grant in inventory.grants {
            let grant = self.read_grant(node, grant)?;
            self.engine.record(grant);
        }
        for holding in &inventory.holdings {
            self.note_holding(node, holding)?;
        }

        // First, so that the catalog never has a new edge as an ordinary node.
        self.follow_edge(node);
        self.record_edge(node);
        if self.members[node.0].duty.is_none() {
            let is_newcomer = inventory.holdings.is_empty() && self.engine.cluster().titles().len() > 0;
            let duty = if is_newcomer { Duty::Filling } else { Duty::Serving };
            self.propose(command::Kind::Enroll(node_record(self.name_of(node), duty)), Receipt::default());
        }
        self.follow_site(node);
        self.reconcile_node(node);
        if was_down && self.is_settled {
            self.notify(Notice::new("node", format!("{} is up", self.name_of(node))).at(self.name_of(node)));
        }
        self.note_change_of(node);
        self.loans_stale = true;
        self.settle();
        // The others hear of an edge at the next beat, along with any more that have come by then.
        if self.is_edge(node) {
            self.send_roster_to_edges(&[node])
        } else {
            self.send_roster()
        }
        self.order(node, order::Kind::CaughtUp(true));
        Ok(())
    }

    fn take_pulse(&mut self, source: NodeId, pulse: internal::Pulse) -> Result<(), Failure> {
        let mut wants = Vec::new();
        for internal::pulse::Appetite { home, streams, ceiling_bps, starved } in pulse.appetites {
            let appetite = Appetite { streams, ceiling: Rate(ceiling_bps), starved };
            wants.push(Want { source, home: self.id_of(&home.parse()?), appetite });
        }
        self.engine.set_horizon(source, pulse.horizon_ms.map(Duration::from_millis));
        let member = &mut self.members[source.0];
        member.usage = pulse.usage.or(member.usage);
        let offset_s = pulse.sent_unix_s.map(|sent| sent.saturating_sub(jiff::Timestamp::now().as_second()));
        member.clock_offset_s = offset_s.or(member.clock_offset_s);
        pulse.filling.into_iter().for_each(|filling| member.filling = filling);
        if let Some(session) = &mut member.session {
            session.is_resting = pulse.rest_ms > 0;
            self.loans_stale |=
                wants.iter().any(|want| !session.wants.iter().any(|old| old.home == want.home));
            (session.wants, session.sending) = (wants, Rate(pulse.sending_bps));
            session.calls = pulse.calls;
            session.parts = pulse.parts.or(session.parts);
        }
        if pulse.rest_ms > 0 {
            self.order(source, None);
        }
        Ok(())
    }

    /// Goes by the nodes' last calls to one another. None calls an edge, and it is no fault if it cannot be called.
    pub fn review_reach(&mut self) {
        let mut answered = vec![None; self.members.len()];
        for call in self.members.iter().flat_map(|member| &member.session).flat_map(|session| &session.calls)
        {
            if let Some(node) = call.node.parse().ok().and_then(|name: MemberName| self.ids.get(&name)) {
                answered[node.0] = answered[node.0].max(Some(call.is_answered));
            }
        }

        for (node, answered) in self.node_ids().zip(answered) {
            let takes_calls = self.session(node).is_some_and(|session| session.takes_calls);
            let answered = if self.is_edge(node) { takes_calls.then_some(true) } else { answered };
            self.engine.set_proven(node, answered == Some(true));
            let is_out_of_reach = answered == Some(false) && self.session(node).is_some();
            self.members[node.0].is_out_of_reach = is_out_of_reach;
        }
    }

    fn take_condition(&mut self, node: NodeId, condition: internal::Condition) {
        let capacity = Capacity {
            bandwidth: Rate(condition.bandwidth_bps),
            storage: Size(condition.storage_bytes.saturating_sub(condition.unlisted_bytes)),
            uplink: Rate(condition.uplink_bps),
            downlink: Rate(condition.downlink_bps),
        };
        self.engine.set_capacity(node, capacity);
        self.engine.set_may_fill(node, !condition.may_not_fill);
        self.members[node.0].condition = condition;
    }

    fn take_holding(&mut self, node: NodeId, holding: internal::Holding) -> Result<(), Failure> {
        let (version, before) = self.note_holding(node, &holding)?;
        if let Some(title) = holding.title.clone() {
            let entry = internal::CatalogEntry {
                title: Some(title),
                holders: vec![self.name_of(node).to_string()],
                replaces: None,
            };
            self.propose(
                command::Kind::Adopt(entry),
                Receipt { replicas: vec![(version, node)], ..Receipt::default() },
            );
        }

        if let Some(before @ (holding::State::Copying | holding::State::Usable)) = before
            && before != holding.state()
        {
            self.notify_progress(version, node, holding.state());
        }
        self.reconcile_replica(version, node);
        Ok(())
    }

    /// Returns the version, and its state before.
    fn note_holding(
        &mut self,
        node: NodeId,
        holding: &internal::Holding,
    ) -> Result<(Version, Option<holding::State>), Failure> {
        let version = Version::from_wire(holding.version.clone())?;
        let before = self.members[node.0].session.as_mut().and_then(|session| match holding.state() {
            holding::State::Gone => session.holdings.remove(&version),
            state => session.holdings.insert(
                version,
                Holding {
                    state,
                    mark: holding.mark.map(Into::into),
                    layout: holding.layout(),
                    in_doubt: holding.in_doubt,
                    is_mending: holding.is_mending,
                    edits: holding.edits,
                },
            ),
        });
        Ok((version, before.map(|before| before.state)))
    }

    fn admit(&mut self, home: NodeId, admit: internal::Admit) -> Result<(), Failure> {
        let (version, found) = match admit.lookup.and_then(|lookup| lookup.key) {
            None => (Some(Version::from_wire(admit.version)?), None),
            Some(key) => self.look_up_for_viewer(home, key, admit.offset),
        };
        let least_rate = match &found {
            Some(verdict::Found::Title(title)) => {
                Some(self.opening_rate(&Record::from_wire(title.clone())?, admit.offset, admit.is_timed))
            }
            _ => None,
        };
        let at_home = admit.at_home.map(Refusal::from_wire).transpose()?;
        let answer = version.filter(|_| self.may_grant()).map(|version| {
            let request = Request {
                returning: admit.returning,
                seeking: admit.seeking,
                remote_only: true,
                rate: Some(Rate(admit.rate_bps)).filter(|&rate| rate > Rate::ZERO).or(least_rate),
                is_optional: admit.is_optional,
                ..Request::new(GrantId(admit.id), version, home)
            };
            self.decide(request, at_home)
        });

        // Removals that make room for a kept title, and the loans that the grant displaces, go first.
        self.carry_out_actions();
        self.order(home, order::Kind::Verdict(internal::Verdict { id: admit.id, answer, found }));
        Ok(())
    }

    /// A player that has yet to read a ladder's playlist is admitted at its least rendition. One that goes by a timeline
    /// is admitted on the lead that the settings allow, and its home asks for more if it has no room for that.
    fn opening_rate(&self, title: &Record, offset: u64, is_timed: bool) -> Rate {
        let ahead_s = self.engine.cluster().settings().ahead.as_secs_f64();
        let timed =
            title.timeline.as_ref().filter(|_| is_timed).map(|timeline| {
                timeline.rate_to_start(offset, (timeline.mean_bytes_per_s() * ahead_s) as u64)
            });
        timed.map_or(title.least_rate(), |rate| rate.max(MIN_RATE).min(title.rate))
    }

    /// What was found, and the version if the viewer is sure to need a grant on it.
    fn look_up_for_viewer(
        &self,
        home: NodeId,
        key: Key,
        offset: u64,
    ) -> (Option<Version>, Option<verdict::Found>) {
        if !self.may_grant() {
            return (None, None);
        }
        let title = match self.lookup(key.clone()).and_then(|listing| Record::required(listing.title)) {
            Ok(title) => title,
            Err(Failure::NoSuchTitle(message)) => return (None, Some(verdict::Found::NoSuchTitle(message))),
            Err(_) => return (None, None),
        };

        // A folder's own address only redirects, and a home that is copying the title may serve it by itself.
        let redirects = title.folder.is_some() && key == Key::Path(title.name.to_string());
        let replicas = self.engine.cluster().title(title.version).map_or(&[][..], |title| &title.replicas);
        let is_at_home = replicas.iter().any(|replica| replica.node == home);
        let needs_grant = !redirects && !is_at_home && offset < title.size.0 - title.index_bytes();
        (needs_grant.then_some(title.version), Some(verdict::Found::Title(title.to_wire())))
    }

    fn decide(&mut self, request: Request, at_home: Option<Refusal>) -> verdict::Answer {
        let is_new = u64::from(!request.returning);
        match self.engine.request(self.now(), request) {
            Ok(grant) => {
                self.admissions.remote += is_new;
                self.loans_stale = true;
                verdict::Answer::Granted(self.write_grant(&grant))
            }
            Err(refusal) => {
                let refusal = at_home.filter(|_| refusal.limit == Limit::Holders).unwrap_or(refusal);
                if self.engine.cluster().title(request.title).is_none() || request.is_optional {
                    return verdict::Answer::Refusal(refusal.to_wire());
                }
                self.admissions.refused += is_new;
                // One who was watching asks ten times a second, and is one refusal.
                if !self.waiting.contains(&request.id) {
                    self.notify_refusal(&request, &refusal);
                    self.waiting.truncate(MAX_WAITING);
                    request.returning.then(|| self.waiting.push_front(request.id));
                }
                verdict::Answer::Refusal(refusal.to_wire())
            }
        }
    }

    fn close(&mut self, home: NodeId, id: GrantId) {
        let Some(&grant) = self.engine.cluster().grant(id).filter(|grant| grant.home == home) else { return };
        self.loans_stale |= !grant.is_local();
        self.engine.close(self.now(), id);
        if grant.purpose != Purpose::Viewing {
            self.reconcile_replica(grant.title, home);
        }
    }

    fn read_grant(&mut self, home: NodeId, grant: internal::Grant) -> Result<Grant, Failure> {
        Ok(Grant {
            id: GrantId(grant.id),
            purpose: grant.purpose().into(),
            title: Version::from_wire(grant.version)?,
            rate: Rate(grant.rate_bps),
            at_home: Rate(grant.at_home_bps),
            home,
            source: self.id_of(&grant.source.parse()?),
        })
    }
}
