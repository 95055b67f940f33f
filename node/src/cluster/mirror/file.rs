//! The mirror on the disks: a row of batches of changes, which is written afresh when most of it is out of date.
//!
//! Any state that the mirror has been in is a sound start for the next comparison. So a file that is torn or damaged
//! counts as far as it can be read, and the disk that has come furthest wins.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::Version;
use matinee_proto::Wire;
use matinee_proto::frame::{self, FrameError};
use matinee_proto::internal::{MirrorBatch, MirroredTitle};
use matinee_store::Store;
use tokio::time::sleep;

use super::{Mirror, State};

const NAME: &str = "catalog";
/// Changes that come within this of each other are saved together.
const PAUSE: Duration = Duration::from_millis(500);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);
/// A batch is in memory twice while it is read or written.
const TITLES_PER_BATCH: usize = 4096;

pub struct MirrorFile {
    mirror: Arc<Mirror>,
    store: Arc<Store>,
    /// Absent if a newer release has written the file, which is then left as it is.
    saved: Option<tokio::sync::Mutex<Saved>>,
}

#[derive(Default)]
struct Saved {
    serial: u64,
    /// The additions and removals in the file.
    changes: usize,
    is_whole: bool,
    /// Every disk is known to end with the batch of `serial`.
    can_append: bool,
}

impl MirrorFile {
    /// Fills `mirror` from the disks. It blocks.
    pub fn open(mirror: Arc<Mirror>, store: Arc<Store>) -> Self {
        let (mut furthest, mut ends) = (Vec::new(), Vec::new());
        for (path, bytes) in store.notes(NAME) {
            let (serial, trouble) = read(&bytes, drop);
            if let Some(cause @ FrameError::Newer(_)) = trouble {
                tracing::warn!(?path, %cause, "the mirror of the catalog is left untouched, and kept in memory alone");
                return Self { mirror, store: store.clone(), saved: None };
            }
            if ends.iter().all(|&(other, _)| other < serial) {
                furthest = bytes;
            }
            ends.push((serial, trouble));
        }

        let (mut changes, mut state) = (0, mirror.state.lock());
        let (serial, _) = read(&furthest, |batch| {
            changes += batch.removed.len() + batch.added.len();
            batch.removed.into_iter().flat_map(Version::from_wire).for_each(|version| state.remove(version));
            batch.added.into_iter().for_each(|title| state.add(title));
            state.is_whole = batch.is_whole;
            state.unsaved.clear();
        });
        let can_append = !ends.is_empty() && ends.iter().all(|&end| end == (serial, None));
        let saved = Saved { serial, changes, is_whole: state.is_whole, can_append };
        drop(state);
        Self { mirror, store, saved: Some(saved.into()) }
    }

    /// Never returns.
    pub async fn keep_saving(self: Arc<Self>) {
        let mut changes = self.mirror.changes();
        changes.mark_changed();
        while changes.changed().await.is_ok() {
            // A failure to append is tried again at once, as a whole file.
            while !self.save().await && !self.save().await {
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            sleep(PAUSE).await;
        }
    }

    /// Says whether every disk now has it.
    pub async fn save(&self) -> bool {
        let Some(saved) = &self.saved else { return true };
        let saved = &mut *saved.lock().await;
        let Some((bytes, appends)) = self.mirror.state.lock().take_unsaved(saved) else { return true };

        saved.can_append = false;
        let outcome = match appends {
            true => self.store.append_note(NAME, bytes.into()).await,
            false => self.store.replace_note(NAME, bytes.into()).await,
        };
        saved.can_append = outcome.is_ok();
        outcome
            .inspect_err(|cause| tracing::warn!(%cause, "the mirror of the catalog cannot be saved"))
            .is_ok()
    }
}

impl State {
    /// The frames to write, and whether they go on the end of the file.
    fn take_unsaved(&mut self, saved: &mut Saved) -> Option<(Vec<u8>, bool)> {
        let unsaved = std::mem::take(&mut self.unsaved);
        let is_in_order = saved.can_append || saved.serial == 0;
        if unsaved.is_empty() && saved.is_whole == self.is_whole && is_in_order {
            return None;
        }
        let appends =
            saved.can_append && saved.changes + unsaved.len() <= 2 * self.by_name.len() + TITLES_PER_BATCH;
        let mut versions: Vec<_> =
            if appends { Vec::from_iter(unsaved) } else { self.by_version.keys().copied().collect() };
        // A name is given up before it is taken again.
        versions.sort_unstable_by_key(|version| self.by_version.contains_key(version));
        saved.changes = versions.len() + if appends { saved.changes } else { 0 };
        saved.is_whole = self.is_whole;

        let (mut bytes, mut rest) = (Vec::new(), &versions[..]);
        loop {
            let some = rest.split_off(..rest.len().min(TITLES_PER_BATCH))?;
            saved.serial += 1;
            // What is left of a file that was cut short must not pass for the whole catalog.
            let is_whole = self.is_whole && (appends || rest.is_empty());
            bytes.extend(frame::seal(&MirrorBatch { serial: saved.serial, is_whole, ..self.batch_of(some) }));
            if rest.is_empty() {
                return Some((bytes, appends));
            }
        }
    }

    fn batch_of(&self, versions: &[Version]) -> MirrorBatch {
        let mut batch = MirrorBatch::default();
        for &version in versions {
            match self.by_version.get(&version).zip(self.fingerprints.get(version)) {
                Some((title, fingerprint)) => {
                    batch.added.push(MirroredTitle { title: Some(title.to_wire()), fingerprint })
                }
                None => batch.removed.push(version.to_wire()),
            }
        }
        batch
    }
}

/// Hands on the batches that follow one another. Returns the serial of the last, and what is wrong with the rest.
fn read(mut bytes: &[u8], mut take: impl FnMut(MirrorBatch)) -> (u64, Option<FrameError>) {
    let mut serial = 0;
    while !bytes.is_empty() {
        match frame::unseal::<MirrorBatch>(bytes) {
            Ok((batch, rest)) if serial == 0 || batch.serial.checked_sub(1) == Some(serial) => {
                (serial, bytes) = (batch.serial, rest);
                take(batch);
            }
            outcome => return (serial, Some(outcome.err().unwrap_or(FrameError::Damaged))),
        }
    }
    (serial, None)
}
