//! Why a request failed, in the one form that crosses every process boundary.

use std::error::Error;

use matinee_model::playback::RateOutOfRange;
use matinee_model::policy::UnknownPolicy;
use matinee_model::{NameError, Refusal};
use prost::Message;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::{Wire, v1};

const EARLIER_RELEASE: &str =
    "this needs the node that is asked and every coordinator to be upgraded, and one runs an earlier release";
const REFUSAL_KEY: &str = "matinee-refusal-bin";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The request is wrong in itself.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unauthorized(String),
    #[error("{0}")]
    NoSuchTitle(String),
    /// A node that is cut off has never heard of the title. To a player that is as good as none, but a client with
    /// other nodes should try those.
    #[error("{0}")]
    UnheardOf(String),
    /// The request does not fit the cluster's present state.
    #[error("{0}")]
    Conflict(String),
    /// A name does not have the version that the request expected.
    #[error("{0}")]
    Unmet(String),
    #[error("{0}")]
    OutOfRange(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Another try, or another node, may succeed.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Internal(String),
}

impl Failure {
    pub fn no_title(name: &str) -> Self {
        Self::NoSuchTitle(format!("there is no title named {name:?}"))
    }

    pub fn version_gone() -> Self {
        Self::NoSuchTitle("this version of the title has been replaced or deleted".into())
    }

    pub fn unmet(name: &str) -> Self {
        Self::Unmet(format!("the request's condition does not hold for {name:?}; nothing was changed"))
    }

    pub fn malformed(what: &str) -> Self {
        Self::Invalid(format!("{what} is missing or malformed"))
    }
}

impl From<NameError> for Failure {
    fn from(error: NameError) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<RateOutOfRange> for Failure {
    fn from(error: RateOutOfRange) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<UnknownPolicy> for Failure {
    fn from(error: UnknownPolicy) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let code = match failure {
            Failure::Invalid(_) => Code::InvalidArgument,
            Failure::Unauthorized(_) => Code::Unauthenticated,
            Failure::NoSuchTitle(_) => Code::NotFound,
            Failure::Conflict(_) => Code::FailedPrecondition,
            Failure::Unmet(_) => Code::Aborted,
            Failure::OutOfRange(_) => Code::OutOfRange,
            Failure::Refused(_) => Code::ResourceExhausted,
            Failure::Unavailable(_) | Failure::UnheardOf(_) => Code::Unavailable,
            Failure::Damaged(_) => Code::DataLoss,
            Failure::Internal(_) => Code::Internal,
        };
        let mut status = Self::new(code, failure.to_string());
        if let Failure::Refused(refusal) = failure {
            status
                .metadata_mut()
                .insert_bin(REFUSAL_KEY, MetadataValue::from_bytes(&refusal.to_wire().encode_to_vec()));
        }
        status
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        if let Some(refusal) = refusal_in(&status) {
            return Self::Refused(refusal);
        }
        // Only a status that the transport made up has a source, whatever its code.
        if let Some(mut cause) = status.source() {
            while let Some(deeper) = cause.source() {
                cause = deeper;
            }
            return Self::Unavailable(cause.to_string());
        }

        let message = status.message().to_owned();
        match status.code() {
            Code::InvalidArgument => Self::Invalid(message),
            Code::Unauthenticated | Code::PermissionDenied => Self::Unauthorized(message),
            Code::NotFound => Self::NoSuchTitle(message),
            Code::FailedPrecondition => Self::Conflict(message),
            Code::Unimplemented => Self::Conflict(EARLIER_RELEASE.into()),
            Code::Aborted => Self::Unmet(message),
            Code::OutOfRange => Self::OutOfRange(message),
            Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded | Code::Unknown => {
                Self::Unavailable(message)
            }
            Code::DataLoss => Self::Damaged(message),
            _ => Self::Internal(message),
        }
    }
}

fn refusal_in(status: &Status) -> Option<Refusal> {
    let bytes = status.metadata().get_bin(REFUSAL_KEY)?.to_bytes().ok()?;
    Refusal::from_wire(v1::Refusal::decode(bytes).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use matinee_model::Limit;

    use super::*;

    #[test]
    fn every_kind_of_failure_survives_the_wire() {
        let refusal = Refusal { limit: Limit::Uplink, node: "n1".parse().ok(), needed: 4, spare: 3 };
        let worded = [
            Failure::Invalid,
            Failure::Unauthorized,
            Failure::NoSuchTitle,
            Failure::Conflict,
            Failure::Unmet,
            Failure::OutOfRange,
            Failure::Unavailable,
            Failure::Damaged,
            Failure::Internal,
        ];
        for failure in worded.map(|kind| kind("why".into())).into_iter().chain([refusal.into()]) {
            assert_eq!(Failure::from(Status::from(failure.clone())), failure);
        }
    }
}
