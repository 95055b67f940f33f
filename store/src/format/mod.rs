//! What is on the disks: data files, manifests, and the map between a title's bytes and them.

pub mod pieces;
pub mod placement;
pub mod stripes;
