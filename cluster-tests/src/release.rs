//! The releases that a cluster's processes can run.

use std::path::PathBuf;

use crate::{Shell, repository, skip};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    /// What is under test.
    New,
    /// 0.1.0, which `scripts/build-old-release` builds from the repository's history.
    Old,
}

impl Release {
    pub fn binary(self) -> PathBuf {
        match self {
            Self::New => Shell::binary(),
            Self::Old if cfg!(debug_assertions) => repository().join("target/releases/0.1.0/debug/matinee"),
            Self::Old => repository().join("target/releases/0.1.0/release/matinee"),
        }
    }

    /// Reports the test as skipped if the binary is not there.
    pub fn is_missing(self) -> bool {
        let is_missing = !self.binary().exists();
        if is_missing {
            skip("needs release 0.1.0, which scripts/build-old-release builds in a full clone");
        }
        is_missing
    }
}
