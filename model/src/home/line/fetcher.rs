//! The state machine for the line to one source, which ties the other parts together.

use std::ops::Range;
use std::time::Duration;

use super::agenda::Agenda;
use super::asks::{Asks, Mark, Open};
use super::fade::Fade;
use super::gauge::Gauge;
use super::loan::Loan;
use super::pool::Pool;
use super::probes::{Activity, Probes};
use super::wants::{FAR_AHEAD, Wants};
use super::window::{TARGET, Window};
use super::{Arrival, Ask, AskId, Command, ConnectionId, Echo, HoldId, PoolLimits, Terms, Trouble, WantId};
use crate::{Rate, RoundTrip, Time};

/// On a fast network, a source that says nothing for this long has frozen. It is probed twice a second.
const SILENCE: Duration = Duration::from_secs(2);
/// A player starts with about this much in hand, so an extent that is due sooner is urgent.
const URGENT: Duration = Duration::from_secs(2);
/// The asks for one extent that are followed by another as soon as they are late. Later ones back off.
const EAGER_TRIES: Range<u32> = 1..3;
const SIDE_BY_SIDE: Duration = Duration::from_millis(2);
const BULK_REVIEW: Duration = Duration::from_millis(500);
/// Below this, the headers of an extent would be more than a twentieth of it.
const LEAST_LENT_BYTES: u64 = 2000;

/// What an ask is counted against.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Account {
    Floor,
    /// A floor that waits in a fade, and so must also fit in the window.
    WaitingFloor,
    Loan,
}

/// After any event, call [`Fetcher::poll`].
pub struct Fetcher {
    wants: Wants,
    asks: Asks,
    /// The extents to ask for again, by want and start, in the order of their deadlines.
    again: Agenda<(WantId, u64)>,
    pool: Pool,
    probes: Probes,
    gauge: Gauge,
    loan: Loan,
    window: Window,
    fade: Fade,
    /// Since when the source has owed a sign of life.
    last_heard: Time,
    last_bulk_review: Time,
    commands: Vec<Command>,
}

/// What readers do.
impl Fetcher {
    pub fn new(now: Time, limits: PoolLimits) -> Self {
        Self {
            wants: Wants::default(),
            asks: Asks::default(),
            again: Agenda::default(),
            pool: Pool::new(now, limits),
            probes: Probes::default(),
            gauge: Gauge::default(),
            loan: Loan::new(now),
            window: Window::new(now),
            fade: Fade::default(),
            last_heard: now,
            last_bulk_review: now,
            commands: Vec::new(),
        }
    }

    pub fn set_limits(&mut self, limits: PoolLimits) {
        self.pool.limits = limits;
    }

    pub fn open_hold(&mut self, now: Time, id: HoldId, terms: Terms) {
        self.wants.open_hold(now, id, terms);
        self.window.expect(terms.floor, &self.gauge);
        self.pool.forgive();
    }

    pub fn set_terms(&mut self, now: Time, id: HoldId, terms: Terms) {
        self.wants.set_terms(now, id, terms, &self.gauge);
    }

    /// Returns the wants that end with it.
    pub fn close_hold(&mut self, id: HoldId) -> Vec<WantId> {
        self.wants.close_hold(id)
    }

    /// `None` if the hold has been closed.
    pub fn open_want(&mut self, now: Time, hold: HoldId, range: Range<u64>) -> Option<WantId> {
        if !self.wants.has_wants() {
            self.last_heard = now;
        }
        self.wants.open(now, hold, range, &self.gauge)
    }

    /// Lets a want go on to `end`. Its reader has enough in hand for `lead`.
    pub fn extend_want(&mut self, now: Time, id: WantId, end: u64, lead: Duration) {
        self.wants.change(now, id, &self.gauge, |want| want.extend_to(end, now + lead.min(FAR_AHEAD)));
    }

    /// The reader has taken everything before `offset`.
    pub fn taken(&mut self, now: Time, id: WantId, offset: u64) {
        self.wants.change(now, id, &self.gauge, |want| want.note_taken(offset));
    }

    pub fn close_want(&mut self, now: Time, id: WantId) {
        self.wants.close(now, id, &self.gauge);
    }
}

/// What the line does.
impl Fetcher {
    pub fn connected(&mut self, now: Time, id: ConnectionId, round_trip: Duration) {
        self.gauge.note_handshake(now, round_trip);
        self.pool.note_dialled(id);
        self.last_heard = now;
        if self.pool.len() > 0 && self.probes.lacking(&self.gauge) > 0 {
            self.probes.add(id);
        } else {
            self.pool.add(now, id);
        }
    }

    /// The connection has broken, or could not be made.
    pub fn lost(&mut self, now: Time, id: ConnectionId) {
        for ask in self.asks.on(id) {
            if let Some(ask) = self.settle(now, ask, false) {
                self.ask_again(ask.want, ask.extent.start, ask.tries);
            }
        }
        self.pool.remove(now, id);
        self.probes.remove(id);
        if self.pool.len() == 0 && !self.pool.is_dialling() {
            self.fail_all(now, Trouble::Unreachable);
        }
    }

    /// The extent that an open ask is for.
    pub fn extent_of(&self, id: AskId) -> Option<(WantId, Range<u64>)> {
        self.asks.get(id).map(|ask| (ask.want, ask.extent.clone()))
    }

    /// `window_bytes` is what TCP would send at once on the connection when the source got the ask, if it says.
    pub fn arrived(&mut self, now: Time, id: AskId, window_bytes: Option<u64>) -> Arrival {
        self.last_heard = now;
        if let (Some(ask), Some(bytes)) = (self.asks.get(id), window_bytes) {
            self.pool.note_window(ask.connection, bytes, &self.gauge);
        }
        let Some(ask) = self.settle(now, id, true) else { return Arrival::Unwanted };
        self.gauge.note_bytes(now, ask.bytes());
        if ask.is_in_window {
            self.window.note_arrival(now, ask.bytes(), &self.gauge);
        }
        if !ask.is_held_up {
            self.asks.note_took(now - ask.sent);
        }

        let (bytes, is_fresh) =
            (ask.bytes(), self.wants.change(now, ask.want, &self.gauge, |want| want.fill(ask.extent.start)));
        let arrival = match is_fresh {
            Some(true) => Arrival::Fresh(ask.want, ask.extent),
            Some(false) => Arrival::Twice,
            None if ask.tries > 0 => Arrival::Twice,
            None => Arrival::Unwanted,
        };
        self.fade.note_arrival(bytes, arrival == Arrival::Twice);
        arrival
    }

    /// The source cannot give this extent. Returns the want that now ends before it, and where.
    pub fn refused(&mut self, now: Time, id: AskId) -> Option<(WantId, u64)> {
        self.last_heard = now;
        let Open { want, extent, .. } = self.settle(now, id, false)?;
        self.wants
            .change(now, want, &self.gauge, |want| want.cut_at(extent.start))?
            .then_some((want, extent.start))
    }

    /// The source has the ask, and is waiting for its disks or for the bytes themselves.
    pub fn held_up(&mut self, now: Time, id: AskId) {
        self.last_heard = now;
        let Some(ask) = self.asks.get(id) else { return };
        let freed = if ask.is_held_up { 0 } else { ask.bytes() };
        self.pool.note_answer(now, ask.connection, freed, None, &self.gauge);
        self.window.note_settled(if ask.is_in_window { freed } else { 0 });
        self.wants.change(now, ask.want, &self.gauge, |want| want.held_up += u32::from(freed > 0));
        self.asks.hold_up(now, id, &self.gauge);
    }

    pub fn echoed(&mut self, now: Time, id: ConnectionId, echo: Echo) {
        let Some(probed) = self.probes.answered(id) else { return };
        self.last_heard = now;
        self.gauge.note_echo(now, probed, echo, self.window.is_quiet() && !self.fade.has_arrears());
        self.loan.renew(now, echo.allowance, self.gauge.round_trip());
    }

    /// Takes an ask off every account.
    fn settle(&mut self, now: Time, id: AskId, has_arrived: bool) -> Option<Open> {
        let ask = self.asks.remove(id)?;
        let freed = if ask.is_held_up { 0 } else { ask.bytes() };
        let took = (has_arrived && !ask.is_held_up).then(|| now - ask.sent);
        self.pool.note_answer(now, ask.connection, freed, took, &self.gauge);
        self.window.note_settled(if ask.is_in_window { freed } else { 0 });
        if ask.is_held_up {
            self.wants.change(now, ask.want, &self.gauge, |want| want.held_up -= 1);
        }
        Some(ask)
    }
}

/// What is known.
impl Fetcher {
    pub fn round_trip(&self) -> RoundTrip {
        self.gauge.round_trip()
    }

    /// How long bytes wait in queues on their way here.
    pub fn queue(&self, now: Time) -> Option<Duration> {
        self.gauge.queue(now)
    }

    /// Whether more is wanted than the line carries. Between machines side by side, a delay shows only that one
    /// of them is busy.
    pub fn is_full(&self, now: Time) -> bool {
        // A queue that stays long although the window has yielded is a neighbour's, unless floors fall short.
        let is_ours =
            (self.queue(now) < Some(4 * TARGET) && !self.window.is_shut()) || self.fade.cutoff.is_some();
        self.gauge.shortest_trip() >= SIDE_BY_SIDE
            && self.queue(now) > Some(TARGET / 2)
            && is_ours
            && self.window.is_the_limit(now, &self.gauge)
    }

    pub fn connections(&self) -> usize {
        self.pool.len() + self.probes.len()
    }

    pub fn is_busy(&self) -> bool {
        self.wants.has_holds()
    }

    /// How far beyond its reader a want may ask.
    pub fn reach(&self, id: WantId) -> u64 {
        self.wants.reach(id, &self.gauge).unwrap_or(0)
    }
}

/// Deciding.
impl Fetcher {
    /// Returns what is to be done now, and when to poll again if nothing happens before.
    pub fn poll(&mut self, now: Time) -> (Vec<Command>, Option<Time>) {
        self.loan.review(now, self.wants.borrowers(), self.gauge.trip());
        let silence = self.check_silence(now);
        self.check_asks(now);
        self.check_fade(now);
        let bulk = self.check_bulk(now);

        self.wants.pay_floors(now, &self.gauge);
        let (is_short, loan) = self.ask_all(now);
        let floors = self.wants.pay_floors(now, &self.gauge);

        let probe = self.probe(now);
        let is_short = is_short || (self.is_busy() && self.pool.len() == 0);
        let is_resting = self.pool.limits.is_resting && !self.is_busy();
        let is_needed = is_short || (self.pool.len() > 0 && !is_resting);
        if !is_needed && !self.pool.is_dialling() {
            self.commands.extend(self.probes.remove_all().map(Command::HangUp));
        }
        let probers = if is_needed { self.probes.lacking(&self.gauge) } else { 0 };
        let dial =
            self.pool.tend(now, is_short, probers, self.wants.floors(), &self.gauge, &mut self.commands);

        let times = [silence, self.asks.next_mark(), bulk, floors, loan, probe, dial];
        (std::mem::take(&mut self.commands), times.into_iter().flatten().min())
    }

    fn check_silence(&mut self, now: Time) -> Option<Time> {
        // With no connection there is a dial, which has its own limit.
        if !self.wants.has_wants() || self.connections() == 0 {
            return None;
        }
        let limit = self.last_heard + self.round_trip().patience(SILENCE);
        if now >= limit {
            self.fail_all(now, Trouble::Silent);
        }
        (now < limit).then_some(limit)
    }

    fn check_asks(&mut self, now: Time) {
        while let Some((id, mark)) = self.asks.pass_mark(now, &self.gauge) {
            let Some(&Open { want, extent: Range { start, .. }, connection, tries, .. }) = self.asks.get(id)
            else {
                continue;
            };
            let soon = now + self.gauge.trip() + URGENT;
            let is_urgent = self.wants.missing(want, start).is_some_and(|missing| missing.deadline < soon);
            match mark {
                Mark::Late => {
                    self.pool.note_late(connection, &self.gauge);
                    if is_urgent && EAGER_TRIES.contains(&tries) {
                        self.ask_again(want, start, tries);
                    }
                }
                Mark::Lost => {
                    self.pool.note_late(connection, &self.gauge);
                    self.ask_again(want, start, tries);
                }
                Mark::Stuck => {
                    let heard = self.pool.last_heard(connection).unwrap_or_default();
                    if now - heard >= self.asks.stuck_after(&self.gauge) {
                        self.hang_up(now, connection);
                    }
                }
            }
        }
    }

    fn check_fade(&mut self, now: Time) {
        let Some(period) = self.fade.period_ended(now, &self.gauge) else { return };
        let is_pool_growing =
            self.pool.is_dialling() && self.queue(now).is_some_and(|queue| queue < TARGET / 2);
        self.fade.review(now, &self.wants.take_needs(period), is_pool_growing, &self.gauge);
        self.wants.set_cutoff(now, self.fade.cutoff, &self.gauge);
    }

    fn check_bulk(&mut self, now: Time) -> Option<Time> {
        if now - self.last_bulk_review >= BULK_REVIEW {
            self.last_bulk_review = now;
            // A line that is slow in itself is no reason to refuse anything.
            let is_loan_spent = self.loan.opens_at(now).is_none_or(|time| time > now);
            for (want, rate) in
                self.wants.review_bulk(if is_loan_spent { BULK_REVIEW } else { Duration::ZERO })
            {
                self.fail(now, want, Trouble::Starved(rate));
            }
        }
        self.wants.has_bulk().then_some(self.last_bulk_review + BULK_REVIEW)
    }

    /// Asks for all that may be asked for: first what is late, then on floors, then on the loan. Says whether
    /// it ran out of connections, and when the window or the loan will next allow more.
    fn ask_all(&mut self, now: Time) -> (bool, Option<Time>) {
        loop {
            let account = match self.next_account(now) {
                Ok(account) => account,
                Err(later) => return (false, later),
            };
            let Some((connection, most)) = self.pool.next_free(&self.gauge) else { return (true, None) };
            if let Some((want, start)) = self.again.first() {
                self.again.set((want, start), None);
                self.repeat(now, self.pool.widest_free().unwrap_or(connection), want, start);
                continue;
            }

            let in_window = (self.window.bytes() / 4).max(LEAST_LENT_BYTES).min(most);
            let next = match account {
                Account::Floor => self.wants.ask_on_floor(now, most, &self.gauge),
                Account::WaitingFloor => self.wants.ask_on_floor(now, in_window, &self.gauge),
                Account::Loan => {
                    let bytes = self.loan.step_bytes().max(LEAST_LENT_BYTES).min(in_window);
                    self.wants.ask_on_loan(now, bytes, &self.gauge)
                }
            };
            if let Some((want, extent)) = next {
                self.send(now, connection, want, extent, account, 0);
            }
        }
    }

    /// On what the next ask may be made now, or else when to look again.
    fn next_account(&mut self, now: Time) -> Result<Account, Option<Time>> {
        let reached =
            |time: Option<Time>| if time.is_some_and(|time| time <= now) { Ok(()) } else { Err(time) };
        if self.fade.is_swamped(|| self.pool.asked_bytes(), &self.gauge) {
            return Err(None);
        }
        if self.again.len() > 0 || self.wants.has_funded() {
            return Ok(Account::Floor);
        }
        if self.wants.has_waiting() {
            return reached(self.window.opens_at(now)).map(|()| Account::WaitingFloor);
        }
        if self.wants.borrowers() == 0 {
            return Err(None);
        }
        reached(self.loan.opens_at(now))?;
        reached(self.window.opens_at(now)).map(|()| Account::Loan)
    }

    /// Queues an extent to be asked for again, unless that has been done since it had `tries`.
    fn ask_again(&mut self, want: WantId, start: u64, tries: u32) {
        if let Some(missing) = self.wants.missing(want, start).filter(|missing| missing.tries == tries) {
            missing.tries += 1;
            self.again.set((want, start), Some(missing.deadline));
        }
    }

    /// A second ask waits for nothing, but it is paid for: from the loan if there is one, or else the floor.
    fn repeat(&mut self, now: Time, connection: ConnectionId, want: WantId, start: u64) {
        let Some(hold) = self.wants.get(want).map(|want| want.hold) else { return };
        let Some((end, tries)) = self.wants.missing(want, start).map(|missing| (missing.end, missing.tries))
        else {
            return;
        };
        let has_loan = self.loan.rate() > Rate::ZERO
            && self.loan.opens_at(now).is_some_and(|time| time - now < BULK_REVIEW);
        let is_lent = has_loan || !self.wants.charge_floor(now, hold, end - start, &self.gauge);
        self.send(
            now,
            connection,
            want,
            start..end,
            if is_lent { Account::Loan } else { Account::Floor },
            tries,
        );
    }

    fn send(
        &mut self,
        now: Time,
        connection: ConnectionId,
        want: WantId,
        extent: Range<u64>,
        account: Account,
        tries: u32,
    ) {
        let Some((hold, rest)) = self.wants.get(want).map(|want| (want.hold, want.rest())) else { return };
        let open = Open {
            want,
            extent: extent.clone(),
            connection,
            is_in_window: account != Account::Floor,
            tries,
            sent: now,
            is_held_up: false,
            next_mark: Mark::Late,
        };
        self.pool.note_asked(now, connection, open.bytes(), &self.gauge);
        let is_lent = account == Account::Loan;
        if is_lent {
            self.loan.spend(open.bytes());
        }
        if open.is_in_window {
            self.window.note_asked(now, open.bytes(), &self.gauge);
        }
        let id = self.asks.add(open, &self.gauge);
        self.commands.push(Command::Ask(connection, Ask { id, hold, want, extent, rest, is_lent }));
    }

    fn probe(&mut self, now: Time) -> Option<Time> {
        let stuck_after = self.asks.stuck_after(&self.gauge);
        while let Some((_, id)) = self.probes.oldest().filter(|&(sent, _)| now - sent >= stuck_after) {
            self.hang_up(now, id);
        }
        let activity = match (self.loan.appetite(0).streams, self.wants.has_wants()) {
            (1.., _) => Activity::Borrowing,
            (0, true) if self.fade.cutoff.is_some() => Activity::Borrowing,
            (0, true) => Activity::Reading,
            (0, false) => Activity::Idle,
        };
        let next = loop {
            match self.probes.next(now, activity, &self.gauge) {
                Ok(id) => self.commands.push(Command::Probe(id, self.loan.appetite(self.wants.starved()))),
                Err(next) => break next,
            }
        };
        next.into_iter().chain(self.probes.oldest().map(|(sent, _)| sent + stuck_after)).min()
    }

    fn hang_up(&mut self, now: Time, id: ConnectionId) {
        self.commands.push(Command::HangUp(id));
        self.lost(now, id);
    }

    fn fail_all(&mut self, now: Time, trouble: Trouble) {
        self.wants.ids().into_iter().for_each(|want| self.fail(now, want, trouble));
    }

    fn fail(&mut self, now: Time, want: WantId, trouble: Trouble) {
        self.close_want(now, want);
        self.commands.push(Command::Fail(want, trouble));
    }
}
