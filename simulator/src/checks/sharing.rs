//! Under `demand`, and with room, the viewers of a title at one home take a byte across the link once.
//!
//! What is on its way when a want is dropped must cross again, so duplicates are not counted for a moment after a
//! reader has come, sought or left, or a source has been lost. Nor are the line's own second asks for a late extent.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use matinee_model::Time;
use matinee_model::cluster::NodeId;
use matinee_model::home::{Ranges, TrackId};

use crate::world::{Named, World};

const IN_FLIGHT: (Duration, u32) = (Duration::from_secs(1), 6);
/// A viewer who is about to run dry fetches again what a slower feed has on its way, which may come to this much.
const MOST_TWICE_S: f64 = 4.0;

#[derive(Default)]
pub struct SharingCheck(BTreeMap<TrackId, Crossed>);

#[derive(Default)]
struct Crossed {
    /// What the home has fetched and has had no reason to drop.
    once: Ranges,
    twice_bytes: u64,
    excused_until: Time,
}

impl SharingCheck {
    pub fn excuse(&mut self, world: &World, home: NodeId, track: TrackId) {
        let until = world.now + IN_FLIGHT.0 + IN_FLIGHT.1 * world.network.longest_trip(home);
        self.0.entry(track).or_default().excused_until = until;
    }

    pub fn note_stored(&mut self, track: TrackId, range: Range<u64>) {
        self.0.entry(track).or_default().once.insert(range);
    }

    /// For parts that were lost, or dropped for a good reason.
    pub fn forget(&mut self, track: TrackId, range: Range<u64>) {
        if let Some(crossed) = self.0.get_mut(&track) {
            crossed.once.remove(range);
        }
    }

    pub fn note_crossed(&mut self, world: &mut World, home: NodeId, track: TrackId, range: Range<u64>) {
        let Some(crossed) = self.0.get_mut(&track) else { return };
        if crossed.once.is_empty() {
            crossed.twice_bytes = 0;
        }
        if world.now < crossed.excused_until || !world.settings.policy.keeps_parts() {
            return;
        }
        crossed.twice_bytes += crossed.once.count_within(range);
        let twice_s = world.library.shape(track).seconds_of(crossed.twice_bytes);
        if twice_s > MOST_TWICE_S {
            world.fail("once", home, format!("{twice_s:.1} s of {} have crossed twice", Named(track)));
        }
    }
}
