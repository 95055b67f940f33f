//! The commands about the cluster itself.

mod backup;
mod change;
mod deadline;
mod disk;
mod doctor;
mod findings;
mod s3_keys;
mod scrub;
mod sites;
mod watch;

pub use backup::{Backup, Restore};
pub use change::{Drain, Quorum, Set};
pub use disk::Disk;
pub use doctor::Doctor;
pub use s3_keys::s3_keys;
pub use scrub::Scrub;
pub use sites::{Line, Pin, Unpin, pins};
pub use watch::{Events, status};
