//! The node's own bandwidth and uplink: it alone grants them, and here its own viewers are paced.
//! Other nodes pace themselves, within what they are allowed here.
//!
//! This is the model's [`Pacer`] with a real clock and one task to wake those who wait.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use matinee_model::budget::{Ask, Budget, Priority};
use matinee_model::pacing::{Appetite, FlowId, FlowSpec, Hunger, MIN_BULK_RATE, Pacer, Starvation};
use matinee_model::stripe::Class;
use matinee_model::{Limit, MemberName, Rate, Refusal, RoundTrip, Time};
use matinee_proto::{internal, v1};
use matinee_store::Pace;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{Instant, timeout, timeout_at};

use crate::counters::METRICS;

/// How long a loan is good for. The leader renews it four times a second.
const LOAN_LIFE: Duration = Duration::from_secs(1);
/// A renewal that is lost on the way comes this many round trips late.
const LOAN_TRIPS: u32 = 2;
/// How often a waiting bulk transfer takes stock.
const HUNGER_CHECK: Duration = Duration::from_millis(500);
/// Keeps the next bandwidth that is freed for bulk work that has been starved.
const STARVED: Ask = Ask { asker: 0, priority: Priority::StarvedBulk, rate: MIN_BULK_RATE };

pub struct Throttle {
    name: MemberName,
    origin: Instant,
    state: Mutex<State>,
    changed: Notify,
    /// A lane has begun to want a loan.
    pub hungry: Notify,
    sent_bytes: AtomicU64,
}

struct State {
    pacer: Pacer<oneshot::Sender<u64>>,
    bandwidth: Budget,
    uplink: Budget,
}

impl State {
    /// Those that a flow is charged to.
    fn budgets(&mut self, crosses_link: bool) -> impl Iterator<Item = (&mut Budget, Limit)> {
        let uplink = crosses_link.then_some((&mut self.uplink, Limit::Uplink));
        [(&mut self.bandwidth, Limit::Bandwidth)].into_iter().chain(uplink)
    }
}

/// A stream's right to send. What it reserved is given back when it is dropped.
pub struct Flow {
    throttle: Arc<Throttle>,
    id: FlowId,
    floor: Mutex<Rate>,
    reserved: Mutex<Rate>,
    crosses_link: bool,
    /// Kept for bulk work only.
    starvation: Option<Mutex<Starvation>>,
}

impl Throttle {
    pub fn start(name: MemberName, bandwidth: watch::Receiver<Rate>, uplink: Rate) -> Arc<Self> {
        let state = State {
            pacer: Pacer::new(Time::ORIGIN, *bandwidth.borrow()),
            bandwidth: Budget::new(*bandwidth.borrow()),
            uplink: Budget::new(uplink),
        };
        let (changed, hungry, sent_bytes) = Default::default();
        let throttle =
            Arc::new(Self { name, origin: Instant::now(), state: state.into(), changed, hungry, sent_bytes });
        tokio::spawn(throttle.clone().release_waiters());
        tokio::spawn(throttle.clone().follow(bandwidth));
        throttle
    }

    /// Grants `ask`, for bytes that go to the node `lane` or stay here.
    pub fn reserve(
        self: &Arc<Self>,
        ask: Ask,
        borrows: bool,
        lane: Option<MemberName>,
    ) -> Result<Flow, Refusal> {
        let mut state = self.state.lock();
        self.check(&mut state, ask, lane.is_some())?;
        state.budgets(lane.is_some()).for_each(|(budget, _)| budget.reserve(ask.rate));
        Ok(self.open(&mut state, FlowSpec { floor: ask.rate, borrows, lane }, ask.rate))
    }

    /// Says whether `ask` fits. If not, it leaves a claim.
    fn check(&self, state: &mut State, ask: Ask, crosses_link: bool) -> Result<(), Refusal> {
        let now = self.now();
        let verdict = state
            .budgets(crosses_link)
            .try_for_each(|(budget, limit)| budget.check(ask, now, limit, Some(&self.name)));
        for (budget, _) in state.budgets(crosses_link) {
            if verdict.is_ok() { budget.withdraw(ask, now) } else { budget.claim(ask, now) }
        }
        verdict
    }

    /// A flow on lent capacity alone.
    pub fn bulk(self: &Arc<Self>, lane: Option<MemberName>) -> Flow {
        self.open(&mut self.state.lock(), FlowSpec { floor: Rate::ZERO, borrows: true, lane }, Rate::ZERO)
    }

    /// A flow that reserves nothing until it is [resized](Flow::resize), for bytes that may come from another node.
    pub fn unreserved(self: &Arc<Self>, floor: Rate, borrows: bool) -> Flow {
        self.open(&mut self.state.lock(), FlowSpec { floor, borrows, lane: None }, Rate::ZERO)
    }

    /// The bandwidth that a new viewer could have.
    pub fn spare(&self) -> Rate {
        self.state.lock().bandwidth.spare_for(Priority::New, self.now())
    }

    /// The bandwidth and the uplink, as they are granted here.
    pub fn budgets(&self) -> (v1::Budget, v1::Budget) {
        let state = self.state.lock();
        ((&state.bandwidth).into(), (&state.uplink).into())
    }

    pub fn set_uplink(&self, rate: Rate) {
        self.state.lock().uplink.set_capacity(rate);
    }

    /// Whether video is going to another node, or is waiting to.
    pub fn is_sending(&self) -> bool {
        self.sent_bytes.load(Ordering::Relaxed) > 0 || self.state.lock().pacer.appetites().next().is_some()
    }

    pub fn end_loans(&self) {
        self.set_loans(internal::Loans::default(), RoundTrip::default());
    }

    /// Takes the loans of a leader that is `round_trip` away.
    pub fn set_loans(&self, loans: internal::Loans, round_trip: RoundTrip) {
        let rates = loans.rates_bps.iter().filter_map(|(name, &rate)| Some((name.parse().ok()?, Rate(rate))));
        let (rates, now): (BTreeMap<_, _>, _) = (rates.collect(), self.now());
        let default = if loans.unmetered { Rate::UNLIMITED } else { Rate::ZERO };
        self.state.lock().pacer.set_loans(
            now,
            now + round_trip.allow(LOAN_LIFE, LOAN_TRIPS),
            default,
            &rates,
        );
        self.changed.notify_one();
    }

    pub fn appetites(&self) -> Vec<internal::pulse::Appetite> {
        let state = self.state.lock();
        let appetites = state.pacer.appetites().map(|(home, appetite)| internal::pulse::Appetite {
            home: home.to_string(),
            streams: appetite.streams,
            ceiling_bps: appetite.ceiling.0,
            starved: appetite.starved,
        });
        appetites.collect()
    }

    /// What a home that asks for its bytes may borrow, and whether this node has nothing to spare.
    pub fn allow(&self, home: &MemberName, appetite: Appetite) -> (Rate, bool) {
        let (mut state, now) = (self.state.lock(), self.now());
        let allowance = state.pacer.allow(now, home, appetite);
        if appetite.starved > 0 {
            state.bandwidth.claim(STARVED, now);
        }
        if appetite.streams > 0 && allowance == Rate::ZERO {
            self.changed.notify_one();
        }
        (allowance, state.bandwidth.spare() < MIN_BULK_RATE)
    }

    /// Counts an extent that has gone to such a home.
    pub fn note_fetched(&self, home: &MemberName, bytes: u64, is_lent: bool) {
        if is_lent {
            self.state.lock().pacer.charge(self.now(), home, bytes);
        }
        self.note_sent(bytes);
    }

    fn note_sent(&self, bytes: u64) {
        self.sent_bytes.fetch_add(bytes, Ordering::Relaxed);
        METRICS.link_bytes.inc_by(bytes);
    }

    /// Ends a period of measurement, and returns the bytes that were sent to other nodes in it.
    pub fn end_period(&self) -> u64 {
        self.state.lock().pacer.end_period(self.now());
        self.sent_bytes.swap(0, Ordering::Relaxed)
    }

    pub fn now(&self) -> Time {
        Time::ORIGIN + self.origin.elapsed()
    }

    fn open(self: &Arc<Self>, state: &mut State, spec: FlowSpec, reserved: Rate) -> Flow {
        let (crosses_link, starvation) =
            (spec.lane.is_some(), (spec.floor == Rate::ZERO).then(Mutex::default));
        state.pacer.set_spare(self.now(), state.bandwidth.spare());
        Flow {
            throttle: self.clone(),
            floor: spec.floor.into(),
            id: state.pacer.open(self.now(), spec),
            reserved: reserved.into(),
            crosses_link,
            starvation,
        }
    }

    /// A node that has lost a disk admits only what it can still serve.
    async fn follow(self: Arc<Self>, mut bandwidth: watch::Receiver<Rate>) {
        while bandwidth.changed().await.is_ok() {
            let state = &mut *self.state.lock();
            state.bandwidth.set_capacity(*bandwidth.borrow_and_update());
            state.pacer.set_spare(self.now(), state.bandwidth.spare());
            self.changed.notify_one();
        }
    }

    async fn release_waiters(self: Arc<Self>) {
        let mut hungry_lanes = 0;
        loop {
            let (next, lanes) = {
                let pacer = &mut self.state.lock().pacer;
                (
                    pacer.poll(self.now(), |waiter, bytes| waiter.send(bytes).unwrap_or_default()),
                    pacer.appetites().count(),
                )
            };
            if std::mem::replace(&mut hungry_lanes, lanes) < lanes {
                self.hungry.notify_one();
            }
            match next {
                Some(next) => timeout_at(self.origin + (next - Time::ORIGIN), self.changed.notified())
                    .await
                    .unwrap_or_default(),
                None => self.changed.notified().await,
            }
        }
    }
}

impl Flow {
    /// How pressing its reads are.
    pub fn pace(&self) -> Pace {
        match *self.floor.lock() {
            Rate::ZERO => Pace::Idle(Class::Bulk),
            floor => Pace::Stream(floor),
        }
    }

    /// Changes its pace, and not what it reserves. Bulk work stays as it is.
    pub fn set_floor(&self, floor: Rate) {
        if self.starvation.is_none() && std::mem::replace(&mut *self.floor.lock(), floor) != floor {
            self.throttle.state.lock().pacer.set_floor(self.throttle.now(), self.id, floor);
            self.throttle.changed.notify_one();
        }
    }

    pub fn reserved(&self) -> Rate {
        *self.reserved.lock()
    }

    pub fn is_paid_ahead(&self) -> bool {
        self.throttle.state.lock().pacer.is_paid_ahead(self.throttle.now(), self.id)
    }

    /// Waits until some of `wanted` bytes may be sent, and says how many. Only bulk work is ever refused.
    pub async fn take(&self, wanted: usize) -> Result<usize, Refusal> {
        let throttle = &self.throttle;
        let taken = {
            let (pacer, now) = (&mut throttle.state.lock().pacer, throttle.now());
            pacer.try_take(now, self.id, wanted as u64).ok_or_else(|| {
                let (waiter, released) = oneshot::channel();
                pacer.wait(now, self.id, wanted as u64, waiter);
                throttle.changed.notify_one();
                released
            })
        };
        let bytes = match (taken, &self.starvation) {
            (Ok(bytes), None) => bytes,
            (Ok(bytes), Some(starvation)) => self.note(starvation, Duration::ZERO, bytes)?,
            (Err(released), None) => released.await.unwrap_or_default(),
            (Err(mut released), Some(starvation)) => loop {
                let began = Instant::now();
                let bytes = timeout(HUNGER_CHECK, &mut released).await.map(Result::unwrap_or_default);
                self.note(starvation, began.elapsed(), *bytes.as_ref().unwrap_or(&0))?;
                if let Ok(bytes) = bytes {
                    break bytes;
                }
            },
        };

        if self.crosses_link {
            throttle.note_sent(bytes);
        }
        Ok(bytes as usize)
    }

    /// Gives back what it reserved, without waiting to be dropped.
    pub fn give_back(&self) {
        self.replace_reservation(&mut self.throttle.state.lock(), Rate::ZERO);
    }

    /// Reserves `rate` from now on, if that is less or there is room for the difference. Its pace stays as it is.
    pub fn resize(&self, asker: u64, priority: Priority, rate: Rate) -> Result<(), Refusal> {
        let (throttle, state) = (&self.throttle, &mut *self.throttle.state.lock());
        let more = Ask { asker, priority, rate: rate.less(*self.reserved.lock()) };
        if more.rate > Rate::ZERO {
            throttle.check(state, more, self.crosses_link)?;
        }
        self.replace_reservation(state, rate);
        Ok(())
    }

    fn replace_reservation(&self, state: &mut State, rate: Rate) {
        let before = std::mem::replace(&mut *self.reserved.lock(), rate);
        for (budget, _) in state.budgets(self.crosses_link) {
            budget.release(before);
            budget.reserve(rate);
        }
        state.pacer.set_spare(self.throttle.now(), state.bandwidth.spare());
        self.throttle.changed.notify_one();
    }

    fn note(&self, starvation: &Mutex<Starvation>, waited: Duration, bytes: u64) -> Result<u64, Refusal> {
        let hunger = starvation.lock().note(waited, bytes);
        if hunger == Hunger::Fed {
            return Ok(bytes);
        }

        let (mut state, now) = (self.throttle.state.lock(), self.throttle.now());
        let link_is_short = self.crosses_link && state.bandwidth.spare() >= MIN_BULK_RATE;
        if let Hunger::Hopeless(Rate(spare)) = hunger {
            let (limit, node) = if link_is_short {
                (Limit::Link, None)
            } else {
                (Limit::Bandwidth, Some(self.throttle.name.clone()))
            };
            return Err(Refusal { limit, node, needed: MIN_BULK_RATE.0, spare });
        }
        state.pacer.mark_starved(self.id);
        state.bandwidth.claim(STARVED, now);
        Ok(bytes)
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        self.throttle.state.lock().pacer.close(self.id);
        self.give_back();
    }
}
