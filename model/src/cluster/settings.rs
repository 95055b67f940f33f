//! What an operator sets for the whole cluster.

use std::time::Duration;

use crate::policy::PolicyKind;
use crate::{Rate, Share};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub link: Rate,
    pub policy: PolicyKind,
    /// Complete replicas to keep of each title that has no number of its own.
    pub copies: u8,
    /// How much of a copy must be there before it takes viewers.
    pub early_acceptance: Share,
    /// How long a node may be down before its titles are copied elsewhere.
    pub repair_after: Duration,
    /// The most that a home fetches ahead of a viewer, in time of play.
    pub ahead: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            link: Rate::mbit(1000),
            policy: PolicyKind::default(),
            copies: 2,
            early_acceptance: Share(12.0 / 90.0),
            repair_after: Duration::from_secs(60),
            ahead: Duration::from_secs(600),
        }
    }
}
