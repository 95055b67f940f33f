//! What lets a site stand on its own: its mirror of the catalog, the rules of its line, and its pins.

mod clock;
mod hours;
pub mod mirror;
pub mod pins;
mod quota;
mod rules;
#[cfg(test)]
mod tests;

pub use self::clock::WallClock;
pub use self::hours::{RuleError, Timetable, Windows};
pub use self::quota::{Meter, Period, Quota, Stage, Tally};
pub use self::rules::{Limits, LineRules};
