//! What the shell keeps beside the model: whose each reader is, each feed's task, and who is waiting for what.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use matinee_model::home::{self as model, FeedId, ReaderId, TrackId};
use matinee_model::{Time, TitleName, Version};
use matinee_proto::{Failure, Record};
use matinee_store::Replica;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::Track;
use super::account::{AccountId, Entry};
use super::feeds::Feeding;
use crate::cluster::Booking;

#[derive(Default)]
pub(super) struct State {
    pub model: model::Home,
    pub accounts: HashMap<AccountId, Entry>,
    /// Of every reader that is open.
    pub places: HashMap<ReaderId, Place>,
    pub feeds: HashMap<FeedId, Feeding>,
    /// The titles that have accounts.
    pub in_use: HashMap<Version, InUse>,
    /// Those that have been read since the node started, and of which there may still be parts.
    pub known: HashMap<TitleName, Arc<Record>>,

    /// Who is waiting for news of each track.
    pub waiting: HashMap<TrackId, Vec<Arc<Notify>>>,
    /// The tracks of which a feed has lost its source, until bytes come again.
    pub troubles: HashMap<TrackId, Failure>,

    pub to_rebook: BTreeSet<AccountId>,
    pub to_give_back: Vec<Arc<Booking>>,
    pub to_forecast: BTreeSet<Version>,
    pub bytes_since_review: u64,
    pub last_id: u64,
}

pub(super) struct Place {
    pub account: AccountId,
    pub track: Track,
    /// The end of what its reader has asked for.
    pub request_end: u64,
    /// Why it has no feed.
    pub obstacle: Option<Obstacle>,
    /// For a reader that gets a feed only when it needs one: when it may next have one.
    pub next_try: Time,
}

#[derive(Clone)]
pub(super) struct Obstacle {
    pub cause: Failure,
    /// Trying again is of no use. The reader fails when it comes to a byte that is missing.
    pub is_final: bool,
}

#[derive(Default)]
pub(super) struct InUse {
    pub accounts: Vec<AccountId>,
    /// A replica that is being filled here, or has been since they began, and how much of it may be read.
    pub replica: Option<(Arc<Replica>, u64)>,
}

/// A task that ends when this is dropped.
pub(super) struct Task(AbortHandle);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Whether an obstacle is of a kind that goes away: a line or a node that is down, or capacity that is taken.
pub fn will_pass(obstacle: &Failure) -> bool {
    matches!(obstacle, Failure::Refused(_) | Failure::Unavailable(_))
}

impl State {
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn account_of(&self, reader: ReaderId) -> Option<AccountId> {
        self.places.get(&reader).map(|place| place.account)
    }

    pub fn feed_of(&self, reader: ReaderId) -> Option<FeedId> {
        self.model.booking(reader).feed.map(|feed| feed.id)
    }

    pub fn obstruct(&mut self, reader: ReaderId, obstacle: Obstacle) {
        let Some(place) = self.places.get_mut(&reader) else { return };
        if !place.obstacle.as_ref().is_some_and(|earlier| earlier.is_final) {
            place.obstacle = Some(obstacle);
        }
        self.wake_readers(self.model.track_of(reader));
    }

    /// Has `news` told when something next happens to the track, and at the next review in any case.
    pub fn wait_for(&mut self, track: TrackId, news: &Arc<Notify>) {
        self.waiting.entry(track).or_default().push(news.clone());
    }

    pub fn wake_readers(&mut self, track: TrackId) {
        self.waiting.remove(&track).into_iter().flatten().for_each(|news| news.notify_one());
    }

    /// For when what the reader's feed should fetch has changed.
    pub fn wake_feed_of(&self, reader: ReaderId) {
        if let Some(feeding) = self.feed_of(reader).and_then(|feed| self.feeds.get(&feed)) {
            feeding.news.notify_one();
        }
    }

    /// Tells the model how much of the reader's track is in the replica of its title.
    pub fn show_replica(&mut self, reader: ReaderId) {
        let Some(Place { track, .. }) = self.places.get(&reader).filter(|place| !place.track.id.is_relayed())
        else {
            return;
        };
        let replica = self.in_use.get(&track.id.version).and_then(|title| title.replica.as_ref());
        let bytes = replica.map_or(0, |&(_, written)| track.length_before(written));
        if bytes != self.model.in_replica(reader) {
            let track = track.id;
            self.model.set_in_replica(reader, bytes);
            self.wake_readers(track);
        }
    }

    pub fn set_replica(&mut self, version: Version, replica: Option<(Arc<Replica>, u64)>) {
        let Some(title) = self.in_use.get_mut(&version) else { return };
        title.replica = replica;
        let accounts = title.accounts.iter().filter_map(|account| self.accounts.get(account));
        let readers: Vec<_> = accounts.flat_map(Entry::readers).collect();
        readers.into_iter().for_each(|reader| self.show_replica(reader));
    }
}
