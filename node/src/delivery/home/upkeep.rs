//! The regular review of a home, and what it and the leader tell each other about its parts.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::home::{Means, TrackId, TrackKind};
use matinee_model::ladder::Ladder;
use matinee_model::site::Stage;
use matinee_model::{Size, Time, TitleName, Version};
use matinee_proto::internal::{self, forecasts::Forecast};
use matinee_proto::{Failure, Record, Wire};

use super::Home;
use super::state::State;

const REVIEW_EVERY: Duration = Duration::from_millis(250);
/// With each new viewer's title, so many others that have parts get a new forecast. An idle home asks for none.
const FORECASTS_IN_TURN: usize = 8;
const FORECASTS_PER_REPORT: usize = 4096;
/// So few names are not worth sweeping.
const LEAST_SWEPT: usize = 64;

impl Home {
    /// Never returns.
    pub async fn keep_reviewing(self: Arc<Self>) {
        let mut sweep_at = LEAST_SWEPT;
        loop {
            tokio::time::sleep(REVIEW_EVERY).await;
            self.update(|state, now| {
                self.review(state, now);
                if state.known.len() >= sweep_at {
                    state.known.retain(|_, title| state.model.has_title(title.version));
                    sweep_at = LEAST_SWEPT.max(2 * state.known.len());
                }
            });
        }
    }

    pub(super) fn review(&self, state: &mut State, now: Time) {
        let parts = self.store.parts();
        parts.take_lost().into_iter().for_each(|(track, range)| state.model.lose(now, track, range));
        let (room, keeps_parts) = (parts.room(), self.keeps_parts());
        let ahead =
            if self.site.limits().stage < Stage::NoLeads { self.leader.ahead() } else { Duration::ZERO };
        let spare_bandwidth = self.throttle.spare();
        state
            .model
            .review(now, Means { keeps_parts, ahead, disk: room.disk, memory: room.memory, spare_bandwidth });

        // Leads have grown, and any reader may have come to count on another.
        state.bytes_since_review = 0;
        state.to_rebook.extend(state.accounts.keys());
        state.feeds.values().for_each(|feeding| feeding.news.notify_one());
        state.waiting.drain().flat_map(|(_, waiting)| waiting).for_each(|news| news.notify_one());

        let mut versions = std::mem::take(&mut state.to_forecast);
        if keeps_parts && !versions.is_empty() {
            let turns = FORECASTS_IN_TURN * versions.len();
            versions.extend((0..turns).filter_map(|_| state.model.next_to_forecast()));
            self.ask_for_forecasts(&Vec::from_iter(versions));
        }
    }

    pub fn keeps_parts(&self) -> bool {
        self.leader.policy().keeps_parts()
    }

    /// Parts whose next use is further off than this are being evicted. `None` while there is room for all.
    pub fn horizon(&self) -> Option<Duration> {
        self.state.lock().model.horizon()
    }

    /// Asks a new leader about every title that has parts here, since any of them may have been deleted meanwhile.
    pub fn catch_up(&self) {
        self.ask_for_forecasts(&self.titles_with_parts());
    }

    fn ask_for_forecasts(&self, versions: &[Version]) {
        if self.leader.knows_parts_and_mirrors() {
            versions
                .chunks(FORECASTS_PER_REPORT)
                .for_each(|versions| self.reporter.ask_for_forecasts(versions));
        }
    }

    pub fn take_forecasts(self: &Arc<Self>, forecasts: internal::Forecasts) -> Result<(), Failure> {
        self.update(|state, now| {
            for Forecast { version, wait_ms, is_deleted } in forecasts.titles {
                let version = Version::from_wire(version)?;
                match wait_ms {
                    _ if is_deleted => state.model.forget(now, version),
                    Some(wait_ms) => {
                        state.model.expect_viewer_in(now, version, Duration::from_millis(wait_ms))
                    }
                    None => {}
                }
            }
            Ok(())
        })
    }

    /// For a title of which a whole replica is now here. Its parts stay only for those who are reading them.
    pub fn forget(self: &Arc<Self>, version: Version) {
        self.update(|state, now| state.model.forget(now, version));
    }

    /// The version of a name that was last read here. The name may have been given to another since.
    pub fn last_read(&self, name: &TitleName) -> Option<Arc<Record>> {
        self.state.lock().known.get(name).cloned()
    }

    pub fn last_read_at(&self, version: Version) -> Option<Arc<Record>> {
        self.state.lock().known.values().find(|title| title.version == version).cloned()
    }

    /// Whether it has parts of renditions from before a restart, and the title's index, which says how long those are.
    pub fn can_learn_ladder(&self, title: &Record) -> bool {
        let model = &self.state.lock().model;
        let has_index = |first: Range<u64>| first.start == 0 && first.end >= title.index_bytes();
        !model.undescribed_renditions(title.version).is_empty()
            && model.present(TrackId::whole(title.version)).next().is_some_and(has_index)
    }

    pub fn learn_ladder(&self, version: Version, ladder: &Ladder) {
        let model = &mut self.state.lock().model;
        for track in model.undescribed_renditions(version) {
            if let TrackKind::Rendition(number) = track.kind
                && let Some(rendition) = ladder.rendition(number)
            {
                model.describe(track, Size(rendition.size), rendition.rate);
            }
        }
    }

    /// Whether a new viewer who starts at `offset` is likely to need nothing from the link.
    pub fn would_share(&self, title: &Record, offset: u64) -> bool {
        let start = (!title.has_renditions()).then_some(offset);
        self.state.lock().model.would_share(title.version, start)
    }
}
