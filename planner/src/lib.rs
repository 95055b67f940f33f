//! Matinee's planner: a seeded simulation of the product's own policies.
//!
//! A [`Scenario`] describes a cluster and its audience, [`simulate`] runs it, and a [`Search`] finds the
//! link that it needs. This crate is internal and may change in any release.

mod agenda;
pub mod benchmark;
pub mod disks;
mod error;
pub mod log;
pub mod papers;
mod placement;
pub mod report;
mod scenario;
mod search;
mod seeds;
mod simulation;
pub mod sizing;
mod statistics;
mod trials;
pub mod workload;

pub use error::PlanError;
pub use scenario::{DAY, Failure, Outage, Scenario, Strategy};
pub use search::{LinkNeeded, Search, Target};
pub use simulation::{OutageCost, Outcome, Refusals, bound, erlang_acceptance, simulate};
pub use statistics::Sample;
pub use trials::Trials;
