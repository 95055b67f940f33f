//! Fetching what the model wants of a feed, and putting it in the store.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::home::{FeedId, TrackId};
use matinee_proto::Failure;
use tokio::sync::Notify;

use super::hold::Incoming;
use super::state::State;
use super::supply::{Complaint, Turn, Turns};
use super::{Home, Track};

/// What is asked for in front of a reader until the line says that it needs more.
const LEAST_TRANSIT_BYTES: u64 = 512 * 1024;
/// A rendition is stored in many runs. The next is asked for before this one has come, so that the line never idles.
const RUNS_AT_ONCE: usize = 3;
/// However little time has passed, the parts are reviewed after so much has come.
const REVIEW_BYTES: u64 = 8 * 1024 * 1024;

pub(super) struct Pump {
    home: Arc<Home>,
    feed: FeedId,
    turns: Turns,
    /// What it should fetch may have changed.
    news: Arc<Notify>,
    had_bytes: bool,
}

/// What a feed should be fetching.
struct Want {
    track: Track,
    range: Range<u64>,
    /// How long its reader can do without, and how far it is expected to go on.
    lead: Duration,
    horizon: u64,
}

impl Pump {
    pub fn new(home: Arc<Home>, feed: FeedId, turns: Turns, news: Arc<Notify>) -> Self {
        Self { home, feed, turns, news, had_bytes: false }
    }

    /// Returns when the supply has ended.
    pub async fn run(mut self) {
        let mut turns = self.turns.current.clone();
        loop {
            let turn = turns.borrow_and_update().clone();
            let work = async {
                if let Some(turn) = turn {
                    self.had_bytes = false;
                    let cause = self.fetch(&turn).await;
                    let complaint =
                        Complaint { turn: turn.number, feed: self.feed, cause, had_bytes: self.had_bytes };
                    self.turns.complaints.send(complaint).ok();
                }
                std::future::pending().await
            };
            let changed = tokio::select! {
                changed = turns.changed() => changed,
                never = work => never,
            };
            if changed.is_err() {
                return;
            }
        }
    }

    /// Goes on until it fails.
    async fn fetch(&mut self, turn: &Turn) -> Failure {
        let mut runs = VecDeque::<Incoming>::new();
        loop {
            self.home.store.parts().wait_for_memory().await;
            let transit_bytes = runs.front().map_or(0, Incoming::reach).max(LEAST_TRANSIT_BYTES);
            let Some(want) = self.home.state.lock().want(self.feed, transit_bytes) else {
                return Failure::Unavailable("the feed has ended".into());
            };
            ask_for(&want, &mut runs, turn);

            let Some(run) = runs.front_mut().filter(|_| !want.range.is_empty()) else {
                self.news.notified().await;
                continue;
            };
            tokio::select! {
                biased;
                bytes = run.next() => match bytes {
                    Ok(bytes) => self.put(want.track.id, want.range.start, bytes),
                    Err(cause) => return cause,
                },
                () = self.news.notified() => {}
            }
        }
    }

    fn put(&mut self, track: TrackId, offset: u64, mut bytes: Bytes) {
        self.had_bytes = true;
        self.home.update(|state, now| {
            // While they were on their way, the feed may have passed to another rendition.
            let Some((_, reader)) = state.model.feed(self.feed) else { return };
            if state.model.track_of(reader) != track {
                return;
            }
            let length = bytes.len() as u64;
            state.model.arrived(self.feed, offset..offset + length);
            let in_replica = state.model.in_replica(reader).saturating_sub(offset).min(length);
            self.home.store.parts().put(track, offset + in_replica, bytes.split_off(in_replica as usize));
            state.troubles.remove(&track);
            state.wake_readers(track);

            state.bytes_since_review += length;
            if state.bytes_since_review >= REVIEW_BYTES {
                self.home.review(state, now);
            }
        });
    }
}

impl State {
    fn want(&mut self, feed: FeedId, transit_bytes: u64) -> Option<Want> {
        let (_, reader) = self.model.feed(feed)?;
        let (range, place) = (self.model.want(feed, transit_bytes), self.places.get(&reader)?);
        let horizon = if range.end > place.request_end { place.track.size } else { place.request_end };
        Some(Want { track: place.track.clone(), range, lead: self.model.lead(reader), horizon })
    }
}

/// Makes `runs` the first stored runs of the want, and keeps those that are on their way already.
fn ask_for(want: &Want, runs: &mut VecDeque<Incoming>, turn: &Turn) {
    if want.range.is_empty() {
        // One that has all come costs nothing to keep, and will most likely be extended.
        return runs.retain(|run| run.range().is_empty());
    }

    let wanted = want.track.stored(want.range.clone());
    let mut lead = want.lead;
    for (index, (range, all)) in
        wanted.zip(want.track.stored(want.range.start..want.horizon)).take(RUNS_AT_ONCE).enumerate()
    {
        while runs.get(index).is_some_and(|run| run.range().start != range.start) {
            runs.remove(index);
        }
        if index == runs.len() {
            runs.push_back(turn.way.open(range.start, turn.follows));
        }
        runs[index].extend_to(range.end, lead, all.end);
        lead += want.track.rate.time_for(range.end - range.start);
    }
}
