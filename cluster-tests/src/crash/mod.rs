//! Power cuts. A killed process leaves its unsynced writes in the page cache, so killing shows too little.
//!
//! Instead, the servers run once under `strace`. From their system calls comes every state in which a cut
//! could have left the disks, and a cluster is then started on each.

mod disks;
mod recording;
mod trace;

pub use disks::{Image, Loss, images};
pub use recording::Recording;
pub use trace::{Call, Step, read_traces, tracer};
