//! What may be dropped from a node's disks, and what must be.

use std::ops::Range;

use matinee_model::Version;
use matinee_model::cluster::NodeId;
use matinee_model::home::TrackId;

use crate::world::{Named, World};

/// A home's parts just after a review, in bytes.
pub struct Room {
    pub stored: u64,
    /// What the home takes itself to have.
    pub counted: u64,
    /// The larger of what replicas leave and the memory.
    pub room: u64,
    /// What must be asked for in front of all its readers to keep their lines busy. That is held whatever the room.
    pub in_transit: u64,
}

pub fn check_room(world: &mut World, home: NodeId, Room { stored, counted, room, in_transit }: Room) {
    if stored != counted {
        world.fail(
            "room",
            home,
            format!("the store has {stored} bytes of parts, and the home counts {counted}"),
        );
    } else if stored > room + in_transit {
        let text = format!("{stored} bytes of parts are in a room of {room}, with {in_transit} for transit");
        world.fail("room", home, text);
    }
}

/// Parts that are `promised` to a viewer are not `dropped`.
pub fn check_promise(
    world: &mut World,
    home: NodeId,
    track: TrackId,
    dropped: &Range<u64>,
    promised: Range<u64>,
) {
    if dropped.start.max(promised.start) < dropped.end.min(promised.end) {
        let text = format!(
            "{dropped:?} of {} is dropped, though a viewer at {} counts on it",
            Named(track),
            promised.start
        );
        world.fail("promise", home, text);
    }
}

/// The policy has removed a replica, and `left` complete ones are on the nodes that are not edges.
pub fn check_copies(world: &mut World, node: NodeId, title: Version, left: usize) {
    if left < world.settings.copies.into() {
        world.fail("copies", node, format!("the removal of t{} leaves {left} of its copies", title.0));
    }
}
