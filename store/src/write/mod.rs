//! Writing a replica.

pub mod striper;
pub mod writer;
