//! A replica on this node's disks, read no faster than its flow allows.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use matinee_model::stripe::PIECE_BYTES;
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
    /// What the flow has allowed and has not been sent.
    allowed: usize,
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
            // One who is sure to wait does so before the read, and holds no memory meanwhile.
            if ahead.allowed == 0 && self.flow.is_paid_ahead() {
                let rest_of_piece = (PIECE_BYTES - range.start % PIECE_BYTES).min(range.end - range.start);
                ahead.allowed = self.flow.take(rest_of_piece as usize).await?;
            }
            ahead.bytes = ahead.reading.next(&self.replica, range, self.flow.pace(), follow).await?;
        }
        if ahead.allowed == 0 {
            ahead.allowed = self.flow.take(ahead.bytes.len()).await?;
        }

        if ahead.allowed < ahead.bytes.len() {
            ahead.reading.slow_down();
        }
        let bytes = ahead.bytes.split_to(ahead.allowed.min(ahead.bytes.len()));
        ahead.allowed -= bytes.len();
        Ok(bytes)
    }
}
