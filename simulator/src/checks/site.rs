//! A site that is cut off lists, finds and plays what it holds, also after a restart. What is pinned there stays.

use std::collections::BTreeMap;

use matinee_model::cluster::NodeId;
use matinee_model::site::pins::Pins;
use matinee_model::{Time, Version};

use crate::world::{ViewerId, World, name_at};

/// A viewer has come to a node that is cut off, for what it holds and has the bandwidth to send.
pub fn check_alone(world: &mut World, node: NodeId, viewer: ViewerId, is_admitted: bool) {
    if !is_admitted {
        world.fail("alone", node, format!("v{} is not admitted at once to what the site holds", viewer.0));
    }
}

/// A mirror that has caught up, or has been read after a crash, has every title that has been in the catalog from `as_of`
/// until now, and none that had left it by then.
pub fn check_mirror(world: &mut World, node: NodeId, as_of: Time, titles: &BTreeMap<Version, Option<usize>>) {
    let fault = |(version, &(came, left)): (&Version, &(Time, Option<Time>))| match left {
        None if came < as_of && !titles.contains_key(version) => Some(format!("lacks t{}", version.0)),
        Some(left) if left < as_of && titles.contains_key(version) => {
            Some(format!("has the deleted t{}", version.0))
        }
        _ => None,
    };
    if let Some(fault) = world.library.stays.iter().find_map(fault) {
        world.fail("mirror", node, format!("its mirror {fault}"));
    }
}

/// The policy has removed a replica of `title`.
pub fn check_pin(world: &mut World, node: NodeId, title: Version, pins: &Pins) {
    if world.library.listing(title).1.is_some_and(|name| pins.cover(&name_at(name))) {
        world.fail("pin", node, format!("the pinned t{} is removed", title.0));
    }
}
