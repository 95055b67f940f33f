//! The commands about the cluster itself.

mod backup;
mod change;
mod scrub;
mod watch;

pub use backup::{Backup, Restore};
pub use change::{Drain, Quorum, Set};
pub use scrub::Scrub;
pub use watch::{Events, status};
