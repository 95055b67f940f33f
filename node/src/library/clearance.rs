//! Which titles someone may see, in a cluster that they may watch.

use matinee_proto::{Failure, Record};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clearance {
    /// All but the private ones.
    Public,
    Full,
}

impl Clearance {
    pub fn covers(self, is_private: bool) -> bool {
        self == Self::Full || !is_private
    }

    pub fn check(self, title: &Record) -> Result<(), Failure> {
        self.covers(title.is_private()).then_some(()).ok_or_else(Self::refusal)
    }

    pub fn refusal() -> Failure {
        Failure::Unauthorized("the title is private, and needs the cluster's token".into())
    }
}
