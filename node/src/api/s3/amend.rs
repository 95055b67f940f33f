//! Changing an object's headers in place. They are read, changed and written back whole, so two changes must take turns,
//! or one of metadata could undo one that made the object private.

use std::collections::BTreeMap;
use std::time::Duration;

use matinee_proto::internal::edit::Amend;
use matinee_proto::{Failure, Record};
use s3s::{S3ErrorCode, S3Result, s3_error};

use super::Service;
use super::errors::error;

const TRIES: u32 = 8;
/// For the other change to reach this node. It doubles each time.
const FIRST_PAUSE: Duration = Duration::from_millis(20);

impl Service {
    /// Fails with `OperationAborted` if `title` is no longer as it was read.
    pub(super) async fn amend(
        &self,
        title: &Record,
        content_type: String,
        headers: BTreeMap<String, String>,
    ) -> S3Result<()> {
        let amend =
            Amend { content_type: Some(content_type), headers, edits: Some(title.edits), ..Amend::default() };
        match self.library.amend(title.name.to_string(), &title.version.to_string(), amend).await {
            Err(Failure::Unmet(_)) => {
                Err(s3_error!(OperationAborted, "the object keeps changing; try again"))
            }
            outcome => outcome.map_err(error),
        }
    }
}

/// `change` must read the object anew each time.
pub async fn again_if_overtaken<T, Change: Future<Output = S3Result<T>>>(
    change: impl Fn() -> Change,
) -> S3Result<T> {
    for tried in 0..TRIES - 1 {
        match change().await {
            Err(cause) if *cause.code() == S3ErrorCode::OperationAborted => {
                tokio::time::sleep(FIRST_PAUSE * (1 << tried)).await
            }
            outcome => return outcome,
        }
    }
    change().await
}
