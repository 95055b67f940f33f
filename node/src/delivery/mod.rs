//! Getting titles' bytes to this node's viewers and copies at their granted rates, and serving other nodes theirs.

mod access_log;
mod audience;
pub mod copy;
pub mod home;
pub mod limits;
pub mod mend;
mod messages;
mod owners;
mod paced;
pub mod pins;
pub mod release_0_1_0;
pub mod serving;
mod throttle;
mod viewing;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use matinee_model::MemberName;
use matinee_store::Store;

pub use self::access_log::AccessLog;
pub use self::audience::Audience;
use self::home::Home;
pub use self::messages::messages;
pub use self::owners::Owners;
pub use self::throttle::{Flow, Throttle};
pub use self::viewing::{Reader, Use, Viewing};
use crate::cluster::{Reporter, Site};

/// What the viewings, copies and downloads at this node share.
pub struct Delivery {
    pub name: MemberName,
    pub home: Arc<Home>,
    pub reporter: Arc<Reporter>,
    pub site: Arc<Site>,
    pub store: Arc<Store>,
    pub throttle: Arc<Throttle>,
    pub audience: Arc<Audience>,
    pub access_log: Option<AccessLog>,
    pub owners: Owners,
    /// How many of them there have been.
    pub begun: AtomicU64,
}

impl Delivery {
    /// Viewings in the order in which they began, and then everything that nobody watches.
    fn next_rank(&self, is_watched: bool) -> u64 {
        self.begun.fetch_add(1, Ordering::Relaxed) + if is_watched { 0 } else { 1 << 62 }
    }
}
