//! Inside one node: viewers who read titles off its disks.
//!
//! Blocks are placed, queued and read round by `matinee_model::stripe`, as on a live node. Only the disks
//! and the viewers are made up. A [`Node`] is an operator's question, and the other models are the papers'.

mod array;
pub(crate) mod groups;
mod node;
pub(crate) mod rounds;
mod shelf;
pub(crate) mod streams;
mod tally;
#[cfg(test)]
mod tests;

pub use node::{Forecast, Node, Service};
