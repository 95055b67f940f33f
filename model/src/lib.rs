//! Every decision that Matinee makes, with no clock, I/O, threads or ambient randomness.
//!
//! Time and seeds come in as arguments and decisions go out as values, so the servers and the planner
//! run the same code. This crate is internal and may change in any release: use `matinee-client`.

pub mod budget;
pub mod cluster;
pub mod consensus;
pub mod engine;
pub mod home;
pub mod ladder;
mod names;
pub mod pacing;
pub mod playback;
pub mod policy;
mod refusal;
mod round_trip;
pub mod scanning;
pub mod site;
pub mod stripe;
mod time;
pub mod timeline;
mod units;

pub use names::{MemberName, NameError, TitleName, Version};
pub use refusal::{Limit, Refusal};
pub use round_trip::RoundTrip;
pub use time::Time;
pub use units::{Rate, Share, Size, UnitError, parse_duration};

/// Property tests repeat exactly, and write no files.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
