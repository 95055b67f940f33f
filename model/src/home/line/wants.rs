//! The holds on one source and the wants under them, and whose turn it is to ask.
//!
//! Each hold's floor is paid out as it is earned. What is lent goes to the earliest deadline, which is the
//! viewer with the least in hand.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::agenda::Agenda;
use super::fade::Need;
use super::gauge::Gauge;
use super::{HoldId, Terms, WantId};
use crate::pacing::{Bucket, Hunger, Starvation};
use crate::{Rate, Time};

/// A floor is paid out in extents of at most this much time, each after it has been earned, so that no
/// number of short wants can add up to more than was granted. The first is less, for a quick first byte.
const FLOOR_STEP: Duration = Duration::from_millis(100);
const FIRST_STEP: Duration = Duration::from_millis(5);
/// What a hold may save up, to make good a late timer or a wait for a connection.
const FLOOR_DEPTH: Duration = Duration::from_millis(300);
/// A viewer who is this far ahead takes turns with downloads.
pub const FAR_AHEAD: Duration = Duration::from_secs(10);
/// Every so many lent extents go to whoever has waited longest, so that new viewers starve no download.
const FAIR_TURN: u64 = 4;
/// What waits for a reader on a fast network before no more is asked for.
const IN_HAND_BYTES: u64 = 512 * 1024;
/// How many round trips a want goes on past an extent that is missing. Asking again takes fewer.
const GAP_TRIPS: u32 = 4;

#[derive(Default)]
pub struct Wants {
    holds: BTreeMap<HoldId, Hold>,
    wants: BTreeMap<WantId, Want>,
    last_want: u64,
    floors: Rate,
    /// When each hold's floor will cover its next extent.
    earning: Agenda<HoldId>,
    /// Those whose floor does, by deadline.
    funded: Agenda<HoldId>,
    /// Those of them that wait because the line has faded, by rank, and the rank from which they do.
    waiting: Agenda<HoldId>,
    cutoff: Option<u64>,
    /// Those that would borrow, by deadline and by when they last did.
    borrowers: Agenda<HoldId>,
    patient: Agenda<HoldId>,
    lent_turns: u64,
    bulk: BTreeMap<HoldId, Bulk>,
}

struct Hold {
    terms: Terms,
    floor: Bucket,
    step: Duration,
    /// What it has asked for since the needs were last taken.
    asked_bytes: u64,
    last_borrowed: Time,
    wants: Vec<WantId>,
}

#[derive(Default)]
struct Bulk {
    starvation: Starvation,
    asked_bytes: u64,
    is_starved: bool,
}

/// Its offsets keep this order: `start`, `taken`, the missing extents, `asked`, `end`.
pub struct Want {
    pub hold: HoldId,
    start: u64,
    taken: u64,
    /// By their starts.
    missing: BTreeMap<u64, Missing>,
    asked: u64,
    end: u64,
    /// When a viewer at the floor's rate would reach `asked`.
    deadline: Time,
    /// The asks that the source is not ready to answer.
    pub held_up: u32,
}

pub struct Missing {
    pub end: u64,
    pub deadline: Time,
    pub tries: u32,
}

impl Want {
    /// From the first byte that has not arrived.
    pub fn rest(&self) -> Range<u64> {
        self.missing.keys().next().copied().unwrap_or(self.asked)..self.end
    }

    /// How far beyond its reader it may ask. It starts at what the floor needs and grows as the reader takes,
    /// so one who leaves at once has cost little.
    fn reach(&self, floor: Rate, gauge: &Gauge) -> u64 {
        let gap = GAP_TRIPS * gauge.trip();
        let lent =
            (IN_HAND_BYTES + gauge.rate().bytes_in(gap)).min((self.taken - self.start).saturating_mul(2));
        (IN_HAND_BYTES + lent).saturating_add(floor.bytes_in(gap + FLOOR_DEPTH))
    }

    /// Whether only the line keeps its reader from more.
    fn is_hungry(&self) -> bool {
        self.asked < self.end && self.held_up == 0 && self.rest().start - self.taken < IN_HAND_BYTES / 2
    }

    /// A reader who has stopped holds only what was on its way by then.
    fn may_ask(&self, floor: Rate, gauge: &Gauge) -> bool {
        self.asked < self.end
            && self.rest().start - self.taken < IN_HAND_BYTES.saturating_add(floor.bytes_in(gauge.trip()))
            && self.asked - self.taken < self.reach(floor, gauge)
    }
}

/// Changes.
impl Wants {
    pub fn open_hold(&mut self, now: Time, id: HoldId, terms: Terms) {
        let floor = Bucket::new(now, terms.floor, FLOOR_DEPTH);
        self.holds.insert(
            id,
            Hold { terms, floor, step: FIRST_STEP, asked_bytes: 0, last_borrowed: now, wants: Vec::new() },
        );
        self.floors.0 = self.floors.0.saturating_add(terms.floor.0);
        if terms.floor == Rate::ZERO && !terms.is_background {
            self.bulk.insert(id, Bulk::default());
        }
    }

    /// A hold that has a floor keeps one.
    pub fn set_terms(&mut self, now: Time, id: HoldId, terms: Terms, gauge: &Gauge) {
        let Some(hold) = self.holds.get_mut(&id) else { return };
        let before = std::mem::replace(&mut hold.terms, terms);
        hold.floor.set_rate_keeping_debt(now, terms.floor);
        self.floors.0 = self.floors.0.saturating_sub(before.floor.0).saturating_add(terms.floor.0);
        self.line_up(now, id, gauge);
    }

    /// Returns the wants that end with it.
    pub fn close_hold(&mut self, id: HoldId) -> Vec<WantId> {
        let Some(Hold { wants, terms, .. }) = self.holds.remove(&id) else { return Vec::new() };
        self.floors.0 = self.floors.0.saturating_sub(terms.floor.0);
        wants.iter().for_each(|want| _ = self.wants.remove(want));
        self.bulk.remove(&id);
        for agenda in
            [&mut self.earning, &mut self.funded, &mut self.waiting, &mut self.borrowers, &mut self.patient]
        {
            agenda.set(id, None);
        }
        wants
    }

    pub fn open(&mut self, now: Time, hold: HoldId, range: Range<u64>, gauge: &Gauge) -> Option<WantId> {
        self.last_want += 1;
        let (id, Range { start, end }, holder) = (WantId(self.last_want), range, self.holds.get_mut(&hold)?);
        holder.wants.push(id);
        let deadline = if holder.terms.floor == Rate::ZERO { now + FAR_AHEAD } else { now };
        let missing = BTreeMap::new();
        self.wants
            .insert(id, Want { hold, start, taken: start, missing, asked: start, end, deadline, held_up: 0 });
        self.line_up(now, hold, gauge);
        Some(id)
    }

    pub fn close(&mut self, now: Time, id: WantId, gauge: &Gauge) {
        if let Some(Want { hold, .. }) = self.wants.remove(&id) {
            self.holds.entry(hold).and_modify(|hold| hold.wants.retain(|&other| other != id));
            self.line_up(now, hold, gauge);
        }
    }

    pub fn change<T>(
        &mut self,
        now: Time,
        id: WantId,
        gauge: &Gauge,
        change: impl FnOnce(&mut Want) -> T,
    ) -> Option<T> {
        let want = self.wants.get_mut(&id)?;
        let (hold, outcome) = (want.hold, change(want));
        self.line_up(now, hold, gauge);
        Some(outcome)
    }

    /// Takes at most `bytes` off the floor with the earliest deadline, or else off the first that waits.
    pub fn ask_on_floor(&mut self, now: Time, bytes: u64, gauge: &Gauge) -> Option<(WantId, Range<u64>)> {
        let id = self.funded.first().or(self.waiting.first())?;
        let Some(want) = self.next_of(id, false, gauge) else {
            self.line_up(now, id, gauge);
            return None;
        };
        let hold = self.holds.get_mut(&id)?;
        let extent = self.wants.get_mut(&want)?.advance(
            now,
            hold.floor.level_bytes(now).clamp(1, bytes),
            hold.terms.floor,
            false,
        );
        hold.floor.spend(extent.end - extent.start);
        hold.asked_bytes += extent.end - extent.start;
        hold.step = FLOOR_STEP;
        self.line_up(now, id, gauge);
        Some((want, extent))
    }

    /// Takes at most `bytes` for the borrower whose turn it is.
    pub fn ask_on_loan(&mut self, now: Time, bytes: u64, gauge: &Gauge) -> Option<(WantId, Range<u64>)> {
        self.lent_turns += 1;
        let id = if self.lent_turns.is_multiple_of(FAIR_TURN) { &self.patient } else { &self.borrowers }
            .first()?;
        let Some(want) = self.next_of(id, true, gauge) else {
            self.line_up(now, id, gauge);
            return None;
        };
        let hold = self.holds.get_mut(&id)?;
        // No two turns have the same time, or ties would always go to the same hold.
        hold.last_borrowed = now + Duration::from_nanos(self.lent_turns % 1000);
        let extent = self.wants.get_mut(&want)?.advance(hold.last_borrowed, bytes, hold.terms.floor, true);
        self.bulk.entry(id).and_modify(|bulk| bulk.asked_bytes += extent.end - extent.start);
        self.line_up(now, id, gauge);
        Some((want, extent))
    }

    /// Charges a second ask to its hold's floor, and says whether it has one.
    pub fn charge_floor(&mut self, now: Time, id: HoldId, bytes: u64, gauge: &Gauge) -> bool {
        let Some(hold) = self.holds.get_mut(&id).filter(|hold| hold.terms.floor > Rate::ZERO) else {
            return false;
        };
        // An outage can make all that was lent late at once, or late several times. To pay for all of that, the viewer
        // would go without for long after the line was back.
        hold.floor.spend_within_depth(now, bytes);
        self.line_up(now, id, gauge);
        true
    }

    /// Moves the floors that have been earned into line, and says when the next will be.
    pub fn pay_floors(&mut self, now: Time, gauge: &Gauge) -> Option<Time> {
        while let Some(id) = self.earning.pop_due(now) {
            self.line_up(now, id, gauge);
        }
        self.earning.next_time()
    }

    /// Notes that for `waited` the loan was what held bulk work back. Returns the wants to give up.
    pub fn review_bulk(&mut self, waited: Duration) -> Vec<(WantId, Rate)> {
        let mut hopeless = Vec::new();
        for (id, bulk) in &mut self.bulk {
            let waited = if self.borrowers.contains(*id) { waited } else { Duration::ZERO };
            let hunger = bulk.starvation.note(waited, std::mem::take(&mut bulk.asked_bytes));
            bulk.is_starved |= hunger != Hunger::Fed;
            if let (Hunger::Hopeless(rate), Some(hold)) = (hunger, self.holds.get(id)) {
                hopeless.extend(hold.wants.iter().map(|&want| (want, rate)));
            }
        }
        hopeless
    }

    /// What each hold with a floor needed of it in the last `period`, in the order of their ranks. One whose
    /// reader is waiting, or that has found no connection, needs all of it.
    pub fn take_needs(&mut self, period: Duration) -> Vec<Need> {
        let mut needs = Vec::new();
        for (&id, hold) in self.holds.iter_mut().filter(|(_, hold)| hold.terms.floor > Rate::ZERO) {
            let asked = Rate::of(std::mem::take(&mut hold.asked_bytes), period).min(hold.terms.floor);
            let is_hungry =
                self.funded.contains(id) || hold.wants.iter().any(|want| self.wants[want].is_hungry());
            needs.push(Need {
                rank: hold.terms.rank,
                needed: if is_hungry { hold.terms.floor } else { asked },
                asked,
            });
        }
        needs.sort_unstable();
        needs
    }

    pub fn set_cutoff(&mut self, now: Time, cutoff: Option<u64>, gauge: &Gauge) {
        if std::mem::replace(&mut self.cutoff, cutoff) != cutoff {
            self.holds
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.line_up(now, id, gauge));
        }
    }

    /// Puts a hold in the queues in which it belongs, and in no other.
    fn line_up(&mut self, now: Time, id: HoldId, gauge: &Gauge) {
        let next = |is_lent| self.next_of(id, is_lent, gauge).map(|want| &self.wants[&want]);
        let on_floor = next(false).map(|want| (want.deadline, want.end - want.asked));
        let on_loan = next(true).map(|want| want.deadline);
        let Some(hold) = self.holds.get_mut(&id) else { return };

        let earned = on_floor.and_then(|(_, left)| {
            let step = hold.terms.floor.bytes_in(hold.step).min(gauge.extent_bytes());
            hold.floor.time_of(now, step.min(left).max(1))
        });
        self.earning.set(id, earned.filter(|&time| time > now));
        let funded = on_floor.filter(|_| earned == Some(now)).map(|(deadline, _)| deadline);
        let waits = self.cutoff.is_some_and(|cutoff| hold.terms.rank >= cutoff);
        self.funded.set(id, funded.filter(|_| !waits));
        self.waiting.set(id, funded.filter(|_| waits).map(|_| Time::from_nanos(hold.terms.rank)));
        self.borrowers.set(id, on_loan);
        self.patient.set(id, on_loan.map(|_| hold.last_borrowed));
    }

    fn next_of(&self, id: HoldId, is_lent: bool, gauge: &Gauge) -> Option<WantId> {
        let hold = self.holds.get(&id).filter(|hold| hold.terms.borrows || !is_lent)?;
        let wants = hold.wants.iter().map(|id| (&self.wants[id], *id));
        wants
            .filter(|(want, _)| want.may_ask(hold.terms.floor, gauge) && !(is_lent && want.held_up > 0))
            .min_by_key(|(want, _)| want.deadline)
            .map(|(_, id)| id)
    }
}

/// Questions.
impl Wants {
    pub fn get(&self, id: WantId) -> Option<&Want> {
        self.wants.get(&id)
    }

    pub fn ids(&self) -> Vec<WantId> {
        self.wants.keys().copied().collect()
    }

    pub fn missing(&mut self, id: WantId, start: u64) -> Option<&mut Missing> {
        self.wants.get_mut(&id)?.missing.get_mut(&start)
    }

    pub fn reach(&self, id: WantId, gauge: &Gauge) -> Option<u64> {
        let want = self.get(id)?;
        Some(want.reach(self.holds.get(&want.hold)?.terms.floor, gauge))
    }

    /// Of all holds together.
    pub fn floors(&self) -> Rate {
        self.floors
    }

    pub fn has_holds(&self) -> bool {
        !self.holds.is_empty()
    }

    pub fn has_wants(&self) -> bool {
        !self.wants.is_empty()
    }

    pub fn has_bulk(&self) -> bool {
        !self.bulk.is_empty()
    }

    pub fn has_funded(&self) -> bool {
        self.funded.len() > 0
    }

    pub fn has_waiting(&self) -> bool {
        self.waiting.len() > 0
    }

    pub fn borrowers(&self) -> usize {
        self.borrowers.len()
    }

    pub fn starved(&self) -> u32 {
        self.bulk.values().filter(|bulk| bulk.is_starved).count() as u32
    }
}

/// The events of one want.
impl Want {
    pub fn note_taken(&mut self, offset: u64) {
        self.taken = offset.clamp(self.taken, self.rest().start);
    }

    pub fn extend_to(&mut self, end: u64, deadline: Time) {
        (self.end, self.deadline) = (self.end.max(end), self.deadline.max(deadline));
    }

    /// Says whether the extent at `start` was still missing.
    pub fn fill(&mut self, start: u64) -> bool {
        self.missing.remove(&start).is_some()
    }

    /// Ends the want before the extent at `start`, and says whether that was still missing.
    pub fn cut_at(&mut self, start: u64) -> bool {
        let is_missing = self.missing.contains_key(&start);
        if is_missing {
            self.missing.split_off(&start);
            (self.asked, self.end) = (start, start);
        }
        is_missing
    }

    fn advance(&mut self, now: Time, bytes: u64, floor: Rate, is_lent: bool) -> Range<u64> {
        let extent = self.asked..self.end.min(self.asked.saturating_add(bytes));
        self.missing.insert(extent.start, Missing { end: extent.end, deadline: self.deadline, tries: 0 });
        self.asked = extent.end;
        // A viewer who has paused or stalled goes on from now, and is not owed the time in between. Those who
        // are far ahead go to the back of the queue when they borrow, and keep their place otherwise.
        let next = self.deadline.max(now) + floor.time_for(extent.end - extent.start);
        if next < now + FAR_AHEAD || is_lent {
            self.deadline = next.min(now + FAR_AHEAD);
        }
        extent
    }
}
