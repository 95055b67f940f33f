//! A replica that is open for reading. It stays readable even after it has been removed.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::stripe::PIECE_BYTES;
use matinee_model::{RoundTrip, Version};
use matinee_proto::Failure;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Slot;
use crate::format::stripes::Stripes;

/// A copy that has not moved for this long, on a fast network, is not worth waiting for.
const COPY_PATIENCE: Duration = Duration::from_secs(3);
/// How far beyond a copy a reader may be and still wait for it.
const NEAR_BYTES: u64 = 2 * PIECE_BYTES;

pub struct Replica {
    pub(crate) slot: Arc<Slot>,
    /// Replaced when the replica is laid out afresh or its blocks move, so that its readers move over.
    pub(crate) stripes: Mutex<Arc<Stripes>>,
    /// How much has been written. The sender goes when no more will be.
    pub(crate) written: watch::Receiver<u64>,
    /// To where its copy comes from.
    pub source_distance: Mutex<RoundTrip>,
}

impl Replica {
    pub(crate) async fn open(slot: Arc<Slot>) -> Result<Self, Failure> {
        let stripes = Stripes::open(slot.placement(), slot.context.clone()).await?;
        let written = watch::channel(stripes.map.size()).1;
        Ok(Self { slot, stripes: stripes.into(), written, source_distance: Mutex::default() })
    }

    pub fn version(&self) -> Version {
        self.slot.version
    }

    pub fn size(&self) -> u64 {
        self.stripes().map.size()
    }

    pub(crate) fn stripes(&self) -> Arc<Stripes> {
        self.stripes.lock().clone()
    }

    /// Past the end of a copy it fails with `OutOfRange`, unless it may `follow` and the copy is just behind.
    pub(crate) async fn wait_for(&self, offset: u64, follow: bool) -> Result<(), Failure> {
        let overtaken = || Failure::OutOfRange("the replica has not been copied that far".into());
        match *self.written.borrow() {
            written if written > offset => return Ok(()),
            written if !follow || offset > written + NEAR_BYTES => {
                return Err(overtaken());
            }
            _ => {}
        }

        // A slow title takes long over a piece, so any stir of the copy counts as progress.
        let mut written = self.written.clone();
        while *written.borrow_and_update() <= offset {
            let patience = self.source_distance.lock().patience(COPY_PATIENCE);
            let stirred = tokio::time::timeout(patience, written.changed()).await;
            stirred.map_err(|_| overtaken())?.map_err(|_| overtaken())?;
        }
        Ok(())
    }
}
