//! Filling leaves the last fifth of a day's quota to viewers, and no new viewer crosses the line once all of it is gone.
//!
//! It keeps a count of its own, which no crash disturbs.

use matinee_model::cluster::NodeId;
use matinee_model::site::Quota;
use matinee_model::{Size, Time};

use super::recovery;
use crate::world::World;

const FILLING_SHARE: f64 = 0.8;

#[derive(Default)]
pub struct QuotaCheck {
    day: i64,
    crossed_bytes: u64,
    /// What pins have brought since filling should have stopped.
    late_bytes: u64,
    /// When a new viewer first asked for the line though the quota was gone.
    first_late_viewer: Option<Time>,
}

impl QuotaCheck {
    pub fn note_crossed(&mut self, world: &World, bytes: u64) {
        self.turn_to_today(world);
        self.crossed_bytes += bytes;
    }

    /// What is on its way when filling stops still arrives, and that is at most `transit_bytes` for each title.
    pub fn note_filled(
        &mut self,
        world: &mut World,
        node: NodeId,
        quota: Option<Quota>,
        bytes: u64,
        transit_bytes: u64,
    ) {
        if self.has_used(world, quota, FILLING_SHARE) {
            self.late_bytes += bytes;
            if self.late_bytes > 2 * transit_bytes {
                world.fail(
                    "quota",
                    node,
                    format!("pins have taken {} of what is kept for viewers", Size(self.late_bytes)),
                );
            }
        }
    }

    /// The node's own meter is behind by a review, and by what a crash has cost it.
    pub fn note_new_viewer(&mut self, world: &mut World, node: NodeId, quota: Option<Quota>) {
        if self.has_used(world, quota, 1.0)
            && world.now - *self.first_late_viewer.get_or_insert(world.now) > recovery(world, node)
        {
            world.fail("quota", node, "a new viewer asks for the line, though the quota is gone".into());
        }
    }

    fn has_used(&mut self, world: &World, quota: Option<Quota>, share: f64) -> bool {
        self.turn_to_today(world);
        quota.is_some_and(|quota| self.crossed_bytes as f64 > share * quota.size.0 as f64)
    }

    fn turn_to_today(&mut self, world: &World) {
        let day = world.date().as_second() / 86_400;
        if day != self.day {
            *self = Self { day, ..Self::default() };
        }
    }
}
