//! Everything about this node that the leader must know, and the stream on which it hears of changes.
//!
//! One lock covers both, so an inventory and the reports that follow it leave no gap and no overlap.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::cluster::Purpose;
use matinee_model::{MemberName, Rate, Refusal, Size, Version};
use matinee_proto::internal::{self, holding, report, verdict};
use matinee_proto::{Failure, Record, Wire, v1};
use matinee_store::Observer;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::counters::METRICS;

#[derive(Default)]
pub struct Reporter(Mutex<State>);

#[derive(Default)]
struct State {
    /// As it is reported: the store's, with the line and what its rules allow.
    condition: internal::Condition,
    of_store: internal::Condition,
    line: Option<v1::Line>,
    /// The downlink, the uplink, and whether it may fill.
    limits: Option<(Rate, Rate, bool)>,
    holdings: HashMap<Bytes, Held>,
    grants: HashMap<u64, internal::Grant>,
    /// Present during a session.
    outbox: Option<mpsc::Sender<internal::Report>>,
    asking: HashMap<u64, oneshot::Sender<Answer>>,
    /// Echoes are numbered in the order in which they are sent, and answered in it.
    last_echo: u64,
    echoes: HashMap<u64, oneshot::Sender<()>>,
    /// The copies that the leader may not have heard of yet, each with the first echo that followed its report.
    unheard: HashMap<Bytes, u64>,
}

/// A holding, less what would make it several times the size.
struct Held {
    state: i32,
    layout: i32,
    in_doubt: bool,
    is_mending: bool,
    edits: u32,
    mark: Option<internal::CommitMark>,
}

impl Held {
    fn of(holding: &internal::Holding) -> Self {
        let internal::Holding { state, layout, in_doubt, is_mending, edits, mark, .. } = *holding;
        Self { state, layout, in_doubt, is_mending, edits, mark }
    }

    fn to_wire(&self, version: &Bytes) -> internal::Holding {
        let Self { state, layout, in_doubt, is_mending, edits, mark } = *self;
        internal::Holding {
            version: version.clone(),
            state,
            layout,
            in_doubt,
            is_mending,
            edits,
            mark,
            title: None,
        }
    }
}

/// A grant of which this node is the home. The leader hears that it has ended when this is dropped.
pub struct Booking {
    reporter: Arc<Reporter>,
    pub id: u64,
    /// As it was granted.
    pub rate: Rate,
}

/// A grant from the leader.
pub struct Granted {
    pub booking: Arc<Booking>,
    pub purpose: Purpose,
    /// The source that was granted, and then the others that have the whole title.
    pub sources: Vec<MemberName>,
}

/// What the leader says to a request for a grant.
pub struct Answer {
    /// `None` if it is not ready, or has found that no grant is needed.
    pub verdict: Option<Result<Granted, Refusal>>,
    /// The outcome of a lookup that was part of the request.
    pub title: Option<Result<Record, Failure>>,
}

impl Reporter {
    /// Starts a session with the inventory.
    pub fn attach(&self, outbox: mpsc::Sender<internal::Report>) {
        let mut state = self.0.lock();
        let inventory = internal::Inventory {
            condition: Some(state.condition.clone()),
            holdings: state.holdings.iter().map(|(version, held)| held.to_wire(version)).collect(),
            grants: state.grants.values().cloned().collect(),
        };
        state.outbox = Some(outbox);
        state.send(report::Kind::Inventory(inventory));
    }

    pub fn detach(&self) {
        let mut state = self.0.lock();
        state.outbox = None;
        state.asking.clear();
        state.echoes.clear();
        state.unheard.clear();
    }

    /// Says whether the session goes on.
    pub fn pulse(&self, pulse: internal::Pulse) -> bool {
        self.0.lock().send(report::Kind::Pulse(pulse))
    }

    /// Small changes are not worth a report.
    pub fn set_line(&self, line: v1::Line) {
        let mut state = self.0.lock();
        let figures = |line: v1::Line| [line.rtt_ms.map(u64::from), line.measured_downlink_bps];
        let differs = |(old, new): (Option<u64>, Option<u64>)| match (old, new) {
            (Some(old), Some(new)) => old.abs_diff(new) > 1 + old / 20,
            _ => old != new,
        };
        if figures(state.line.unwrap_or_default()).into_iter().zip(figures(line)).any(differs) {
            state.line = Some(line);
            state.report_condition();
        }
    }

    /// What the rules of the line allow. The node's own flags may allow less.
    pub fn set_limits(&self, downlink: Rate, uplink: Rate, may_fill: bool) {
        let (mut state, limits) = (self.0.lock(), (downlink, uplink, may_fill));
        if state.limits.replace(limits) != Some(limits) {
            state.report_condition();
        }
    }

    /// Has the leader remove spare replicas here, if `size` is not free.
    pub fn ask_for_room(&self, size: Size) {
        let mut state = self.0.lock();
        if state.condition.storage_bytes.saturating_sub(state.condition.used_bytes) < size.0 {
            state.send(report::Kind::MakeRoom(size.0));
        }
    }

    pub(super) fn ask_about_catalog(&self, questions: internal::Questions) {
        self.0.lock().send(report::Kind::Questions(questions));
    }

    /// Says whether the leader has answered. Whatever it had ordered until then has come before the answer.
    pub async fn echo(&self) -> bool {
        let (asker, answer) = oneshot::channel();
        {
            let mut state = self.0.lock();
            state.echoes.retain(|_, asker| !asker.is_closed());
            let Some(id) = state.send_echo() else { return false };
            state.echoes.insert(id, asker);
        }
        answer.await.is_ok()
    }

    pub fn hear_echo(&self, id: u64) {
        let mut state = self.0.lock();
        state.unheard.retain(|_, echo| *echo > id);
        state.echoes.remove(&id).map(|asker| asker.send(()));
    }

    /// Whether a copy is so new that the leader has not yet had its say about it.
    pub fn is_unheard_of(&self, version: Version) -> bool {
        let unheard = &self.0.lock().unheard;
        !unheard.is_empty() && unheard.contains_key(&version.to_wire())
    }

    pub fn condition(&self) -> internal::Condition {
        self.0.lock().condition.clone()
    }

    pub fn replicas(&self) -> u64 {
        self.0.lock().holdings.len() as u64
    }

    /// Tells the leader of a title that it does not know.
    pub fn describe(&self, title: &Record) {
        let mut state = self.0.lock();
        let version = title.version.to_wire();
        if let Some(holding) = state.holdings.get(&version).map(|held| held.to_wire(&version)) {
            state.send(report::Kind::Holding(internal::Holding { title: Some(title.to_wire()), ..holding }));
        }
    }

    pub fn ask_for_forecasts(&self, versions: &[Version]) {
        let versions = versions.iter().map(Wire::to_wire).collect();
        self.0.lock().send(report::Kind::Forecast(internal::ForecastRequest { versions }));
    }

    /// Tells the leader again what a grant is, in place of what it has made of it.
    pub fn restate(&self, id: u64) {
        let mut state = self.0.lock();
        if let Some(grant) = state.grants.get(&id).cloned() {
            state.send(report::Kind::Grant(grant));
        }
    }

    /// Books what this node has granted by itself. The leader counts a viewer who `is_new` as demand.
    pub fn book_local(
        self: &Arc<Self>,
        version: Version,
        node: &MemberName,
        rate: Rate,
        purpose: Purpose,
        is_new: bool,
    ) -> Arc<Booking> {
        let grant = internal::Grant {
            id: rand::random(),
            version: version.to_wire(),
            rate_bps: rate.0,
            at_home_bps: 0,
            source: node.to_string(),
            purpose: internal::grant::Purpose::from(purpose).into(),
        };
        let mut state = self.0.lock();
        state.send(if is_new {
            report::Kind::Admitted(grant.clone())
        } else {
            report::Kind::Grant(grant.clone())
        });
        self.book(&mut state, grant)
    }

    /// Books a grant that the leader has made.
    pub fn accept(self: &Arc<Self>, granted: Option<internal::Granted>) -> Result<Granted, Failure> {
        let internal::Granted { grant, sources } = granted.unwrap_or_default();
        let grant = grant.ok_or_else(|| Failure::malformed("a grant"))?;
        let others = sources.iter().filter(|source| **source != grant.source);
        let sources = [&grant.source]
            .into_iter()
            .chain(others)
            .map(|source| source.parse())
            .collect::<Result<_, _>>()?;
        Ok(Granted {
            purpose: grant.purpose().into(),
            booking: self.book(&mut self.0.lock(), grant),
            sources,
        })
    }

    /// Asks for a grant. `None` means that there is no leader.
    pub async fn ask(&self, admit: internal::Admit) -> Option<Answer> {
        let (asker, answer) = oneshot::channel();
        {
            let (mut state, id) = (self.0.lock(), admit.id);
            // An asker who was dropped and is back takes over the answer that is on its way. A second grant under
            // the same id would end the first.
            let is_asked = state.asking.contains_key(&id) || state.send(report::Kind::Admit(admit));
            is_asked.then(|| state.asking.insert(id, asker))?;
        }
        answer.await.ok()
    }

    /// Passes on the leader's verdict. A grant whose asker has gone is given straight back.
    pub fn answer(self: &Arc<Self>, verdict: internal::Verdict) -> Result<(), Failure> {
        let asker = self.0.lock().asking.remove(&verdict.id);
        let title = verdict.found.map(|found| match found {
            verdict::Found::Title(title) => Record::from_wire(title),
            verdict::Found::NoSuchTitle(message) => Err(Failure::NoSuchTitle(message)),
        });
        let verdict = match verdict.answer {
            Some(verdict::Answer::Granted(granted)) => Some(Ok(self.accept(Some(granted))?)),
            Some(verdict::Answer::Refusal(refusal)) => Some(Err(Refusal::from_wire(refusal)?)),
            None => None,
        };
        if let Some(asker) = asker {
            asker.send(Answer { verdict, title }).ok();
        }
        Ok(())
    }

    fn book(self: &Arc<Self>, state: &mut State, grant: internal::Grant) -> Arc<Booking> {
        let booking = Booking { reporter: self.clone(), id: grant.id, rate: Rate(grant.rate_bps) };
        state.grants.insert(grant.id, grant);
        Arc::new(booking)
    }
}

impl Observer for Reporter {
    fn condition_changed(&self, condition: &internal::Condition) {
        let mut state = self.0.lock();
        if state.of_store != *condition {
            state.of_store = condition.clone();
            state.report_condition();
        }
    }

    fn holding_changed(&self, holding: internal::Holding) {
        let (mut state, version) = (self.0.lock(), holding.version.clone());
        let awaits_echo = if holding.state() == holding::State::Gone {
            state.holdings.remove(&version);
            state.unheard.remove(&version);
            false
        } else {
            let is_new = state.holdings.insert(version.clone(), Held::of(&holding)).is_none();
            // A leader whose lease has lapsed does not answer, so it is asked again.
            (is_new && holding.state() == holding::State::Copying) || state.unheard.contains_key(&version)
        };
        state.send(report::Kind::Holding(holding));

        if awaits_echo && let Some(echo) = state.send_echo() {
            state.unheard.entry(version).or_insert(echo);
        }
    }

    fn block_was_read(&self, waited: Duration) {
        METRICS.block_waits.observe(waited.as_secs_f64());
    }
}

impl State {
    fn report_condition(&mut self) {
        let (downlink, uplink, may_fill) = self.limits.unwrap_or((Rate::UNLIMITED, Rate::UNLIMITED, true));
        let condition = internal::Condition {
            line: self.line,
            downlink_bps: self.of_store.downlink_bps.min(downlink.0),
            uplink_bps: self.of_store.uplink_bps.min(uplink.0),
            may_not_fill: !may_fill,
            ..self.of_store.clone()
        };
        if self.condition != condition {
            self.condition = condition.clone();
            self.send(report::Kind::Condition(condition));
        }
    }

    fn send_echo(&mut self) -> Option<u64> {
        self.last_echo += 1;
        self.send(report::Kind::Echo(self.last_echo)).then_some(self.last_echo)
    }

    /// A leader that has fallen too far behind loses the session, and gets a new inventory instead.
    fn send(&mut self, kind: report::Kind) -> bool {
        self.outbox.take_if(|outbox| outbox.try_send(internal::Report { kind: Some(kind) }).is_err());
        self.outbox.is_some()
    }
}

impl Booking {
    /// `rate` comes from `source`, and `at_home` from this node's parts.
    pub fn set_shares(&self, source: &MemberName, rate: Rate, at_home: Rate) {
        self.edit(|grant| {
            (grant.source, grant.rate_bps, grant.at_home_bps) = (source.to_string(), rate.0, at_home.0)
        });
    }

    pub fn set_purpose(&self, purpose: Purpose) {
        self.edit(|grant| grant.set_purpose(purpose.into()));
    }

    fn edit(&self, edit: impl FnOnce(&mut internal::Grant)) {
        let mut state = self.reporter.0.lock();
        let Some(grant) = state.grants.get_mut(&self.id) else { return };
        let before = grant.clone();
        edit(grant);
        if *grant != before {
            let changed = report::Kind::Grant(grant.clone());
            state.send(changed);
        }
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let mut state = self.reporter.0.lock();
        state.grants.remove(&self.id);
        state.send(report::Kind::Closed(self.id));
    }
}
