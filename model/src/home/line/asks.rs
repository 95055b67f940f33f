//! The asks that have not been answered, and when each is asked again.
//!
//! TCP makes good a lost packet by itself in one more round trip, and a second ask would be no quicker. It takes
//! many if the packet is lost again. So an ask passes three marks.
//!
//! 1. *Late.* Its connection takes no more. If it is itself a second ask that a viewer needs soon, a third is made.
//! 2. *Lost.* TCP's first repair should have come. It is asked again.
//! 3. *Stuck.* If nothing else has come on its connection either, that is hung up.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::agenda::Agenda;
use super::gauge::Gauge;
use super::window::TARGET;
use super::{AskId, ConnectionId, WantId};
use crate::Time;

/// For the source's own work and the noise of both machines.
const MARGIN: Duration = Duration::from_millis(200);
/// A source repeats within this that an ask is held up.
const REMINDER: Duration = Duration::from_secs(1);
const STUCK: Duration = Duration::from_secs(4);
const RECENT: usize = 8;

#[derive(Default)]
pub struct Asks {
    open: BTreeMap<AskId, Open>,
    marks: Agenda<AskId>,
    last_id: u64,
    /// How long the last extents took. When all are slow, none is late.
    recent: VecDeque<Duration>,
}

pub struct Open {
    pub want: WantId,
    pub extent: Range<u64>,
    pub connection: ConnectionId,
    pub is_in_window: bool,
    /// How often its extent had been asked for before.
    pub tries: u32,
    pub sent: Time,
    /// It waits at the source, and so takes no room on the line.
    pub is_held_up: bool,
    pub next_mark: Mark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Late,
    Lost,
    Stuck,
}

impl Open {
    pub fn bytes(&self) -> u64 {
        self.extent.end - self.extent.start
    }
}

impl Asks {
    pub fn add(&mut self, ask: Open, gauge: &Gauge) -> AskId {
        self.last_id += 1;
        let id = AskId(self.last_id);
        self.marks.set(id, Some(ask.sent + self.time_to(&ask, gauge)));
        self.open.insert(id, ask);
        id
    }

    pub fn get(&self, id: AskId) -> Option<&Open> {
        self.open.get(&id)
    }

    pub fn remove(&mut self, id: AskId) -> Option<Open> {
        self.marks.set(id, None);
        self.open.remove(&id)
    }

    pub fn on(&self, connection: ConnectionId) -> Vec<AskId> {
        self.open.iter().filter(|(_, ask)| ask.connection == connection).map(|(&id, _)| id).collect()
    }

    pub fn note_took(&mut self, took: Duration) {
        self.recent.push_front(took);
        self.recent.truncate(RECENT);
    }

    /// Starts its marks afresh from the source's next reminder.
    pub fn hold_up(&mut self, now: Time, id: AskId, gauge: &Gauge) {
        let Some(mut ask) = self.open.remove(&id) else { return };
        (ask.is_held_up, ask.sent, ask.next_mark) = (true, now + REMINDER, Mark::Lost);
        self.marks.set(id, Some(ask.sent + self.time_to(&ask, gauge)));
        self.open.insert(id, ask);
    }

    pub fn next_mark(&self) -> Option<Time> {
        self.marks.next_time()
    }

    /// The next ask that has reached a mark.
    pub fn pass_mark(&mut self, now: Time, gauge: &Gauge) -> Option<(AskId, Mark)> {
        loop {
            let id = self.marks.pop_due(now)?;
            let ask = self.open.get(&id)?;
            // The line may have become slower since the mark was set.
            let (due, mark) = (ask.sent + self.time_to(ask, gauge), ask.next_mark);
            if due > now {
                self.marks.set(id, Some(due));
                continue;
            }
            self.marks.set(id, Some(if mark == Mark::Stuck { now + MARGIN } else { now }));
            self.open.get_mut(&id)?.next_mark = if mark == Mark::Late { Mark::Lost } else { Mark::Stuck };
            return Some((id, mark));
        }
    }

    /// How long a connection may owe an answer and say nothing.
    pub fn stuck_after(&self, gauge: &Gauge) -> Duration {
        gauge.round_trip().allow(STUCK, 10).max(4 * self.usual(gauge))
    }

    /// How long an extent takes without bad luck. Behind a long queue losses are not luck, and asking again
    /// would add to them, so there it is the slowest that has lately come.
    fn usual(&self, gauge: &Gauge) -> Duration {
        let (recent, is_congested) =
            (self.recent.iter().copied(), gauge.trip() > gauge.shortest_trip() * 5 / 4 + TARGET);
        if is_congested { recent.max() } else { recent.min() }.unwrap_or_default().max(gauge.trip())
    }

    fn time_to(&self, ask: &Open, gauge: &Gauge) -> Duration {
        match ask.next_mark {
            Mark::Late => self.usual(gauge) * 5 / 4 + MARGIN,
            Mark::Lost => {
                let repair = (gauge.trip() * 4 / 3).max(self.usual(gauge) / 2);
                (self.usual(gauge) + repair + MARGIN) * (1 << ask.tries.min(3))
            }
            Mark::Stuck => self.stuck_after(gauge),
        }
    }
}
