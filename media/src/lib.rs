//! What videos, playlists and subtitles say of themselves. There is no I/O here, and no decoding of pictures.
//!
//! The bytes are anyone's. Whatever they are, time and memory stay bounded, and what cannot be told is said to be
//! unknown. This crate is internal and may change in any release: use `matinee-client`.

mod clocks;
mod containers;
mod examiner;
pub mod names;
pub mod playlist;
pub mod subtitles;
mod tally;

pub use examiner::{Examiner, Flaw, Unknown, Video};
pub use tally::Curve;

/// Property tests repeat exactly, and write no files.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
