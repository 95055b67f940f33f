//! What Matinee's processes share: the protocol buffers, their checked conversions, the frame of every
//! stored file, and the credentials of peers.
//!
//! This crate is internal and may change in any release. The `.proto` files of `matinee.v1` are public.

pub mod allocator;
mod convert;
pub mod durable;
mod failure;
pub mod frame;
pub mod ladder;
pub mod peer;
mod record;
mod s3_keys;
pub mod site;

pub use convert::{Wire, check_copies, check_layout, expected_version, piece_checksum};
pub use failure::Failure;
pub use generated::internal::v1 as internal;
pub use generated::v1;
pub use record::{Mark, PRIVATE, Record};
pub use s3_keys::S3Keys;

/// The descriptors of `matinee.v1`, for reflection.
pub const PUBLIC_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/public.bin"));

#[allow(clippy::large_enum_variant, reason = "a message lives only on its way to or from the wire")]
mod generated {
    pub mod v1 {
        tonic::include_proto!("matinee.v1");
    }

    pub mod internal {
        pub mod v1 {
            tonic::include_proto!("matinee.internal.v1");
        }
    }
}

/// What this process tells others that it runs.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// The release of a process that has told `said`. The first told nothing.
pub fn release_of(said: &str) -> String {
    if said.is_empty() { "0.1.0".into() } else { said.chars().take(40).collect() }
}
