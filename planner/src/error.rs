//! Why a scenario cannot be planned.

use matinee_model::Size;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PlanError {
    #[error("{what} must be {range}")]
    OutOfRange { what: &'static str, range: &'static str },
    #[error(
        "the library takes {needed} in all its copies, and does not fit on nodes that store {storage} \
         together; give the nodes more storage, or plan for fewer titles or copies"
    )]
    LibraryTooLarge { needed: Size, storage: Size },
    #[error("the audience is at {sites} sites, and each needs a node; plan for {sites} nodes or more")]
    TooFewNodes { sites: usize },
    #[error("there is no node {node}; choose one from 1 to {nodes}")]
    NoSuchNode { node: usize, nodes: usize },
    #[error("this run has about {0:.0} requests, which is too many; shorten it or lower the load")]
    TooManyRequests(f64),
    #[error("no request comes after the warm-up; lengthen the run or shorten the warm-up")]
    NothingCounted,
}

impl PlanError {
    /// Fails unless `holds`, saying that `what` must be `range`.
    pub(crate) fn unless(holds: bool, what: &'static str, range: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::OutOfRange { what, range }) }
    }
}
