//! The lines on which this node fetches video: one pool of connections to each source. Everything else
//! goes on one connection to each of the [`Peers`].
//!
//! The model's [`Fetcher`](matinee_model::home::line::Fetcher) decides everything. This gives it sockets and a clock.

mod fetch;
pub mod frames;
mod line;
mod peers;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::home::line::{Capacity, PoolLimits};
use matinee_model::{MemberName, Rate, RoundTrip, Time};
use parking_lot::Mutex;
use tokio::time::Instant;

pub use self::fetch::{Fetch, Hold};
pub use self::line::Line;
pub use self::peers::{Callee, Peers};

pub struct Lines {
    site: Arc<Site>,
    state: Mutex<State>,
}

/// What all of a node's lines share.
struct Site {
    name: MemberName,
    peers: Arc<Peers>,
    origin: Instant,
    capacity: Mutex<Capacity>,
}

struct State {
    lines: BTreeMap<MemberName, Arc<Line>>,
    /// The sources to which connections are kept ready.
    warm: Vec<MemberName>,
    link: Rate,
    is_resting: bool,
}

/// What has been measured of one line.
pub struct Measures {
    pub source: MemberName,
    pub round_trip: RoundTrip,
    pub queue: Option<Duration>,
    pub connections: usize,
}

impl Site {
    fn now(&self) -> Time {
        Time::ORIGIN + self.origin.elapsed()
    }
}

impl Lines {
    pub fn new(name: MemberName, peers: Arc<Peers>) -> Self {
        Self {
            site: Arc::new(Site { name, peers, origin: Instant::now(), capacity: Mutex::default() }),
            state: Mutex::new(State {
                lines: BTreeMap::new(),
                warm: Vec::new(),
                link: Rate::UNLIMITED,
                is_resting: false,
            }),
        }
    }

    pub fn to(&self, source: &MemberName) -> Arc<Line> {
        let mut state = self.state.lock();
        let limits = PoolLimits::new(None, 1, state.link);
        let start = || Line::start(self.site.clone(), source.clone(), limits);
        state.lines.entry(source.clone()).or_insert_with(start).clone()
    }

    /// Keeps connections ready to `sources`, as many as could be of use at the rate of `link`.
    pub fn keep_warm(&self, sources: Vec<MemberName>, link: Rate) {
        sources.iter().for_each(|source| drop(self.to(source)));
        let mut state = self.state.lock();
        (state.warm, state.link, state.is_resting) = (sources, link, false);
        drop(state);
        self.share_connections();
    }

    /// Keeps only a few connections, and sends nothing on them, until they are next [kept warm](Self::keep_warm).
    pub fn rest(&self) {
        self.state.lock().is_resting = true;
        self.share_connections();
    }

    pub fn is_busy(&self) -> bool {
        self.state.lock().lines.values().any(|line| line.is_busy())
    }

    /// Divides the node's connections among the lines that are now in use.
    pub fn share_connections(&self) {
        let state = self.state.lock();
        let busy = state.lines.values().filter(|line| line.is_busy()).count();
        for (source, line) in &state.lines {
            let warm = state.warm.contains(source).then_some(state.warm.len());
            let limits = PoolLimits::new(warm, busy, state.link);
            line.set_limits(if state.is_resting && !line.is_busy() { limits.resting() } else { limits });
        }
    }

    /// Of the lines that have a connection.
    pub fn measures(&self) -> Vec<Measures> {
        let state = self.state.lock();
        state.lines.values().map(|line| line.measures()).filter(|line| line.connections > 0).collect()
    }

    /// The median over the other nodes. For a site at the end of a long line, that is its line's.
    pub fn round_trip(&self) -> Option<RoundTrip> {
        let mut trips: Vec<_> = self.measures().into_iter().map(|line| line.round_trip).collect();
        trips.sort_by_key(RoundTrip::median);
        trips.get(trips.len().saturating_sub(1) / 2).copied()
    }

    /// What the floors leave of the line from `source`, as far as that has been measured.
    pub fn spare(&self, source: &MemberName) -> Rate {
        self.site.capacity.lock().spare(self.site.now(), source)
    }

    /// What the site's line brings in when it is full, once it has been.
    pub fn capacity(&self) -> Option<Rate> {
        self.site.capacity.lock().measured()
    }
}
