//! Why a request failed.

use matinee_proto::Failure;

/// A failed request. Its text names the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What a caller can tell apart.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, rate, offset or address is wrong.
    Invalid,
    /// The token is missing or wrong.
    Unauthorized,
    /// There is no such title, or its version has been replaced.
    NoSuchTitle,
    /// The request does not fit the cluster's present state.
    Conflict,
    /// A name no longer has the version that the request expected. Nothing was changed.
    Changed,
    /// Something is full. A later try may succeed.
    Refused(Refusal),
    /// No node answered, or the cluster has no leader. A change may or may not have been made.
    Unavailable,
    /// No intact replica could be read.
    Damaged,
    /// The data to upload could not be read.
    Input,
    /// A server has failed.
    Internal,
}

/// What was full, and by how much.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The limit that refused.
    pub limit: Limit,
    /// Whose limit it is, unless it is the whole cluster's.
    pub node: Option<String>,
    /// In bytes for storage, in viewings for an address, and in bit/s otherwise.
    pub needed: u64,
    /// What was free, in the same unit.
    pub spare: u64,
}

/// A capacity that can be full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// The link between the nodes.
    Link,
    /// What a node's disks can stream.
    Bandwidth,
    /// What a node can send to the others.
    Uplink,
    /// What a node can receive from the others.
    Downlink,
    /// A node's room for titles.
    Storage,
    /// No node that holds the title can be reached.
    Holders,
    /// The viewings that one address may have at a node.
    Address,
    /// What a site's line may carry in a day or a month.
    Quota,
}

impl Error {
    /// The kind of failure.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn of(cause: impl Into<Failure>) -> Self {
        let failure = cause.into();
        let kind = match &failure {
            Failure::Invalid(_) | Failure::OutOfRange(_) => ErrorKind::Invalid,
            Failure::Unauthorized(_) => ErrorKind::Unauthorized,
            Failure::NoSuchTitle(_) => ErrorKind::NoSuchTitle,
            Failure::Conflict(_) => ErrorKind::Conflict,
            Failure::Unmet(_) => ErrorKind::Changed,
            Failure::Refused(refusal) => ErrorKind::Refused(Refusal::of(refusal)),
            Failure::Unavailable(_) | Failure::UnheardOf(_) => ErrorKind::Unavailable,
            Failure::Damaged(_) => ErrorKind::Damaged,
            Failure::Internal(_) => ErrorKind::Internal,
        };
        Self::new(kind, failure.to_string())
    }
}

impl Refusal {
    fn of(refusal: &matinee_model::Refusal) -> Self {
        let limit = match refusal.limit {
            matinee_model::Limit::Link => Limit::Link,
            matinee_model::Limit::Bandwidth => Limit::Bandwidth,
            matinee_model::Limit::Uplink => Limit::Uplink,
            matinee_model::Limit::Downlink => Limit::Downlink,
            matinee_model::Limit::Storage => Limit::Storage,
            matinee_model::Limit::Holders => Limit::Holders,
            matinee_model::Limit::Address => Limit::Address,
            matinee_model::Limit::Quota => Limit::Quota,
        };
        let node = refusal.node.as_ref().map(ToString::to_string);
        Self { limit, node, needed: refusal.needed, spare: refusal.spare }
    }
}
