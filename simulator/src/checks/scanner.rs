//! Someone who leaves within a second costs at most 4 s of the title beyond what they read.

use matinee_model::cluster::NodeId;

use crate::world::{Shape, ViewerId, World};

const MOST_UNREAD_S: f64 = 4.0;

/// It is dropped if the scanner has company on its track or loses its source, as the cost is then not theirs alone.
#[derive(Default)]
pub struct ScanCheck {
    pub fetched_bytes: u64,
    pub read_bytes: u64,
}

impl ScanCheck {
    pub fn look(&self, world: &mut World, home: NodeId, viewer: ViewerId, shape: Shape) {
        world.count("scans whose cost was checked");
        let unread_s = shape.seconds_of(self.fetched_bytes.saturating_sub(self.read_bytes));
        if unread_s > MOST_UNREAD_S {
            world.fail("scanner", home, format!("v{} has cost {unread_s:.1} s more than it read", viewer.0));
        }
    }
}
