//! Keeping on the disks what a site needs after a restart with no leader: its rules, its meter, and the last that it heard
//! of the cluster.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::site::{Meter, Tally};
use matinee_proto::frame::{self, FrameError};
use matinee_proto::internal::{SiteRecord, site_record};
use matinee_store::Store;
use tokio::time::{Instant, sleep};

use super::Site;
use crate::cluster::{LeaderClient, Mirror};

const NAME: &str = "site";
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// The least time from one save to the next for the sake of the status, which changes with every node that comes.
const STATUS_EVERY: Duration = Duration::from_secs(5);
/// The same for the passing of time alone.
const ROUTINE: Duration = Duration::from_secs(600);
/// It is saved whenever one part in this many of the quota has been used, so a crash forgets little more.
const QUOTA_STEPS: u64 = 1000;

pub struct SiteFile {
    site: Arc<Site>,
    leader: Arc<LeaderClient>,
    store: Arc<Store>,
    /// What was last saved. Absent if a newer release has written the file, which is then left as it is.
    saved: Option<tokio::sync::Mutex<SiteRecord>>,
}

impl SiteFile {
    /// Tells `site` and `leader` what the disks have. It blocks.
    pub fn open(site: Arc<Site>, leader: Arc<LeaderClient>, store: Arc<Store>) -> Self {
        let (mut latest, mut is_newer) = (SiteRecord::default(), false);
        for (path, bytes) in store.notes(NAME) {
            match frame::unseal::<SiteRecord>(&bytes) {
                Ok((record, _)) if record.serial > latest.serial => latest = record,
                Ok(_) => {}
                Err(cause) => {
                    tracing::warn!(?path, %cause, "a record of this site cannot be read");
                    is_newer |= matches!(cause, FrameError::Newer(_));
                }
            }
        }

        site.set_rules(latest.rules.clone().unwrap_or_default());
        latest.status.clone().into_iter().for_each(|status| leader.remember(status));
        let mut state = site.state.lock();
        state.meter = Meter { day: read_tally(latest.day), month: read_tally(latest.month) };
        state.in_touch_unix_s = latest.in_touch_unix_s;
        drop(state);
        Self { site, leader, store, saved: (!is_newer).then(|| latest.into()) }
    }

    /// Never returns.
    pub async fn keep_saving(self: Arc<Self>, mirror: Arc<Mirror>) {
        let (mut rules, mut rosters) = (self.site.pins(), self.leader.rosters());
        let (mut last_save, mut left_then, mut was_current) = (Instant::now(), None, false);
        loop {
            sleep(LOOK_EVERY).await;
            let is_current = mirror.is_current();
            if is_current {
                self.site.note_in_touch();
            }

            let step =
                self.site.state.lock().rules.quota.map_or(u64::MAX, |quota| quota.size.0 / QUOTA_STEPS);
            let left = self.site.limits().quota_left_bytes;
            let is_due = rules.has_changed().unwrap_or(false)
                || std::mem::replace(&mut was_current, is_current) != is_current
                || left.zip(left_then).is_none_or(|(now, then): (u64, u64)| now.abs_diff(then) > step)
                    && left != left_then
                || last_save.elapsed()
                    >= if rosters.has_changed().unwrap_or(false) { STATUS_EVERY } else { ROUTINE };
            if is_due {
                rules.mark_unchanged();
                rosters.mark_unchanged();
                (last_save, left_then) = (Instant::now(), left);
                self.save().await;
            }
        }
    }

    pub async fn save(&self) {
        let Some(saved) = &self.saved else { return };
        let saved = &mut *saved.lock().await;
        let status = Some(self.leader.last_status());
        *saved = {
            let state = self.site.counted();
            SiteRecord {
                serial: saved.serial + 1,
                rules: Some(state.form.clone()),
                status,
                in_touch_unix_s: state.in_touch_unix_s,
                day: Some(write_tally(state.meter.day)),
                month: Some(write_tally(state.meter.month)),
            }
        };
        if let Err(cause) = self.store.replace_note(NAME, frame::seal(saved).into()).await {
            tracing::warn!(%cause, "the record of this site cannot be saved");
        }
    }
}

fn read_tally(form: Option<site_record::Tally>) -> Tally {
    let site_record::Tally { number, bytes, ran_s } = form.unwrap_or_default();
    Tally { number, bytes, ran: Duration::from_secs(ran_s) }
}

fn write_tally(Tally { number, bytes, ran }: Tally) -> site_record::Tally {
    site_record::Tally { number, bytes, ran_s: ran.as_secs() }
}
