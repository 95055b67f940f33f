//! The one place where a failure becomes an error of S3.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use matinee_model::Limit;
use matinee_proto::Failure;
use s3s::{S3Error, S3ErrorCode, s3_error};

pub fn error(failure: Failure) -> S3Error {
    let code = match &failure {
        Failure::Invalid(_) => S3ErrorCode::InvalidArgument,
        Failure::Unauthorized(_) => S3ErrorCode::AccessDenied,
        Failure::NoSuchTitle(_) | Failure::UnheardOf(_) => S3ErrorCode::NoSuchKey,
        Failure::Unmet(_) => S3ErrorCode::PreconditionFailed,
        Failure::Refused(refusal) if refusal.limit == Limit::Storage => {
            return custom("InsufficientStorage", StatusCode::INSUFFICIENT_STORAGE, failure.to_string());
        }
        Failure::Refused(refusal) if refusal.limit != Limit::Holders => S3ErrorCode::SlowDown,
        // A conflict is with the cluster's state, such as a node that is down, and clients should try again.
        Failure::Refused(_) | Failure::Unavailable(_) | Failure::OutOfRange(_) | Failure::Conflict(_) => {
            S3ErrorCode::ServiceUnavailable
        }
        Failure::Damaged(_) | Failure::Internal(_) => S3ErrorCode::InternalError,
    };
    let mut error = S3Error::with_message(code, failure.to_string());
    if error.status_code() == Some(StatusCode::SERVICE_UNAVAILABLE) {
        let headers = [(header::RETRY_AFTER, "5"), (header::CONTENT_TYPE, "application/xml")];
        error.set_headers(HeaderMap::from_iter(
            headers.map(|(name, value)| (name, HeaderValue::from_static(value))),
        ));
    }
    error
}

pub fn custom(code: &'static str, status: StatusCode, message: String) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message);
    error.set_status_code(status);
    error
}

/// s3s does not export the errors of its bodies, so they are known by their texts.
pub fn of_body(cause: impl std::fmt::Display) -> S3Error {
    match cause.to_string() {
        text if text.contains("SignatureMismatch") => {
            s3_error!(SignatureDoesNotMatch, "a chunk does not match its signature")
        }
        text if text.contains("Sha256Mismatch") => custom(
            "XAmzContentSHA256Mismatch",
            StatusCode::BAD_REQUEST,
            "the body does not match x-amz-content-sha256".into(),
        ),
        _ => s3_error!(IncompleteBody, "the body broke off, or is not as long as it says"),
    }
}
