//! The invariants, a file each. They judge by bytes that were sent, stored and read, and never by the leader's ledger.
//!
//! A check that fails calls [`World::fail`](crate::world::World::fail) with its name, which ends the run.

mod leaks;
mod link;
mod parts;
mod quota;
mod rate;
mod scanner;
mod sharing;
mod site;

pub use self::leaks::{Remains, check_leaks};
pub use self::link::{HomeLoad, LinkCheck};
pub use self::parts::{Room, check_copies, check_promise, check_room};
pub use self::quota::QuotaCheck;
pub use self::rate::{RateCheck, keeps_rate_in_fade, recovery, takes_route_for_queue};
pub use self::scanner::ScanCheck;
pub use self::sharing::SharingCheck;
pub use self::site::{check_alone, check_mirror, check_pin};
