//! Writing a replica.

mod direct;
mod draft;
pub mod resume;
pub mod striper;
pub mod writer;
