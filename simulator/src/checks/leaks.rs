//! Once all viewers have left and all copies are done, nothing is held for anyone.

use matinee_model::cluster::NodeId;

use crate::world::World;

/// Amounts that should be zero, with their names.
pub type Remains = Vec<(&'static str, u64)>;

pub fn check_leaks(world: &mut World, node: Option<NodeId>, remains: Remains) {
    if let Some((name, amount)) = remains.into_iter().find(|&(_, amount)| amount > 0) {
        world.fail("leak", node, format!("all have left, and {name} are still {amount}"));
    }
}
