//! Fetching a few blocks from other nodes, for a replica that cannot repair them from its own disks.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use matinee_model::{MemberName, Refusal};
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::{Failure, Record, Wire};
use matinee_store::Elsewhere;

use super::tap::{Incoming, RemoteTap, Standing};
use crate::delivery::Delivery;

impl Elsewhere for Delivery {
    async fn fetch(&self, title: &Arc<Record>, range: Range<u64>) -> Result<Bytes, Failure> {
        let listing = self.leader.lookup(Key::Version(title.version.to_wire())).await?;
        let mut outcome = Err(Refusal::NO_HOLDER.into());
        for source in listing.sources.iter().filter(|source| **source != self.name) {
            outcome = fetch_from(self, source, title, range.clone()).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

/// It runs on lent capacity, like a download.
async fn fetch_from(
    delivery: &Delivery,
    source: &MemberName,
    title: &Record,
    range: Range<u64>,
) -> Result<Bytes, Failure> {
    let request = internal::HoldRequest {
        version: title.version.to_wire(),
        home: delivery.name.to_string(),
        ..Default::default()
    };
    let tap = RemoteTap::hold(delivery, source, request, Standing::default(), 0..0).await?;
    let (mut incoming, mut bytes) = (Incoming::default(), BytesMut::new());
    while let rest = (range.start + bytes.len() as u64..range.end)
        && !rest.is_empty()
    {
        bytes.extend_from_slice(&tap.pull(&mut incoming, rest, true).await?);
    }
    Ok(bytes.freeze())
}
