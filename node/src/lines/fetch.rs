//! A reader's side of a line: extents come in any order, and leave in the right one.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::home::line::{HoldId, Terms, WantId};
use matinee_model::{Rate, Refusal, Version};
use matinee_proto::Failure;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Line;

/// The right to ask for one title's bytes. The source must be told of it under the same id.
pub struct Hold {
    line: Arc<Line>,
    id: HoldId,
    version: Version,
    floor: Mutex<Rate>,
}

/// A range on its way here. Dropping it stops the asking.
pub struct Fetch {
    line: Arc<Line>,
    /// `None` if its hold had ended.
    want: Option<WantId>,
    /// What has not been taken.
    pub range: Range<u64>,
    news: Arc<Notify>,
}

/// What has arrived of one want.
pub(super) struct Inbox {
    pub version: Version,
    pub follows: bool,
    /// How far its reader is expected to go on, for the source to read ahead by.
    pub horizon: u64,
    extents: BTreeMap<u64, Bytes>,
    /// Why nothing more will come from this offset on.
    failure: Option<(u64, Failure)>,
    news: Arc<Notify>,
}

impl Inbox {
    pub fn put(&mut self, offset: u64, data: Bytes) {
        self.extents.insert(offset, data);
        self.news.notify_one();
    }

    pub fn fail(&mut self, offset: u64, cause: Failure) {
        self.failure = Some((offset, cause));
        self.news.notify_one();
    }
}

impl Hold {
    /// One that `must_fit` is refused if the line has been measured, and has no room for its floor.
    pub fn open(
        line: Arc<Line>,
        id: u64,
        version: Version,
        terms: Terms,
        must_fit: bool,
    ) -> Result<Self, Refusal> {
        if must_fit {
            line.reserve_if_it_fits(terms.floor)?
        } else {
            line.reserve(terms.floor)
        }
        line.update(|state, now| state.fetcher.open_hold(now, HoldId(id), terms));
        Ok(Self { line, id: HoldId(id), version, floor: terms.floor.into() })
    }

    /// The source must have agreed to a higher floor.
    pub fn set_terms(&self, terms: Terms) {
        self.line.release(std::mem::replace(&mut self.floor.lock(), terms.floor));
        self.line.reserve(terms.floor);
        self.line.update(|state, now| state.fetcher.set_terms(now, self.id, terms));
    }

    /// With `follows`, the source waits for slow disks or for a copy that is just behind, instead of declining.
    pub fn fetch(&self, range: Range<u64>, follows: bool) -> Fetch {
        let news = Arc::<Notify>::default();
        let want = self.line.update(|state, now| {
            let want = state.fetcher.open_want(now, self.id, range.clone())?;
            let (version, extents) = (self.version, BTreeMap::new());
            state.inboxes.insert(
                want,
                Inbox { version, follows, horizon: 0, extents, failure: None, news: news.clone() },
            );
            Some(want)
        });
        Fetch { line: self.line.clone(), want, range, news }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.line.release(*self.floor.lock());
        self.line.update(|state, _| {
            let wants = state.fetcher.close_hold(self.id);
            wants
                .iter()
                .filter_map(|want| state.inboxes.remove(want))
                .for_each(|inbox| inbox.news.notify_one());
        });
    }
}

impl Fetch {
    /// The next bytes, verified. Nothing is lost if the wait for them is dropped.
    pub async fn next(&mut self) -> Result<Bytes, Failure> {
        let ended = || Failure::Unavailable("the hold has ended".into());
        let (want, offset) = (self.want.ok_or_else(ended)?, self.range.start);
        loop {
            let next = self.line.update(|state, now| {
                let inbox = state.inboxes.get_mut(&want).ok_or_else(ended)?;
                match (inbox.extents.remove(&offset), &inbox.failure) {
                    (Some(data), _) => {
                        state.fetcher.taken(now, want, offset + data.len() as u64);
                        Ok(Some(data))
                    }
                    (None, Some((from, cause))) if *from <= offset => Err(cause.clone()),
                    (None, _) => Ok(None),
                }
            });
            if let Some(data) = next? {
                self.range.start += data.len() as u64;
                return Ok(data);
            }
            self.news.notified().await;
        }
    }

    /// For bytes that are still coming in at the source.
    pub fn extend_to(&mut self, end: u64) {
        self.extend_for_reader(end, Duration::ZERO, end);
    }

    /// Its reader has enough in hand for `lead`, and is expected to go on to `horizon`.
    pub fn extend_for_reader(&mut self, end: u64, lead: Duration, horizon: u64) {
        let (Some(want), true) = (self.want, end > self.range.end) else { return };
        self.range.end = end;
        self.line.update(|state, now| {
            state.inboxes.entry(want).and_modify(|inbox| inbox.horizon = horizon);
            state.fetcher.extend_want(now, want, end, lead);
        });
    }

    /// How far beyond what has been taken it may ask.
    pub fn reach(&self) -> u64 {
        self.want.map_or(0, |want| self.line.read(|state| state.fetcher.reach(want)))
    }
}

impl Drop for Fetch {
    fn drop(&mut self) {
        if let Some(want) = self.want {
            self.line.update(|state, now| {
                state.inboxes.remove(&want);
                state.fetcher.close_want(now, want);
            });
        }
    }
}
