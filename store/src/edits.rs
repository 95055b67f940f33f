//! Taking the catalog's newer records of titles that are held here, as after a rename.
//!
//! A folder of ten thousand titles is renamed in one step, and their manifests take a minute to write. So the records
//! go first into one file on each disk, and the manifests follow in the background.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::Version;
use matinee_proto::internal::holding::State;
use matinee_proto::internal::{EditedTitles, Manifest};
use matinee_proto::{Failure, Record, Wire, frame};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::Store;

const FILE: &str = "edits";

/// The orders of one rename come close together, and are saved together.
const GATHERING: Duration = Duration::from_millis(10);
const RETRY_PAUSE: Duration = Duration::from_secs(3);

type Records = HashMap<Version, Arc<Record>>;

#[derive(Default)]
pub struct Edits {
    /// Those that are not yet on the disks.
    incoming: Mutex<Records>,
    /// Those that are in the file, and may not be in their manifests.
    saved: Mutex<Records>,
    to_save: Notify,
    to_write_out: Notify,
}

impl Store {
    /// The replica goes by `title` at once, which a hung disk must not delay. It is reported anew when that is saved.
    pub fn take_edits(&self, title: &Arc<Record>) {
        if self.replace_record(title) {
            keep_newer(&mut self.edits.incoming.lock(), title.clone());
            self.edits.to_save.notify_one();
        }
    }

    /// Applies what an earlier run left in the file. It blocks.
    pub(crate) fn load_edits(&self) {
        let files = self.notes(FILE).filter_map(|(path, bytes)| {
            let file = frame::unseal::<EditedTitles>(&bytes);
            Some(file.inspect_err(|cause| tracing::warn!(?path, %cause, "a file is passed over")).ok()?.0)
        });
        for title in files.flat_map(|file| file.titles).flat_map(Record::from_wire).map(Arc::new) {
            self.replace_record(&title);
            self.report_saved(&title);
            keep_newer(&mut self.edits.saved.lock(), title);
        }
        self.edits.to_write_out.notify_one();
    }

    /// Never returns.
    pub(crate) async fn keep_edits(&self) {
        tokio::join!(self.keep_saving_edits(), self.keep_writing_out_edits());
    }

    async fn keep_saving_edits(&self) {
        loop {
            self.edits.to_save.notified().await;
            sleep(GATHERING).await;

            let new = std::mem::take(&mut *self.edits.incoming.lock());
            let titles = {
                let saved = &mut self.edits.saved.lock();
                new.values().for_each(|title| keep_newer(saved, title.clone()));
                saved.values().map(|title| title.to_wire()).collect()
            };
            // A full disk must not hold up a rename. The manifest is tried until it can be written.
            if let Err(cause) = self.replace_note(FILE, frame::seal(&EditedTitles { titles }).into()).await {
                tracing::warn!(%cause, "new names cannot be saved on every disk");
            }
            new.values().for_each(|title| self.report_saved(title));
            self.edits.to_write_out.notify_one();
        }
    }

    async fn keep_writing_out_edits(&self) {
        loop {
            self.edits.to_write_out.notified().await;
            let titles: Vec<_> = self.edits.saved.lock().values().cloned().collect();
            for title in &titles {
                if self.write_out(title).await.unwrap_or(false) {
                    let saved = &mut self.edits.saved.lock();
                    if saved.get(&title.version).is_some_and(|own| own.edits == title.edits) {
                        saved.remove(&title.version);
                    }
                }
            }

            if !self.edits.saved.lock().is_empty() {
                sleep(RETRY_PAUSE).await;
                self.edits.to_write_out.notify_one();
            } else if !titles.is_empty() {
                self.edits.to_save.notify_one();
            }
        }
    }

    /// Says whether the file can now do without `title`. A replica that is still being copied has no manifest yet.
    async fn write_out(&self, title: &Record) -> Result<bool, Failure> {
        let Some(slot) = self.slot(title.version) else { return Ok(true) };
        let _turn = slot.turn.lock().await;
        match self.edit(&slot, |entry| entry.state) {
            Some(State::Complete | State::Stranded) => {}
            state => return Ok(state.is_none()),
        }

        let placement = slot.placement();
        let manifest = placement.manifest().await?;
        let is_newer = manifest.title.as_ref().is_some_and(|own| own.edits > title.edits);
        let manifest =
            if is_newer { manifest } else { Manifest { title: Some(title.to_wire()), ..manifest } };
        placement.unsaved.lock().iter_mut().for_each(|unsaved| **unsaved = manifest.clone());
        Ok(placement.save_manifest(&manifest).await.is_ok())
    }
}

fn keep_newer(records: &mut Records, title: Arc<Record>) {
    if records.get(&title.version).is_none_or(|own| own.edits < title.edits) {
        records.insert(title.version, title);
    }
}
