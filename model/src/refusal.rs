//! The ordinary answer when something is full: what it was, and by how much.

use std::fmt;

use crate::{MemberName, Rate, Size};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Link,
    Bandwidth,
    Uplink,
    Downlink,
    Storage,
    /// No node that holds the title can be reached.
    Holders,
    /// The viewings that one address may have at a node.
    Address,
    /// What a site's line may carry in a day or a month.
    Quota,
}

impl Limit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Link => "link",
            Self::Bandwidth => "bandwidth",
            Self::Uplink => "uplink",
            Self::Downlink => "downlink",
            Self::Storage => "storage",
            Self::Holders => "holders",
            Self::Address => "address",
            Self::Quota => "quota",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub limit: Limit,
    /// Whose limit it is, unless it is the whole cluster's.
    pub node: Option<MemberName>,
    /// In bytes for storage, and in bit/s otherwise.
    pub needed: u64,
    /// What was free for this request, in the same unit.
    pub spare: u64,
}

impl Refusal {
    pub const NO_HOLDER: Self = Self { limit: Limit::Holders, node: None, needed: 0, spare: 0 };
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let node = self.node.as_ref().map_or("the cluster", MemberName::as_str);
        match self.limit {
            Limit::Link => write!(formatter, "the link is full")?,
            Limit::Bandwidth => write!(formatter, "the bandwidth of {node} is full")?,
            Limit::Uplink => write!(formatter, "the uplink of {node} is full")?,
            Limit::Downlink => write!(formatter, "the downlink of {node} is full")?,
            Limit::Storage => {
                let (needed, spare) = (Size(self.needed), Size(self.spare));
                return write!(formatter, "no room in the storage of {node}: {needed} needed, {spare} free");
            }
            Limit::Address => {
                return write!(
                    formatter,
                    "this address already has {} viewings here, which is the limit",
                    self.needed.saturating_sub(1)
                );
            }
            Limit::Quota => {
                return write!(formatter, "the quota of {node} has run out, so only what is there plays");
            }
            Limit::Holders => return write!(formatter, "no node that holds the title can be reached"),
        }
        write!(formatter, ": {} needed, {} free", Rate(self.needed), Rate(self.spare))
    }
}

impl std::error::Error for Refusal {}
