//! The titles, as every api sees them: list, find, open, upload, seed, rename and delete. Nothing here knows a protocol's
//! requests, or who may make them.

mod browse;
mod change;
mod clearance;
mod find;
mod folder;
mod glances;
mod multipart;
mod programme;
mod seed;
mod tree;
pub mod upload;
mod viewer;
mod viewings;

use std::net::IpAddr;
use std::sync::Arc;

use matinee_proto::{Failure, Record};

pub use self::change::Condition;
pub use self::clearance::Clearance;
pub use self::find::{Finder, Found, Intent};
pub use self::folder::Indexes;
pub use self::glances::Body;
use self::glances::Habits;
pub use self::multipart::Multipart;
pub use self::programme::is_playable;
pub use self::tree::{Entry, Tree};
use self::upload::Uploads;
pub use self::viewer::Viewer;
pub use self::viewings::{Playback, Viewings};
use crate::cluster::LeaderClient;
use crate::delivery::pins::Filler;
use crate::delivery::{Delivery, Use, Viewing};

pub struct Library {
    leader: Arc<LeaderClient>,
    delivery: Arc<Delivery>,
    filler: Arc<Filler>,
    habits: Habits,
    pub finder: Finder,
    pub indexes: Arc<Indexes>,
    pub viewings: Arc<Viewings>,
    pub uploads: Arc<Uploads>,
}

impl Library {
    pub fn new(
        leader: Arc<LeaderClient>,
        delivery: Arc<Delivery>,
        filler: Arc<Filler>,
        finder: Finder,
        uploads: Uploads,
    ) -> Self {
        Self {
            indexes: finder.indexes.clone(),
            viewings: Arc::new(Viewings::new(delivery.clone())),
            uploads: Arc::new(uploads),
            habits: Habits::new(),
            leader,
            delivery,
            filler,
            finder,
        }
    }

    /// One stream of a title's content from `offset` on, whose grant ends with it. Whoever names a `version` was
    /// already watching, and so comes before new viewers.
    pub async fn open(
        &self,
        name: &str,
        version: &str,
        offset: u64,
        usage: Use,
        address: Option<IpAddr>,
        clearance: Clearance,
    ) -> Result<(Arc<Record>, Playback), Failure> {
        let is_returning = !version.is_empty();
        let intent = match usage {
            Use::Download => Intent::Download,
            _ => Intent::Watch { offset: Some(offset), address, is_returning, is_timed: false },
        };
        let Found { title, offer } = self.finder.title(name, version, intent).await?;
        clearance.check(&title)?;
        let size = title.content_bytes();
        if offset > size {
            return Err(Failure::OutOfRange(format!("the offset {offset} is past the title's {size} bytes")));
        }

        let viewing = Viewing::new(self.delivery.clone(), title.clone(), usage, address);
        viewing.take_up(offer);
        if is_returning {
            viewing.resume();
        }
        let range = title.index_bytes() + offset..title.size.0;
        Ok((title, Playback::alone(self.viewings.clone(), viewing, range).await?))
    }
}
