//! The life of a feed's task: its start, what it reports, and its end.

use std::sync::Arc;

use matinee_model::cluster::Purpose;
use matinee_model::home::line::Terms;
use matinee_model::home::{FeedId, ReaderId, Role, TrackId};
use matinee_model::{MemberName, Rate, Time};
use matinee_proto::Failure;
use matinee_proto::internal::hold_request::Priority;
use tokio::sync::{Notify, watch};

use super::Home;
use super::hold::Hold;
use super::pump::Pump;
use super::state::{Obstacle, State, Task, will_pass};
use super::supply::{Supply, Turns, Wishes};

pub(super) struct Feeding {
    /// For its pump.
    pub news: Arc<Notify>,
    pub source: Option<MemberName>,
    /// Whether a source has ever taken it on.
    pub is_held: bool,
    /// The rate of its hold, if that cannot be lowered.
    pub fixed_rate: Rate,
    /// For an aside, the feed whose hold it shares.
    pub leans_on: Option<FeedId>,
    /// The track that it has last been in trouble on.
    troubled: Option<TrackId>,
    turns: Turns,
    wishes: Option<watch::Sender<Wishes>>,
    _task: Task,
}

impl Feeding {
    pub fn set_terms(&self, terms: Terms, grant: u64) {
        let Some(wishes) = &self.wishes else { return };
        wishes.send_if_modified(|wishes| {
            wishes.grant = grant;
            std::mem::replace(&mut wishes.terms, terms) != terms
        });
    }

    pub fn move_to(&mut self, source: &MemberName, grant: u64) {
        self.source = Some(source.clone());
        self.wishes
            .iter()
            .for_each(|wishes| wishes.send_modify(|wishes| wishes.move_to = Some((source.clone(), grant))));
    }
}

impl State {
    pub fn forget_feed(&mut self, feed: FeedId) {
        if let Some(track) = self.feeds.remove(&feed).and_then(|feeding| feeding.troubled) {
            self.troubles.remove(&track);
        }
    }
}

impl Home {
    /// Adds `rate` to the reader's feed, and starts that if it is new. With no rate it runs on loans.
    pub(super) fn fund(self: &Arc<Self>, state: &mut State, now: Time, reader: ReaderId, rate: Rate) {
        let Some(place) = state.places.get_mut(&reader) else { return };
        let account = place.account;
        place.obstacle.take_if(|_| rate > Rate::ZERO);
        let feed = state.model.fund(now, reader, rate);
        state.to_rebook.insert(account);
        let (Some(entry), false) = (state.accounts.get(&account), state.feeds.contains_key(&feed)) else {
            return;
        };

        let news = Arc::<Notify>::default();
        let pump = |turns: &Turns| Pump::new(self.clone(), feed, turns.clone(), news.clone()).run();
        let seated = entry.seats.iter().filter_map(|seat| state.model.booking(seat.reader).feed);
        let leans_on = seated
            .filter(|other| state.model.role(reader) == Role::Aside && other.rate > Rate::ZERO)
            .max_by_key(|other| other.rate)
            .map(|other| other.id);

        let (turns, wishes, task) = match leans_on.and_then(|other| state.feeds.get(&other)) {
            Some(other) => (other.turns.clone(), None, Task::spawn(pump(&other.turns))),
            None => {
                let priority = match entry.purpose {
                    Purpose::Repair => Priority::Repair,
                    Purpose::Viewing if rate > Rate::ZERO && !entry.is_new_viewer => Priority::Returning,
                    _ => Priority::New,
                };
                let terms = entry.terms(rate, true, entry.rank);
                let grant = entry.booking.as_ref().map_or(0, |booking| booking.id);
                let (wishes, wished) = watch::channel(Wishes { terms, grant, move_to: None });
                let (supply, turns) = Supply::new(self.clone(), feed, entry, priority, wished);
                let pump = pump(&turns);
                (turns, Some(wishes), Task::spawn(async move { tokio::join!(supply.run(), pump).0 }))
            }
        };
        let feeding = Feeding {
            news,
            source: entry.sources.first().cloned(),
            is_held: false,
            fixed_rate: Rate::ZERO,
            leans_on,
            troubled: None,
            turns,
            wishes,
            _task: task,
        };
        state.feeds.insert(feed, feeding);
    }

    pub(super) fn note_hold(self: &Arc<Self>, feed: FeedId, hold: &Hold) {
        self.update(|state, _| {
            let (Some((_, reader)), Some(feeding)) = (state.model.feed(feed), state.feeds.get_mut(&feed))
            else {
                return;
            };
            (feeding.source, feeding.is_held) = (Some(hold.source().clone()), true);
            feeding.fixed_rate = if hold.can_resize() { Rate::ZERO } else { hold.rate() };
            state.to_rebook.extend(state.account_of(reader));
            state.wake_readers(state.model.track_of(reader));
        });
    }

    /// The feed is looking for a source.
    pub(super) fn note_trouble(self: &Arc<Self>, feed: FeedId, cause: &Failure) {
        self.update(|state, _| {
            let (Some((_, reader)), Some(feeding)) = (state.model.feed(feed), state.feeds.get_mut(&feed))
            else {
                return;
            };
            let track = state.model.track_of(reader);
            state.model.interrupted(feed);
            if let Some(earlier) = feeding.troubled.replace(track) {
                state.troubles.remove(&earlier);
            }
            state.troubles.insert(track, cause.clone());
        });
    }

    /// Ends a feed that cannot go on, since the bytes that `blamed` wants cannot be had. That is the feed itself, or
    /// one that leans on it. A viewer asks again if the cause will pass.
    pub(super) fn fail_feed(self: &Arc<Self>, feed: FeedId, blamed: FeedId, cause: Failure) {
        self.update(|state, now| {
            if let Some((_, reader)) = state.model.feed(blamed) {
                let role = state.model.role(reader);
                let is_final = !will_pass(&cause) || matches!(role, Role::Copy | Role::Download);
                state.obstruct(reader, Obstacle { cause, is_final });
            }
            state.model.end_feed(now, blamed);
            state.model.end_feed(now, feed);
        });
    }
}
