//! The shell round the model's [`Home`](model::Home): everything that is read here and not from a whole replica.
//!
//! ```text
//! Cursor <- parts <- pump <- line <- source
//! ```
//!
//! A viewing, copy or download has an [`Account`], which holds its readers and its entry in the leader's ledger. A
//! [`Cursor`] reads one range through it. Each feed has a task, in which a `Supply` keeps a hold on some source and a
//! pump puts what comes into the store.
//!
//! All of it is in one [`State`] under one lock. Every event goes through [`Home::update`], which then carries out
//! what the model has decided.

mod account;
mod asking;
mod booking;
mod cursor;
mod feeds;
mod hold;
mod pump;
mod seats;
mod state;
mod summary;
mod supply;
mod track;
mod upkeep;

use std::sync::Arc;

use matinee_model::home::{self as model, Command};
use matinee_model::{MemberName, RoundTrip, Time};
use matinee_proto::{Failure, Record};
use matinee_store::Store;
use parking_lot::Mutex;

pub use self::account::{Account, Opening};
pub use self::asking::{Admission, Offer, is_a_seek};
pub use self::cursor::{Cursor, OUTAGE_PATIENCE, Step};
pub use self::state::will_pass;
use self::state::{Obstacle, State};
pub use self::track::Track;
use super::Throttle;
use crate::cluster::{LeaderClient, Reporter, Site};
use crate::lines::{Lines, Peers};

pub struct Home {
    name: MemberName,
    leader: Arc<LeaderClient>,
    reporter: Arc<Reporter>,
    peers: Arc<Peers>,
    lines: Arc<Lines>,
    site: Arc<Site>,
    store: Arc<Store>,
    throttle: Arc<Throttle>,
    state: Mutex<State>,
}

impl Home {
    /// It starts with the parts that are on the disks.
    pub fn new(
        site: Arc<Site>,
        leader: Arc<LeaderClient>,
        reporter: Arc<Reporter>,
        peers: Arc<Peers>,
        lines: Arc<Lines>,
        store: Arc<Store>,
        throttle: Arc<Throttle>,
    ) -> Arc<Self> {
        let mut model = model::Home::default();
        for (track, ranges) in store.parts().held() {
            ranges.into_iter().for_each(|range| model.restore(throttle.now(), track, range));
        }
        let state = Mutex::new(State { model, ..State::default() });
        let home = Arc::new(Self {
            name: site.name.clone(),
            leader,
            reporter,
            peers,
            lines,
            site,
            store,
            throttle,
            state,
        });
        home.update(|state, now| home.review(state, now));
        home
    }

    /// The further of the leader and the other nodes, for a wait that may depend on either.
    pub fn round_trip(&self) -> RoundTrip {
        self.leader.round_trip().further(self.lines.round_trip().unwrap_or_default())
    }

    /// Whether a replica of `title` may be written without taking room that viewers have been promised.
    pub fn make_room_for(&self, title: &Record) -> bool {
        self.state.lock().model.make_room_for(self.throttle.now(), title.size, title.rate)
    }

    /// Tells the model of an event, and carries out what follows from it.
    fn update<T>(self: &Arc<Self>, event: impl FnOnce(&mut State, Time) -> T) -> T {
        let state = &mut *self.state.lock();
        let now = self.throttle.now();
        let outcome = event(state, now);
        loop {
            let commands = state.model.take_commands();
            if commands.is_empty() && state.to_rebook.is_empty() {
                break;
            }
            commands.into_iter().for_each(|command| self.obey(state, command));
            self.rebook(state, now);
        }
        // Only now, so that the leader never sees a rate as free while it passes from one grant to another.
        state.to_give_back.clear();
        outcome
    }

    fn obey(self: &Arc<Self>, state: &mut State, command: Command) {
        match command {
            Command::Rebook(reader) => state.to_rebook.extend(state.account_of(reader)),
            Command::EndFeed(feed) => state.forget_feed(feed),
            Command::Ask(reader) => self.ask_on_the_side(state, reader),
            Command::Remove(track, range) => self.store.parts().remove(track, range),
            Command::GiveUp(reader) => {
                let cause = Failure::Unavailable("no viewer is going to fetch the rest of it".into());
                state.obstruct(reader, Obstacle { cause, is_final: true });
            }
        }
    }
}
