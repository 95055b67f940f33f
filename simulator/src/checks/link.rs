//! The bytes that cross stay within the link.
//!
//! They pour into a bucket that drains at the link's rate. It has room for the bursts that come of asks being held up
//! and of loans taking a few round trips to be withdrawn, and any lasting excess makes it overflow.
//!
//! The invariant allows two excesses, for as long as the viewings that cause them last: the floors of a home that the
//! leader has given up for dead, and those that were granted before the link was lowered.

use std::time::Duration;

use matinee_model::{Rate, Time};

use crate::world::World;

const BURST: Duration = Duration::from_secs(2);
const BURST_TRIPS: u32 = 4;
/// Grants that were on their way when an excess could begin have been taken up after this.
const GRANTS_LAND: Duration = Duration::from_secs(5);

pub struct HomeLoad {
    /// The floors at which it is fetching.
    pub floors: Rate,
    /// The leader grants without knowing of them.
    pub is_unheard: bool,
}

#[derive(Default)]
pub struct LinkCheck {
    level_bytes: u64,
    drained: Time,
    /// The highest that the link has been since all floors last fitted in it.
    former_link: Rate,
    /// The homes that have been unheard since then.
    unheard: Vec<usize>,
    last_upset: Time,
    link: Rate,
}

impl LinkCheck {
    /// What was asked for in a cut or a fade piles up in TCP and then leaves in a burst, so it is left out.
    pub fn note_sent(&mut self, bytes: u64, is_backlog: bool) {
        self.level_bytes += if is_backlog { 0 } else { bytes };
    }

    pub fn look(&mut self, world: &mut World, homes: &[HomeLoad]) {
        let (now, link) = (world.now, world.settings.link);
        if std::mem::replace(&mut self.link, link) > link {
            self.last_upset = now;
        }
        for (place, _) in homes.iter().enumerate().filter(|(_, home)| home.is_unheard) {
            self.last_upset = now;
            if !self.unheard.contains(&place) {
                self.unheard.push(place);
            }
        }
        let floors: u64 = homes.iter().map(|home| home.floors.0).sum();
        if floors <= link.0 && now - self.last_upset > GRANTS_LAND {
            (self.former_link, self.unheard) = (link, Vec::new());
        }
        self.former_link = self.former_link.max(link);

        let excess: u64 = self.unheard.iter().map(|&place| homes[place].floors.0).sum();
        let limit = Rate(self.former_link.0 + excess);
        let elapsed = now - std::mem::replace(&mut self.drained, now);
        self.level_bytes = self.level_bytes.saturating_sub(limit.bytes_in(elapsed));

        let trip = 2 * world.network.longest_trip(world.network.hub());
        if self.level_bytes > limit.bytes_in(BURST + BURST_TRIPS * trip) {
            let text = format!("{} bytes more have crossed than {limit} carries", self.level_bytes);
            world.fail("link", None, text);
        }
    }
}
