//! A cluster on a simulated clock: the model's leader, homes and sources, with faults and checks of its invariants.
//!
//! Imports run downwards in this list. `docs/design/simulator.md` says what is simulated and what is checked.
//!
//! - `run`: the phases of one run, and its viewers
//! - `faults`: what goes wrong
//! - `cluster`: the processes, which are a `leader` and each `node`
//! - `checks`: the invariants
//! - `scenario`: the cluster that a seed stands for
//! - `world`: the clock, the lines and the catalog

mod checks;
mod cluster;
mod faults;
mod leader;
mod node;
mod run;
mod scenario;
#[cfg(test)]
mod tests;
mod world;

pub use self::run::{Outcome, run};
pub use self::world::{Counts, TraceLine, Violation};
