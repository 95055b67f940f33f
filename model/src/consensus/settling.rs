//! How long a new leader waits for the nodes' inventories before it grants anything.
//!
//! Until a node's inventory is in, the leader does not know what that node's viewers take of the link. It
//! cannot wait for ever, since the node may be dead, so it waits for as long as the farthest could need.

use std::time::Duration;

use crate::{RoundTrip, Time};

const FLOOR: Duration = Duration::from_millis(1200);
/// Six for a node to give up on the old leader, two to connect, two to join and report, and two for a loss.
const TRIPS: u32 = 12;
/// A node that joins again and again, and never reports, holds up the others for no longer than this.
const LONGEST_OVERTIME: Duration = Duration::from_secs(60);

/// Its times count from when the leader took office.
#[derive(Clone, Copy, Debug)]
pub struct Settling {
    ends: Time,
    /// The nodes that have joined, and whose inventories are on their way.
    arriving: usize,
}

impl Settling {
    /// The round trip to a node is at most that to the last leader, and from there to the `farthest_node`.
    pub fn new(farthest_node: Duration, farthest_coordinator: RoundTrip) -> Self {
        let bound = RoundTrip::of(farthest_node.saturating_add(farthest_coordinator.usual()));
        Self { ends: Time::ORIGIN + bound.allow(FLOOR, TRIPS), arriving: 0 }
    }

    /// What to keep on disk of the round trip to the `farthest_node`, given what is there. It has room to
    /// spare, so that a line whose delay wavers causes no writes, and is nothing where the floor is enough.
    pub fn to_record(farthest_node: Duration, recorded: Duration) -> Duration {
        let needed = RoundTrip::of(farthest_node);
        if needed.allow(FLOOR, TRIPS) == FLOOR {
            Duration::ZERO
        } else if (needed.usual()..2 * needed.usual()).contains(&recorded) {
            recorded
        } else {
            needed.usual() * 5 / 4
        }
    }

    /// A node has joined. Others may be as far away as it is.
    pub fn expect_inventory(&mut self, round_trip: RoundTrip) {
        self.arriving += 1;
        self.ends = self.ends.max(Time::ORIGIN + round_trip.allow(FLOOR, TRIPS));
    }

    /// Its inventory has come, or never will.
    pub fn stop_expecting(&mut self) {
        self.arriving = self.arriving.saturating_sub(1);
    }

    /// Whether the nodes that have not reported are to be taken for dead.
    pub fn is_over(&self, now: Time) -> bool {
        now >= self.ends && (self.arriving == 0 || now >= self.ends + LONGEST_OVERTIME)
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{at, ms};
    use super::*;

    fn ends_at(settling: Settling, millis: u64) -> bool {
        !settling.is_over(at(millis - 1)) && settling.is_over(at(millis))
    }

    #[test]
    fn it_is_the_floor_on_a_fast_network_and_grows_with_both_distances() {
        assert!(ends_at(Settling::new(ms(2), RoundTrip::of(ms(1))), 1200));
        assert!(ends_at(Settling::new(ms(650), RoundTrip::default()), 8400));
        assert!(ends_at(Settling::new(ms(50), RoundTrip::of(ms(600))), 8400));
    }

    #[test]
    fn the_record_follows_the_farthest_node_in_large_steps() {
        let record = |measured, recorded| Settling::to_record(ms(measured), ms(recorded));
        assert_eq!(
            [record(30, 500), record(400, 0), record(480, 500), record(200, 500)],
            [0, 500, 500, 250].map(ms)
        );
    }

    #[test]
    fn it_goes_on_while_an_inventory_is_arriving_but_not_for_ever() {
        let mut settling = Settling::new(ms(0), RoundTrip::default());
        settling.expect_inventory(RoundTrip::of(ms(200)));
        assert!(ends_at(settling, 63_000));
        settling.stop_expecting();
        assert!(ends_at(settling, 3000));
    }
}
