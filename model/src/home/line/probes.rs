//! When to send the probes that measure a line and renew its loan.
//!
//! They have connections of their own, with no video to wait behind, and each carries one at a time, so that
//! a lost packet spoils one sample.

use std::collections::BTreeMap;
use std::time::Duration;

use super::ConnectionId;
use super::gauge::{EXTENT_BYTES, Gauge};
use crate::Time;

/// The time between probes while borrowing: at least and at most.
const BORROWING: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(250));
const READING: Duration = Duration::from_millis(500);
const IDLE: Duration = Duration::from_secs(15);
const MAX_PROBERS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Idle,
    Reading,
    Borrowing,
}

#[derive(Default)]
pub struct Probes {
    /// When the probe that each is waiting on was sent.
    probers: BTreeMap<ConnectionId, Option<Time>>,
    last_sent: Option<Time>,
    borrowing_since: Option<Time>,
    /// The source was last told of an appetite, and should hear when that ends.
    has_told_appetite: bool,
}

impl Probes {
    pub fn len(&self) -> usize {
        self.probers.len()
    }

    /// How many more connections it takes to have a sample every tenth of a second.
    pub fn lacking(&self, gauge: &Gauge) -> usize {
        let millis = gauge.shortest_trip().as_millis() as usize;
        (1 + usize::from(millis >= 5) + millis / 100).min(MAX_PROBERS).saturating_sub(self.len())
    }

    pub fn add(&mut self, id: ConnectionId) {
        self.probers.insert(id, None);
    }

    pub fn remove(&mut self, id: ConnectionId) {
        self.probers.remove(&id);
    }

    pub fn remove_all(&mut self) -> impl Iterator<Item = ConnectionId> + use<> {
        std::mem::take(&mut self.probers).into_keys()
    }

    /// When the probe that `id` has answered was sent.
    pub fn answered(&mut self, id: ConnectionId) -> Option<Time> {
        self.probers.get_mut(&id)?.take()
    }

    /// The probe that has waited longest for its echo.
    pub fn oldest(&self) -> Option<(Time, ConnectionId)> {
        self.probers.iter().filter_map(|(&id, &sent)| Some((sent?, id))).min()
    }

    /// The connection on which to probe now, or else when to look again.
    pub fn next(
        &mut self,
        now: Time,
        activity: Activity,
        gauge: &Gauge,
    ) -> Result<ConnectionId, Option<Time>> {
        let is_borrowing = activity == Activity::Borrowing;
        self.borrowing_since = is_borrowing.then(|| self.borrowing_since.unwrap_or(now));
        let pause = self.pause(now, activity, gauge);

        let (&id, sent) = self.probers.iter_mut().find(|(_, sent)| sent.is_none()).ok_or(None)?;
        if let Some(due) = self.last_sent.map(|last| last + pause).filter(|&due| due > now) {
            return Err(Some(due));
        }
        (*sent, self.last_sent, self.has_told_appetite) = (Some(now), Some(now), is_borrowing);
        Ok(id)
    }

    fn pause(&self, now: Time, activity: Activity, gauge: &Gauge) -> Duration {
        match self.borrowing_since {
            Some(_) if !self.has_told_appetite => Duration::ZERO,
            Some(since) => {
                // Probes stay a small share of a thin line. On a near one, the first loan is not kept waiting.
                let thrifty = gauge.rate().time_for(2 * EXTENT_BYTES).clamp(BORROWING.0, BORROWING.1);
                let eager = (self.last_sent.unwrap_or(now) - since).max(Duration::from_millis(2));
                thrifty.min(eager).max(gauge.trip() / self.len().max(1) as u32)
            }
            None if self.has_told_appetite => BORROWING.0,
            None if activity == Activity::Reading => READING,
            None => IDLE,
        }
    }
}
