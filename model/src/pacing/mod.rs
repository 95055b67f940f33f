//! When each of a node's streams may send, so that real bytes keep to what was granted and lent.
//!
//! A *flow* has a floor, which is its grant, and may borrow on top of that. Borrowed bytes come from
//! the node's unreserved bandwidth and, if they go to another node, also from what the leader has lent
//! for that *lane*. Borrowers take turns.
//!
//! A home that asks for its bytes paces them itself (see [`crate::home`]). It states an appetite, is told an
//! *allowance*, and what it borrows is charged here afterwards.

mod allowance;
mod bucket;
mod bulk;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

pub(crate) use bucket::Bucket;
pub use bulk::{BULK_PATIENCE, Hunger, MIN_BULK_RATE, Starvation};
use rustc_hash::FxHashMap;

use crate::stripe::PIECE_BYTES;
use crate::{MemberName, Rate, Time};

/// A floor is paid out in steps of this much time, each after it has been earned, so that no number of
/// short streams can add up to more than was granted.
const FLOOR_STEP: Duration = Duration::from_millis(100);
/// The first step is shorter, so that the first byte is not kept waiting.
const FIRST_STEP: Duration = Duration::from_millis(5);
/// What a flow may save up, to make good a late timer or a slow read.
const FLOOR_DEPTH: Duration = Duration::from_millis(300);
/// From this many flows on, small steps cost more than they are worth: each is a call to the kernel, and the rest of a
/// piece waits in memory meanwhile. A flow that crosses no link is then paid up to a piece ahead, which its disk has had to
/// read anyway, and waits until it has earned that.
const CROWD: usize = 500;
/// A piece that lasts longer than this still goes in several steps.
const MOST_ADVANCE: Duration = Duration::from_secs(3);
const LOAN_STEP: Duration = Duration::from_millis(20);
const LOAN_DEPTH: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId(u64);

#[derive(Clone, Debug)]
pub struct FlowSpec {
    pub floor: Rate,
    pub borrows: bool,
    /// The node that the bytes go to, if they cross the link.
    pub lane: Option<MemberName>,
}

/// How much more a lane would send if it were lent more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appetite {
    pub streams: u32,
    pub ceiling: Rate,
    /// The bulk transfers among the streams that have been starved.
    pub starved: u32,
}

impl Appetite {
    fn and(self, other: Self) -> Self {
        Self {
            streams: self.streams.saturating_add(other.streams),
            ceiling: Rate(self.ceiling.0.saturating_add(other.ceiling.0)),
            starved: self.starved.saturating_add(other.starved),
        }
    }
}

struct Flow<Waiter> {
    spec: FlowSpec,
    floor: Bucket,
    step: Duration,
    waiters: VecDeque<(u64, Waiter)>,
    /// When the floor will cover the first waiter.
    due: Option<Time>,
    /// Whether it stands in `borrowers` or in its lane's `parked`.
    queued: bool,
    starved: bool,
}

struct Lane {
    loan: Bucket,
    /// Borrowers whose turn came while the loan was spent.
    parked: Vec<FlowId>,
    queued: u32,
    starved: u32,
    /// The most borrowers that waited at once in this period, and in the one before.
    peaks: [u32; 2],
    borrowed_bytes: u64,
    ceiling: Rate,
    /// What the lane's home says that it would ask for, and until when that holds.
    stated: Option<(Appetite, Time)>,
}

/// `Waiter` is whatever the caller needs to wake a stream.
pub struct Pacer<Waiter> {
    flows: FxHashMap<FlowId, Flow<Waiter>>,
    last_flow: u64,
    spare: Bucket,
    lanes: BTreeMap<MemberName, Lane>,
    /// What a lane without a loan of its own may send: nothing, or anything.
    default_loan: Rate,
    loans_end: Option<Time>,
    period_start: Time,
    due: BTreeSet<(Time, FlowId)>,
    borrowers: VecDeque<FlowId>,
    /// The most borrowers that waited for the spare bandwidth in this period, and in the one before.
    peaks: [usize; 2],
}

impl<Waiter> Pacer<Waiter> {
    pub fn new(now: Time, spare: Rate) -> Self {
        Self {
            flows: FxHashMap::default(),
            last_flow: 0,
            spare: Bucket::new(now, spare, LOAN_DEPTH),
            lanes: BTreeMap::new(),
            default_loan: Rate::ZERO,
            loans_end: None,
            period_start: now,
            due: BTreeSet::new(),
            borrowers: VecDeque::new(),
            peaks: [0; 2],
        }
    }

    /// Sets the part of the node's bandwidth that is not reserved.
    pub fn set_spare(&mut self, now: Time, spare: Rate) {
        self.spare.set_rate(now, spare);
    }

    /// Replaces the leader's loans. Lanes that are not named get `default`. All lapse at `until`.
    pub fn set_loans(&mut self, now: Time, until: Time, default: Rate, loans: &BTreeMap<MemberName, Rate>) {
        self.default_loan = default;
        self.loans_end = (until > now).then_some(until);
        for (name, lane) in &mut self.lanes {
            lane.loan.set_rate(now, loans.get(name).copied().unwrap_or(default));
        }
    }

    pub fn end_loans(&mut self, now: Time) {
        self.set_loans(now, now, Rate::ZERO, &BTreeMap::new());
    }

    pub fn open(&mut self, now: Time, spec: FlowSpec) -> FlowId {
        if let Some(name) = &spec.lane {
            self.lane(now, name);
        }

        self.last_flow += 1;
        let id = FlowId(self.last_flow);
        let floor = Bucket::new(now, spec.floor, FLOOR_DEPTH);
        let waiters = VecDeque::new();
        self.flows.insert(
            id,
            Flow { spec, floor, step: FIRST_STEP, waiters, due: None, queued: false, starved: false },
        );
        id
    }

    pub fn set_floor(&mut self, now: Time, id: FlowId, floor: Rate) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        flow.spec.floor = floor;
        flow.floor.set_rate_keeping_debt(now, floor);
        self.schedule(now, id);
    }

    /// Drops the flow and its waiters.
    pub fn close(&mut self, id: FlowId) {
        let Some(flow) = self.flows.remove(&id) else { return };
        if let Some(due) = flow.due {
            self.due.remove(&(due, id));
        }
        if flow.queued {
            self.borrowers.retain(|&other| other != id);
        }
        if let Some(lane) = lane_of(&mut self.lanes, &flow.spec) {
            lane.parked.retain(|&other| other != id);
            lane.queued -= u32::from(flow.queued);
            lane.starved -= u32::from(flow.starved);
        }
    }

    /// Counts the flow as starved in its lane's appetite, until it closes.
    pub fn mark_starved(&mut self, id: FlowId) {
        let Some(flow) = self.flows.get_mut(&id).filter(|flow| !flow.starved) else { return };
        flow.starved = true;
        if let Some(lane) = lane_of(&mut self.lanes, &flow.spec) {
            lane.starved += 1;
        }
    }

    /// How many of `wanted` bytes the flow may send without waiting, if any. They are counted as sent.
    pub fn try_take(&mut self, now: Time, id: FlowId, wanted: u64) -> Option<u64> {
        self.expire_loans(now);
        let is_crowded = self.is_crowded();
        let flow = self.flows.get_mut(&id).filter(|flow| flow.waiters.is_empty())?;
        let lane = lane_of(&mut self.lanes, &flow.spec);
        let is_first = self.borrowers.is_empty() && lane.as_ref().is_none_or(|lane| lane.parked.is_empty());
        if flow.floor.level_bytes(now) >= wanted {
            return flow.take_floor(now, wanted, is_crowded);
        }
        let borrowed = (flow.spec.borrows && is_first).then(|| borrow(&mut self.spare, lane, now, wanted));
        borrowed.flatten().or_else(|| flow.take_floor(now, wanted, is_crowded))
    }

    /// Whether the flow has been paid ahead, and has yet to earn it.
    pub fn is_paid_ahead(&mut self, now: Time, id: FlowId) -> bool {
        self.flows
            .get_mut(&id)
            .is_some_and(|flow| flow.spec.floor > Rate::ZERO && !flow.floor.has_credit(now))
    }

    /// Queues a wish to send `wanted` bytes. [`Pacer::poll`] gives `waiter` back when some may go.
    pub fn wait(&mut self, now: Time, id: FlowId, wanted: u64, waiter: Waiter) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        flow.waiters.push_back((wanted, waiter));
        self.schedule(now, id);
    }

    /// Calls `release` for each waiter whose time has come, with its bytes, and says when to poll next.
    pub fn poll(&mut self, now: Time, mut release: impl FnMut(Waiter, u64)) -> Option<Time> {
        self.expire_loans(now);

        let is_crowded = self.is_crowded();
        while let Some(&(_, id)) = self.due.first().filter(|(due, _)| *due <= now) {
            self.due.pop_first();
            let Some(flow) = self.flows.get_mut(&id) else { continue };
            flow.due = None;
            if let Some(&(wanted, _)) = flow.waiters.front()
                && let Some(bytes) = flow.take_floor(now, wanted, is_crowded)
                && let Some((_, waiter)) = flow.waiters.pop_front()
            {
                release(waiter, bytes);
            }
            self.schedule(now, id);
        }

        for lane in self.lanes.values_mut().filter(|lane| !lane.parked.is_empty()) {
            if lane.loan.has_credit(now) {
                lane.parked.drain(..).rev().for_each(|id| self.borrowers.push_front(id));
            }
        }
        while self.spare.has_credit(now)
            && let Some(id) = self.borrowers.pop_front()
        {
            self.lend_to(now, id, &mut release);
        }

        let floors = self.due.first().map(|&(due, _)| due);
        let spare = self.borrowers.front().and_then(|_| self.spare.time_of(now, 0));
        let lanes = self.lanes.values_mut().filter(|lane| !lane.parked.is_empty());
        lanes.filter_map(|lane| lane.loan.time_of(now, 0)).chain(floors).chain(spare).min()
    }

    /// What each lane wants of the leader.
    pub fn appetites(&self) -> impl Iterator<Item = (&MemberName, Appetite)> {
        self.lanes.iter().filter_map(|(name, lane)| {
            let streams = lane.peaks[0].max(lane.peaks[1]).max(u32::from(lane.borrowed_bytes > 0));
            let own =
                (streams > 0).then_some(Appetite { streams, ceiling: lane.ceiling, starved: lane.starved });
            Some((name, own.into_iter().chain(lane.stated.map(|(stated, _)| stated)).reduce(Appetite::and)?))
        })
    }

    /// Judges from the period now ending which lanes were lent more than they could use.
    pub fn end_period(&mut self, now: Time) {
        let period = now - std::mem::replace(&mut self.period_start, now);
        self.peaks = [self.borrowers.len(), self.peaks[0]];
        for lane in self.lanes.values_mut() {
            lane.stated.take_if(|(_, until)| *until <= now);
            let borrowed = std::mem::take(&mut lane.borrowed_bytes);
            let is_modest = lane.loan.take_spilled_bytes(now) > borrowed / 2;
            lane.ceiling = if is_modest { Rate::of(2 * borrowed, period) } else { Rate::UNLIMITED };
            lane.peaks = [lane.queued, lane.peaks[0].max(u32::from(borrowed > 0))];
        }
    }

    fn lane(&mut self, now: Time, name: &MemberName) -> &mut Lane {
        self.lanes.entry(name.clone()).or_insert_with(|| Lane {
            loan: Bucket::new(now, self.default_loan, LOAN_DEPTH),
            parked: Vec::new(),
            queued: 0,
            starved: 0,
            peaks: [0; 2],
            borrowed_bytes: 0,
            ceiling: Rate::UNLIMITED,
            stated: None,
        })
    }

    fn is_crowded(&self) -> bool {
        self.flows.len() >= CROWD
    }

    fn expire_loans(&mut self, now: Time) {
        if let Some(end) = self.loans_end.filter(|&end| end <= now) {
            self.end_loans(end);
        }
    }

    /// Gives a borrower its turn.
    fn lend_to(&mut self, now: Time, id: FlowId, release: &mut impl FnMut(Waiter, u64)) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let mut lane = lane_of(&mut self.lanes, &flow.spec);
        if let Some(&(wanted, _)) = flow.waiters.front() {
            let Some(bytes) = borrow(&mut self.spare, lane.as_deref_mut(), now, wanted) else {
                return lane.into_iter().for_each(|lane| lane.parked.push(id));
            };
            flow.waiters.pop_front().into_iter().for_each(|(_, waiter)| release(waiter, bytes));
        }

        flow.queued = false;
        if let Some(lane) = lane {
            lane.queued -= 1;
        }
        self.schedule(now, id);
    }

    /// Lines up the flow's first waiter for its floor and for a loan, whichever comes first.
    fn schedule(&mut self, now: Time, id: FlowId) {
        let is_crowded = self.is_crowded();
        let Some(flow) = self.flows.get_mut(&id) else { return };
        if let Some(due) = flow.due.take() {
            self.due.remove(&(due, id));
        }
        let Some(&(wanted, _)) = flow.waiters.front() else { return };

        flow.due = flow.floor.time_of(now, flow.least(wanted, is_crowded));
        self.due.extend(flow.due.map(|due| (due, id)));
        if flow.spec.borrows && !std::mem::replace(&mut flow.queued, true) {
            self.borrowers.push_back(id);
            self.peaks[0] = self.peaks[0].max(self.borrowers.len());
            if let Some(lane) = lane_of(&mut self.lanes, &flow.spec) {
                lane.queued += 1;
                lane.peaks[0] = lane.peaks[0].max(lane.queued);
            }
        }
    }
}

impl<Waiter> Flow<Waiter> {
    /// How much of its floor it may have before it has earned that.
    fn advance(&self, is_crowded: bool) -> u64 {
        match is_crowded && self.spec.lane.is_none() {
            true => self.spec.floor.bytes_in(MOST_ADVANCE).min(PIECE_BYTES),
            false => 0,
        }
    }

    /// What it must have earned for a send to be worth while.
    fn least(&self, wanted: u64, is_crowded: bool) -> u64 {
        let step = self.spec.floor.bytes_in(self.step).min(wanted);
        step.saturating_sub(self.advance(is_crowded)).max(1)
    }

    fn take_floor(&mut self, now: Time, wanted: u64, is_crowded: bool) -> Option<u64> {
        let earned = self.floor.level_bytes(now);
        (earned >= self.least(wanted, is_crowded)).then(|| {
            let bytes = earned.saturating_add(self.advance(is_crowded)).min(wanted);
            self.floor.spend(bytes);
            self.step = FLOOR_STEP;
            bytes
        })
    }
}

fn lane_of<'a>(lanes: &'a mut BTreeMap<MemberName, Lane>, spec: &FlowSpec) -> Option<&'a mut Lane> {
    lanes.get_mut(spec.lane.as_ref()?)
}

/// Takes one turn's bytes from the node's spare bandwidth and the lane's loan. Both may go one turn
/// into debt, which is paid off before anyone borrows again.
fn borrow(spare: &mut Bucket, mut lane: Option<&mut Lane>, now: Time, wanted: u64) -> Option<u64> {
    if !spare.has_credit(now) || lane.as_mut().is_some_and(|lane| !lane.loan.has_credit(now)) {
        return None;
    }

    // A lane may spend what it saved while it waited for its turn.
    let lent = lane.as_mut().map(|lane| lane.loan.rate().bytes_in(LOAN_STEP).max(lane.loan.level_bytes(now)));
    let bytes = spare.rate().bytes_in(LOAN_STEP).min(lent.unwrap_or(u64::MAX)).min(wanted).max(1);
    spare.spend(bytes);
    if let Some(lane) = lane {
        lane.loan.spend(bytes);
        lane.borrowed_bytes += bytes;
    }
    Some(bytes)
}
