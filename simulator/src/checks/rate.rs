//! An admitted viewing keeps its rate, and goes on by itself after a fault.
//!
//! A viewer is *owed* their rate from their admission. Their player then plays on whether or not the bytes have come,
//! so that a small shortage adds up. Only a fault that strikes their own bytes, or their own pause, *excuses* the
//! cluster, and then only until it has had time to recover. What other viewers do excuses nothing, nor does the loss
//! of the leader.

use std::time::Duration;

use matinee_model::cluster::NodeId;
use matinee_model::{Rate, Time};

use crate::world::{Fade, ViewerId, World};

/// How late a byte may be: what a player starts with, and the round trips of a start with a packet lost twice.
const SLACK: (Duration, u32) = (Duration::from_secs(2), 6);
const RECOVERY: (Duration, u32) = (Duration::from_secs(3), 8);
/// A line that has shrunk must keep the viewings that fit in this share of it, once it has had time to be measured.
const FADE_SHARE: f64 = 0.7;
const FADE_NOTICED: (Duration, u32) = (Duration::from_secs(5), 10);

/// A home remembers the quickest echo for up to two minutes, and yields to an excess over that of this much.
const ROUTE_LEARNED: Duration = Duration::from_secs(120);
const LEAST_QUEUE: Duration = Duration::from_millis(12);

#[derive(Default)]
pub struct RateCheck {
    excused_until: Option<Time>,
    /// An excuse has ended, and no byte has been read since.
    is_resuming: bool,
    /// The most that has been allowed since the viewer was last on time.
    slack: Duration,
}

/// How long after a fault's end a home may still be slow.
pub fn recovery(world: &World, home: NodeId) -> Duration {
    RECOVERY.0 + RECOVERY.1 * world.network.longest_trip(home)
}

/// Whether a viewing must keep its rate in a `fade`, if it and all that began before it come to `elders`.
pub fn keeps_rate_in_fade(world: &World, home: NodeId, fade: Fade, elders: Rate) -> bool {
    let noticed = fade.since + FADE_NOTICED.0 + FADE_NOTICED.1 * world.network.longest_trip(home);
    world.now >= noticed && elders.0 as f64 <= FADE_SHARE * fade.rate.0 as f64
}

/// Whether a route has lately become longer, and the queue that the home has `measured` is not there.
pub fn takes_route_for_queue(
    world: &World,
    home: NodeId,
    source: NodeId,
    measured: Option<Duration>,
) -> bool {
    let lengthened = world.network.sites[home.0].lengthened.max(world.network.sites[source.0].lengthened);
    lengthened.is_some_and(|time| world.now < time + ROUTE_LEARNED)
        && measured > Some(world.network.queue(world.now, home) + LEAST_QUEUE)
}

impl RateCheck {
    pub fn is_owed(&self) -> bool {
        self.excused_until.is_none()
    }

    pub fn excuse(&mut self, until: Time) {
        self.excused_until = self.excused_until.max(Some(until));
    }

    /// A fault can cost a viewer their grant, and they are owed nothing until the leader has found them another.
    pub fn end_excuse(&mut self, now: Time, has_grant: impl FnOnce() -> bool) {
        if self.excused_until.is_some_and(|until| until <= now) && has_grant() {
            (self.excused_until, self.is_resuming) = (None, true);
        }
    }

    pub fn note_read(&mut self) {
        self.is_resuming = false;
    }

    pub fn look(&mut self, world: &mut World, home: NodeId, viewer: ViewerId, late_s: f64) {
        if late_s == 0.0 {
            return self.slack = Duration::ZERO;
        }
        // A queue that the line's own shrinking has made is part of its round trip.
        let queue = world.network.fade(world.now, home).map(|_| world.network.queue(world.now, home));
        self.slack = self
            .slack
            .max(SLACK.0 + SLACK.1 * (world.network.longest_trip(home) + queue.unwrap_or_default()));
        if late_s <= self.slack.as_secs_f64() {
            return;
        }

        let check = match (queue.is_some(), self.is_resuming) {
            (true, _) => "fade",
            (false, true) => "resume",
            (false, false) => "rate",
        };
        world.fail(check, home, format!("v{} is {late_s:.1} s behind its rate", viewer.0));
    }
}
