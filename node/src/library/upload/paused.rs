//! Large uploads that broke off, kept for a while so that their uploader can go on from where they stopped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::playback::RESUMABLE_BYTES;
use matinee_proto::v1;
use parking_lot::Mutex;

use super::Transfer;

/// One is kept for as long as it had run, since that is what starting again would cost, within these.
const KEPT: (Duration, Duration) = (Duration::from_secs(20), Duration::from_secs(3600));
const MAX_PAUSED: usize = 64;

/// By their titles' names.
#[derive(Default)]
pub struct Paused(Mutex<HashMap<String, Transfer>>);

impl Paused {
    /// How much of this very upload is here.
    pub fn progress(&self, header: &v1::PutHeader) -> v1::ProgressResponse {
        let paused = self.0.lock();
        let transfer = paused.get(&header.name).filter(|transfer| transfer.is_for(header));
        transfer.map_or_else(Default::default, |transfer| v1::ProgressResponse {
            received_bytes: transfer.content.count(),
            blake3: transfer.content.finalize().as_bytes().to_vec().into(),
        })
    }

    /// Any other upload of the name makes a paused one pointless, so it goes either way.
    pub(super) fn take(&self, header: &v1::PutHeader) -> Option<Transfer> {
        let transfer = self.0.lock().remove(&header.name);
        transfer.filter(|transfer| transfer.is_for(header) && transfer.content.count() == header.offset)
    }

    pub(super) fn keep(self: &Arc<Self>, transfer: Transfer) {
        let (name, state) = (transfer.header.name.clone(), (transfer.version, transfer.content.count()));
        let span = transfer.began.elapsed().clamp(KEPT.0, KEPT.1);
        let mut paused = self.0.lock();
        if !transfer.header.resumable
            || transfer.content.count() < RESUMABLE_BYTES
            || paused.len() >= MAX_PAUSED
        {
            return;
        }
        paused.insert(name.clone(), transfer);

        let paused = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(span).await;
            paused.0.lock().retain(|own, transfer| {
                *own != name || (transfer.version, transfer.content.count()) != state
            });
        });
    }
}
