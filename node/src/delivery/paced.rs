//! A replica on this node's disks, read no faster than its flow allows.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use matinee_proto::Failure;
use matinee_store::{Reading, Replica};

use super::Flow;

pub struct PacedReplica {
    pub replica: Arc<Replica>,
    pub flow: Flow,
}

/// What one reader has taken off the disks and not yet sent.
#[derive(Default)]
pub struct ReadAhead {
    bytes: Bytes,
    reading: Reading,
}

impl PacedReplica {
    /// The next bytes of `range`, when the flow allows them.
    pub async fn pull(
        &self,
        ahead: &mut ReadAhead,
        range: Range<u64>,
        follow: bool,
    ) -> Result<Bytes, Failure> {
        if ahead.bytes.is_empty() {
            ahead.bytes = ahead.reading.next(&self.replica, range, self.flow.pace(), follow).await?;
        }

        let allowed = self.flow.take(ahead.bytes.len()).await?;
        if allowed < ahead.bytes.len() {
            ahead.reading.slow_down();
        }
        Ok(ahead.bytes.split_to(allowed))
    }
}
