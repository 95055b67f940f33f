//! Reading a replica.

pub mod buffers;
pub mod cache;
pub mod reading;
pub mod replica;
#[cfg(target_os = "linux")]
pub mod sealed;
