//! Writing a replica.

pub mod resume;
pub mod striper;
pub mod writer;
