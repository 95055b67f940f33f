//! Getting titles' bytes to this node's viewers and copies at their granted rates, and serving other nodes theirs.

mod access_log;
mod audience;
pub mod copy;
mod messages;
mod owners;
mod paced;
pub mod release_0_1_0;
pub mod serving;
pub mod supply;
mod throttle;

use std::sync::Arc;

use matinee_model::{MemberName, RoundTrip};
use matinee_store::Store;

pub use self::access_log::AccessLog;
pub use self::audience::Audience;
pub use self::messages::messages;
pub use self::owners::Owners;
pub use self::throttle::{Flow, Throttle};
use crate::cluster::{Leader, Reporter};
use crate::lines::{Lines, Peers};

/// What the viewings, copies and downloads at this node share.
pub struct Delivery {
    pub name: MemberName,
    pub leader: Arc<Leader>,
    pub reporter: Arc<Reporter>,
    pub peers: Arc<Peers>,
    pub lines: Arc<Lines>,
    pub store: Arc<Store>,
    pub throttle: Arc<Throttle>,
    pub audience: Arc<Audience>,
    pub access_log: Option<AccessLog>,
    pub owners: Owners,
}

impl Delivery {
    /// The further of the leader and the other nodes, for a wait that may depend on either.
    fn round_trip(&self) -> RoundTrip {
        self.leader.round_trip().further(self.lines.round_trip().unwrap_or_default())
    }
}
