//! What the leader holds in memory: the model's engine, each node's session, and commands on their way
//! to the log.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use matinee_model::cluster::{Capacity, GrantId, NodeId, NodeState, ReplicaState, Settings};
use matinee_model::consensus::Settling;
use matinee_model::engine::{Engine, Want};
use matinee_model::site::mirror::Fingerprints;
use matinee_model::site::pins::Pins;
use matinee_model::site::{Meter, Tally};
use matinee_model::{MemberName, Rate, RoundTrip, Size, Time, TitleName, Version};
use matinee_proto::internal::{self, command, holding, order};
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Mark, Wire, v1};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::notices::Notice;
use super::roster::Unaware;
use crate::catalog::schema::{self, SCHEMA};
use crate::catalog::{Duty, EdgeState, Outcome};
use crate::events::EventLog;
use crate::raft::Group;

/// Allows for a node whose clock is behind the leader's.
const DATES_KEPT_S: i64 = 10;

pub struct State {
    pub group: Group,
    pub events: Arc<EventLog>,
    pub engine: Engine,
    pub ids: BTreeMap<MemberName, NodeId>,
    /// In the order of their ids.
    pub members: Vec<Member>,
    pub commands: VecDeque<(internal::Command, Receipt)>,
    /// Replicas with a command under way, about which nothing else is decided meanwhile.
    pub pending: HashSet<(Version, NodeId)>,
    /// The settings as they will be once every command has been applied.
    pub proposed_settings: Settings,
    /// The same for the catalog's schema.
    proposed_schema: u32,
    /// The dates of titles that have just been put, by their names. No date is given twice to one name.
    pub latest_dates: HashMap<TitleName, i64>,
    pub admissions: v1::Admissions,
    /// The returning viewers who were last refused, latest first.
    pub waiting: VecDeque<GrantId>,
    pub settling: Settling,
    pub is_settled: bool,
    pub has_resigned: bool,
    pub loans_stale: bool,
    pub unaware: Unaware,
    /// Of the catalog's titles, as far as the mirrors have been told of them.
    pub fingerprints: Fingerprints,
    /// The last revision of the catalog's sites that the nodes have been told of.
    pub sites_revision: u64,
    term: u64,
    /// The round trip from the last leader to its farthest node.
    inherited_farthest_node: Duration,
    started: Instant,
}

#[derive(Default)]
pub struct Member {
    /// Other nodes have called it, and none has got through.
    pub is_out_of_reach: bool,
    pub session: Option<Session>,
    /// Of the connection of its last session with this leader.
    pub health: Option<Health>,
    pub address: String,
    pub url: String,
    pub condition: internal::Condition,
    /// None before it first joins and after it has been forgotten.
    pub duty: Option<Duty>,
    /// As the catalog has it.
    pub edge: EdgeState,
    /// As its session was last told them.
    pub pins: Pins,
    /// These are as it last said, and are kept while it is away.
    pub zone: String,
    pub filling: internal::Filling,
    pub usage: Option<internal::Usage>,
    pub release: String,
    pub clock_offset_s: Option<i64>,
}

impl Member {
    /// What it has used of its line, taken to be of today.
    pub fn meter(&self) -> Meter {
        let internal::Usage { day_bytes, month_bytes } = self.usage.unwrap_or_default();
        let tally = |bytes| Tally { bytes, ..Tally::default() };
        Meter { day: tally(day_bytes), month: tally(month_bytes) }
    }

    /// Whether a new leader must give it time to report.
    fn is_expected(&self) -> bool {
        self.duty.is_some() && self.edge != EdgeState::Away
    }
}

pub struct Session {
    /// Tells this session from an earlier one of the same node.
    pub serial: u64,
    pub instance: u64,
    pub is_edge: bool,
    /// For an edge: the leader has got through to it at the address that it gave.
    pub takes_calls: bool,
    /// It is an idle edge, and is sent nothing that it does not need.
    pub is_resting: bool,
    /// It mirrors the catalog and obeys a site's rules, as no node of release 0.1.0 does.
    pub stands_alone: bool,
    /// As it was last told them.
    pub rules: Option<internal::SiteRules>,
    pub orders: mpsc::Sender<Arc<internal::Order>>,
    pub holdings: HashMap<Version, Holding>,
    pub wants: Vec<Want>,
    pub sending: Rate,
    pub calls: Vec<internal::pulse::Call>,
    /// As its pulses last had them. A node of release 0.1.0 has none.
    pub parts: Option<v1::Parts>,
    pub loans: internal::Loans,
    /// The titles for which it has asked for a forecast.
    pub has_parts_of: HashSet<Version>,
}

#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub state: holding::State,
    pub mark: Option<Mark>,
    pub layout: holding::Layout,
    pub in_doubt: bool,
    pub is_mending: bool,
    pub edits: u32,
}

/// What to do once a command has been applied.
#[derive(Default)]
pub struct Receipt {
    pub replicas: Vec<(Version, NodeId)>,
    /// Recorded if the command succeeds.
    pub notice: Option<Notice>,
    pub reply: Option<oneshot::Sender<Outcome>>,
}

impl State {
    pub fn new(group: Group, term: u64, events: Arc<EventLog>) -> Self {
        let settings = group.catalog().settings;
        let proposed_schema = group.catalog().schema;
        let engine = Engine::new(settings, GrantId(rand::random()));
        let mut state = Self {
            group: group.clone(),
            events,
            engine,
            ids: BTreeMap::new(),
            members: Vec::new(),
            commands: VecDeque::new(),
            pending: HashSet::new(),
            proposed_settings: settings,
            proposed_schema,
            latest_dates: HashMap::new(),
            admissions: v1::Admissions::default(),
            waiting: VecDeque::new(),
            settling: Settling::new(group.farthest_node(), group.farthest_voter()),
            is_settled: false,
            has_resigned: false,
            loans_stale: false,
            unaware: Unaware::Nobody,
            fingerprints: Fingerprints::default(),
            sites_revision: 0,
            term,
            inherited_farthest_node: group.farthest_node(),
            started: Instant::now(),
        };

        let catalog = group.catalog();
        for (name, &duty) in &catalog.nodes {
            let id = state.id_of(name);
            state.members[id.0].duty = Some(duty);
        }
        for entry in catalog.titles.all() {
            let title = &entry.title;
            state.add_title(title);
            state.fingerprints.set(title.version, Some(title.fingerprint()));
            for holder in &entry.holders {
                let id = state.id_of(holder);
                state.engine.set_replica(Time::ORIGIN, title.version, id, Some(ReplicaState::Complete));
            }
        }

        drop(catalog);
        state.node_ids().for_each(|node| state.follow_edge(node));

        state.started = Instant::now();
        state.notify(Notice::new("leader", format!("{} leads", group.name)));
        state
    }

    pub fn now(&self) -> Time {
        Time::ORIGIN + self.started.elapsed()
    }

    pub fn has_lease(&self) -> bool {
        !self.has_resigned && self.group.has_lease(self.term)
    }

    /// Whether the ledger is whole and no other leader can be granting.
    pub fn may_grant(&self) -> bool {
        self.is_settled && self.has_lease()
    }

    /// Of all nodes, up or not, but for edges that are away. One that this leader has not met may be the last leader's farthest.
    pub fn farthest_node(&self) -> RoundTrip {
        let round_trip = |member: &Member| {
            member.health.as_ref().map_or(RoundTrip::of(self.inherited_farthest_node), Health::round_trip)
        };
        let nodes = self.members.iter().filter(|member| member.is_expected() || member.session.is_some());
        nodes.map(round_trip).fold(RoundTrip::default(), RoundTrip::further)
    }

    /// A node's id, which is made on first mention.
    pub fn id_of(&mut self, name: &MemberName) -> NodeId {
        if let Some(&id) = self.ids.get(name) {
            return id;
        }
        let (now, nothing) = (self.now(), Capacity::new(Rate::ZERO, Size(0)));
        let id = self.engine.add_node(now, name.clone(), nothing, NodeState::Down { since: now });
        self.ids.insert(name.clone(), id);
        self.members.push(Member::default());
        id
    }

    pub fn name_of(&self, id: NodeId) -> &MemberName {
        &self.engine.cluster().node(id).name
    }

    pub fn is_edge(&self, id: NodeId) -> bool {
        self.engine.cluster().node(id).is_edge
    }

    pub fn session(&self, id: NodeId) -> Option<&Session> {
        self.members[id.0].session.as_ref()
    }

    pub fn holding(&self, version: Version, node: NodeId) -> Option<Holding> {
        self.session(node)?.holdings.get(&version).copied()
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.members.len()).map(NodeId)
    }

    /// Sends an order if the node is in touch. A node that has fallen too far behind loses its session,
    /// and will start a new one.
    pub fn order(&mut self, node: NodeId, kind: impl Into<Option<order::Kind>>) {
        self.queue(node, internal::Order { kind: kind.into() }.into());
    }

    /// The same for several. Their queues share it, or a burst of changes would take the catalog's size for each node.
    pub fn order_all(&mut self, nodes: Vec<NodeId>, kind: order::Kind) {
        let order = Arc::new(internal::Order { kind: Some(kind) });
        nodes.into_iter().for_each(|node| self.queue(node, order.clone()));
    }

    fn queue(&mut self, node: NodeId, order: Arc<internal::Order>) {
        let Some(session) = self.session(node) else { return };
        if matches!(session.orders.try_send(order), Err(mpsc::error::TrySendError::Full(_))) {
            self.disconnect(node);
        }
    }

    pub fn propose(&mut self, kind: command::Kind, receipt: Receipt) {
        let Some(kind) = self.fit_to_schema(kind) else { return };
        if let command::Kind::Configure(settings) = &kind {
            self.proposed_settings = Settings::from_wire(settings.clone()).unwrap_or(self.proposed_settings);
        }
        if !self.has_resigned {
            self.pending.extend(&receipt.replicas);
            self.commands.push_back((internal::Command { kind: Some(kind) }, receipt));
        }
    }

    /// Every command passes through here, so no field reaches the log before every coordinator knows it.
    ///
    /// The schema is raised only when something needs it, since until then a coordinator can go back to 0.1.0. A
    /// request that is pointless without its new field has been refused earlier, by [`Self::check_all_upgraded`].
    fn fit_to_schema(&mut self, command: command::Kind) -> Option<command::Kind> {
        if self.proposed_schema >= SCHEMA {
            return Some(command);
        }
        let plain = schema::without_additions(command.clone());
        if plain.as_ref() == Some(&command) || self.check_all_upgraded("this").is_err() {
            return plain;
        }
        self.proposed_schema = SCHEMA;
        self.propose(command::Kind::RaiseSchema(SCHEMA), Receipt::default());
        Some(command)
    }

    /// Refuses `feature` by name unless every coordinator knows this release's schema.
    pub fn check_all_upgraded(&self, feature: &str) -> Result<(), Failure> {
        if self.proposed_schema >= SCHEMA { Ok(()) } else { self.group.check_all_upgraded(feature) }
    }

    pub fn applied(&mut self, receipt: Receipt, outcome: Outcome) {
        for replica in &receipt.replicas {
            self.pending.remove(replica);
        }
        if let (Ok(_), Some(notice)) = (&outcome, receipt.notice) {
            self.notify(notice);
        }

        self.reconcile_head();
        let touched =
            outcome.iter().flatten().copied().chain(receipt.replicas.iter().map(|&(version, _)| version));
        for version in touched.collect::<HashSet<_>>() {
            self.reconcile_title(version);
        }
        if let Some(reply) = receipt.reply {
            reply.send(outcome).ok();
        }
    }

    pub fn resign(&mut self) {
        self.has_resigned = true;
        self.commands.clear();
        self.members.iter_mut().for_each(|member| member.session = None);
    }

    pub fn beat(&mut self) {
        let long_ago = jiff::Timestamp::now().as_second() - DATES_KEPT_S;
        self.latest_dates.retain(|_, date| *date > long_ago);
        self.settle();
        self.node_ids().for_each(|node| self.record_edge(node));
        self.group.set_farthest_node(self.farthest_node().usual());
        self.review_reach();
        if self.may_grant() {
            self.engine.maintain(self.now());
            self.fill_newcomers();
        }
        self.send_roster();
        self.lend(true);
    }

    fn fill_newcomers(&mut self) {
        for node in self.node_ids() {
            if self.members[node.0].duty == Some(Duty::Filling) && self.engine.give_share(self.now(), node) {
                self.propose(command::Kind::Filled(self.name_of(node).to_string()), Receipt::default());
            }
        }
    }

    pub fn settle(&mut self) {
        let all_in = || self.members.iter().all(|member| member.session.is_some() || !member.is_expected());
        self.is_settled = self.is_settled || self.settling.is_over(self.now()) || all_in();
    }

    /// Shares out the unreserved link, and tells each node whose loans have changed, or every node that is awake.
    pub fn lend(&mut self, to_all: bool) {
        self.loans_stale = false;
        let sessions = self.members.iter().filter_map(|member| member.session.as_ref());
        let wants: Vec<_> =
            sessions.flat_map(|session| &session.wants).filter(|_| self.may_grant()).copied().collect();

        let mut loans = vec![internal::Loans::default(); self.members.len()];
        for (want, rate) in wants.iter().zip(self.engine.lend(self.now(), &wants)) {
            loans[want.source.0].rates_bps.insert(self.name_of(want.home).to_string(), rate.0);
        }
        for (node, mut loans) in self.node_ids().zip(loans) {
            if self.session(node).is_none_or(|session| session.is_resting) {
                continue;
            }
            loans.unmetered = self.may_grant() && self.engine.is_unmetered(node);
            let Some(session) = &mut self.members[node.0].session else { continue };
            if std::mem::replace(&mut session.loans, loans.clone()) != loans || to_all {
                self.order(node, order::Kind::Loans(loans));
            }
        }
    }
}
