//! All that is outside the processes: the clock, chance, the lines, the catalog, and the record of the run.

mod dice;
mod events;
mod library;
mod messages;
mod network;
mod record;

use std::time::Duration;

use jiff::Timestamp;
use matinee_model::cluster::{NodeId, Settings};
use matinee_model::{MemberName, Time};

pub use self::dice::Dice;
pub use self::events::{Event, Events, NodeEvent, Process, SessionId, ViewerId};
pub use self::library::{Library, Shape, Title, fingerprint, name_at};
pub use self::messages::{Call, Fetch, Order, Reply, Report};
pub use self::network::{Fade, Network, Site};
pub use self::record::{Counts, Named, TraceLine, Violation};

/// How often a home reviews and reports, and the leader lends.
pub const BEAT: Duration = Duration::from_millis(250);
/// 200 s before the end of a year.
const START: Timestamp = Timestamp::constant(1_893_456_000 - 200, 0);

/// Adds a line to the trace. Its text is made only if a trace is kept.
macro_rules! note {
    ($world:expr, $node:expr, $($text:tt)*) => {
        if $world.trace.is_some() {
            let text = format!($($text)*);
            $world.note($node, text);
        }
    };
}
pub(crate) use note;

pub struct World {
    pub now: Time,
    pub dice: Dice,
    pub events: Events,
    pub network: Network,
    pub names: Vec<MemberName>,
    /// These two are the catalog, which outlives any leader.
    pub library: Library,
    pub settings: Settings,
    /// The faults are over, and viewers leave once they have been seen to play.
    pub is_ending: bool,
    pub counts: Counts,
    pub trace: Option<Vec<TraceLine>>,
    pub violation: Option<Violation>,
    last_id: u64,
}

impl World {
    pub fn new(dice: Dice, network: Network, library: Library, settings: Settings, is_traced: bool) -> Self {
        let names = (0..network.hub().0).filter_map(|node| format!("n{node}").parse().ok()).collect();
        Self {
            now: Time::ORIGIN,
            dice,
            events: Events::default(),
            network,
            names,
            library,
            settings,
            is_ending: false,
            counts: Counts::default(),
            trace: is_traced.then(Vec::new),
            violation: None,
            last_id: 0,
        }
    }

    /// A run begins shortly before midnight, so that a day's quota is renewed in it.
    pub fn date(&self) -> Timestamp {
        START + (self.now - Time::ORIGIN)
    }

    /// A number that nothing else in the run has.
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn after(&mut self, span: Duration, event: Event) {
        self.events.add(self.now + span, event);
    }

    /// When a message that is sent now arrives.
    pub fn message(&mut self, from: NodeId, to: NodeId) -> Time {
        self.network.message(self.now, &mut self.dice, from, to)
    }

    pub fn count(&mut self, act: &'static str) {
        *self.counts.acts.entry(act).or_default() += 1;
    }

    pub fn note(&mut self, node: impl Into<Option<NodeId>>, text: String) {
        if let Some(trace) = &mut self.trace {
            trace.push(TraceLine { time: self.now, node: node.into(), text });
        }
    }

    /// Ends the run.
    pub fn fail(&mut self, check: &'static str, node: impl Into<Option<NodeId>>, text: String) {
        let line = TraceLine { time: self.now, node: node.into(), text };
        self.violation.get_or_insert(Violation { check, line });
    }
}
