//! Getting from the leader what an account still needs of the link: at its admission, and whenever that grows.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::cluster::Purpose;
use matinee_model::home::{ReaderId, Role};
use matinee_model::stripe::PIECE_BYTES;
use matinee_model::{MemberName, Rate, Refusal, Time, Version};
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::{Failure, Wire};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::account::AccountId;
use super::state::{Obstacle, State, Task};
use super::{Account, Home};
use crate::cluster::{Granted, Listing, no_leader};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A lookup that is only of use to explain or improve something does not wait long. The leader may be dead.
const LOOKUP_PATIENCE: Duration = Duration::from_millis(300);

/// What the leader has said already, and so need not be asked.
pub enum Offer {
    /// With the id of the request.
    Verdict(u64, Result<Granted, Refusal>),
    Sources(Vec<MemberName>),
}

pub struct Admission<'a> {
    pub offer: Option<Offer>,
    /// Names the request. It outlasts an admission that is dropped, so that the next takes over the answer.
    pub request_id: &'a Mutex<u64>,
    /// Only a complete replica will do as the source.
    pub is_seek: bool,
    /// Why this node's own replica could not serve it.
    pub at_home: Option<&'a Refusal>,
}

/// Whether a viewer who starts so far into a title is not watching it from its beginning.
pub fn is_a_seek(offset: u64) -> bool {
    offset > PIECE_BYTES
}

/// What an account lacks of the link.
#[derive(Clone, Copy, Default)]
struct Lack {
    /// It cannot play without this. For a ladder, that is at its least rendition.
    essential: Rate,
    all: Rate,
}

impl Account {
    /// Returns once it has all that it cannot play without, and a source has taken it on. The result is true if the
    /// leader wants the title to be kept.
    pub async fn admit(&self, admission: Admission<'_>) -> Result<bool, Failure> {
        let (home, id) = (&self.home, self.id);
        let Admission { offer, request_id, is_seek, at_home } = admission;
        let (version, is_new) = self.describe()?;

        // The leader counts a new viewer's first request, or else the booking that this node makes by itself.
        let (mut verdict, mut is_counted, mut is_kept) = (None, !is_new, false);
        match offer {
            Some(Offer::Verdict(_, given)) => verdict = Some(given.map_err(Failure::from)),
            Some(Offer::Sources(sources)) => home.update(|state, _| state.set_sources(id, sources)),
            None => {}
        }
        loop {
            is_counted |= verdict.is_some();
            let refusal = match verdict.take() {
                Some(Ok(granted)) => {
                    *request_id.lock() = rand::random();
                    is_kept |= granted.purpose == Purpose::Keeping;
                    home.update(|state, now| home.take_grant(state, now, id, granted));
                    None
                }
                refusal => refusal.and_then(Result::err),
            };

            // Another viewer may have come meanwhile, whom this one can follow.
            let Some(rate) = home.update(|state, _| state.needed_to_begin(id)) else { break };
            if let Some(refusal) = refusal {
                return Err(home.explain(version, refusal).await);
            }
            if is_new {
                home.site.check_quota()?;
            }
            let admit = internal::Admit {
                id: *request_id.lock(),
                version: version.to_wire(),
                returning: is_counted,
                is_optional: is_counted && is_new,
                seeking: is_seek,
                at_home: at_home.map(Wire::to_wire),
                rate_bps: rate.0,
                ..Default::default()
            };
            verdict = Some(home.ask_leader(admit, at_home).await);
        }

        home.update(|state, now| home.begin(state, now, id, !is_counted));
        self.until_held().await?;
        Ok(is_kept)
    }

    /// The same for one that needs no grant, and need not know at once whether it will find a source.
    pub fn begin(&self) {
        self.home.update(|state, now| self.home.begin(state, now, self.id, false));
    }

    fn describe(&self) -> Result<(Version, bool), Failure> {
        let state = self.home.state.lock();
        let entry = state.accounts.get(&self.id).ok_or_else(Failure::version_gone)?;
        Ok((entry.title.version, entry.is_new_viewer))
    }

    /// A source alone grants its bandwidth, so it may still turn the leader's choice down.
    async fn until_held(&self) -> Result<(), Failure> {
        let news = Arc::<Notify>::default();
        loop {
            if let Some(outcome) = self.home.update(|state, _| state.check_held(self.id, &news)) {
                return outcome;
            }
            news.notified().await;
        }
    }
}

impl State {
    fn set_sources(&mut self, account: AccountId, sources: Vec<MemberName>) {
        self.accounts.entry(account).and_modify(|entry| entry.sources = sources);
    }

    fn seated(&self, account: AccountId) -> Vec<ReaderId> {
        self.accounts
            .get(&account)
            .into_iter()
            .flat_map(|entry| &entry.seats)
            .map(|seat| seat.reader)
            .collect()
    }

    fn lack(&self, account: AccountId) -> Lack {
        let (Some(entry), readers) = (self.accounts.get(&account), self.seated(account)) else {
            return Lack::default();
        };
        let all = readers.iter().fold(Rate::ZERO, |all, &reader| all.plus(self.model.shortfall(reader)));
        let total = self.shares(account).total;
        let plays_rendition = readers.iter().any(|reader| self.places[reader].track.is_rendition());
        let least = if plays_rendition { entry.title.least_rate() } else { total };

        let is_short = readers.iter().any(|&reader| self.model.is_short(reader));
        Lack { essential: if is_short { least.less(total.less(all)).min(all) } else { Rate::ZERO }, all }
    }

    /// One who was already watching begins with whatever is here, and asks for the rest on the side.
    fn needed_to_begin(&self, account: AccountId) -> Option<Rate> {
        let has_something =
            self.seated(account).iter().all(|&reader| !self.model.readable(reader).is_empty());
        let may_wait = has_something && !self.accounts.get(&account)?.is_new_viewer;
        Some(self.lack(account).essential).filter(|&rate| rate > Rate::ZERO && !may_wait)
    }

    /// `None` while a feed is still calling its source.
    fn check_held(&mut self, account: AccountId, news: &Arc<Notify>) -> Option<Result<(), Failure>> {
        for reader in self.seated(account) {
            match self.feed_of(reader).and_then(|feed| self.feeds.get(&feed)) {
                Some(feeding) if !feeding.is_held => {
                    self.wait_for(self.model.track_of(reader), news);
                    return None;
                }
                Some(_) => {}
                None => {
                    if let Some(obstacle) = &self.places[&reader].obstacle {
                        return Some(Err(obstacle.cause.clone()));
                    }
                }
            }
        }
        self.accounts.entry(account).and_modify(|entry| entry.is_new_viewer = false);
        Some(Ok(()))
    }
}

impl Home {
    /// Asks for what the reader's account lacks, unless that is under way or is its admission's to do.
    pub(super) fn ask_on_the_side(self: &Arc<Self>, state: &mut State, reader: ReaderId) {
        let Some(place) = state.places.get(&reader) else { return };
        let (account, is_hopeless) = (place.account, place.obstacle.as_ref().is_some_and(|own| own.is_final));
        let Some(entry) = state.accounts.get_mut(&account) else { return };
        if entry.booking.is_some() && !entry.is_new_viewer && entry.asking.is_none() && !is_hopeless {
            entry.asking = Some(Task::spawn(self.clone().top_up(account)));
        }
    }

    async fn top_up(self: Arc<Self>, account: AccountId) {
        let mut verdict = None;
        if let Some((version, admit)) = self.update(|state, now| self.next_request(state, now, account)) {
            verdict = Some(match self.ask_leader(admit, None).await {
                Ok(granted) => Ok(granted),
                Err(cause) => Err(self.explain(version, cause).await),
            });
        }

        self.update(|state, now| {
            state.accounts.entry(account).and_modify(|entry| entry.asking = None);
            match verdict {
                Some(Ok(granted)) => self.take_grant(state, now, account, granted),
                Some(Err(cause)) => {
                    for reader in state.seated(account) {
                        if state.model.is_short(reader) && state.feed_of(reader).is_none() {
                            state.obstruct(reader, Obstacle { cause: cause.clone(), is_final: false });
                        }
                    }
                }
                None => {}
            }
        });
    }

    /// What is essential comes before new viewers. The rest is asked for afterwards, and only from what is spare.
    fn next_request(
        self: &Arc<Self>,
        state: &mut State,
        now: Time,
        account: AccountId,
    ) -> Option<(Version, internal::Admit)> {
        self.share_out(state, now, account, Rate::ZERO);
        let (Lack { essential, all }, entry) = (state.lack(account), state.accounts.get(&account)?);
        let is_optional = essential == Rate::ZERO;
        let source = state.shares(account).source;
        if all == Rate::ZERO || (is_optional && source.is_some_and(|source| self.lines.spare(&source) < all))
        {
            return None;
        }
        let admit = internal::Admit {
            id: entry.request_id,
            version: entry.title.version.to_wire(),
            returning: true,
            seeking: true,
            rate_bps: if is_optional { all.0 } else { essential.0 },
            is_optional,
            ..Default::default()
        };
        Some((entry.title.version, admit))
    }

    async fn ask_leader(
        &self,
        admit: internal::Admit,
        at_home: Option<&Refusal>,
    ) -> Result<Granted, Failure> {
        self.leader.rest.wake();
        let deadline = self.leader.deadline();
        loop {
            match (self.reporter.ask(admit.clone()).await.and_then(|answer| answer.verdict), at_home) {
                (Some(verdict), _) => return Ok(verdict?),
                (None, Some(refusal)) => return Err(refusal.clone().into()),
                (None, None) if Instant::now() >= deadline => return Err(no_leader()),
                (None, None) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Tells a title that has been deleted from one whose holders are down.
    pub(super) async fn explain(&self, version: Version, cause: Failure) -> Failure {
        if cause == Refusal::NO_HOLDER.into()
            && let Some(Err(gone @ Failure::NoSuchTitle(_))) = self.look_up_quickly(version).await
        {
            return gone;
        }
        cause
    }

    pub(super) async fn look_up_quickly(&self, version: Version) -> Option<Result<Listing, Failure>> {
        let patience = self.leader.round_trip().allow(LOOKUP_PATIENCE, 1);
        timeout(patience, self.leader.lookup(Key::Version(version.to_wire()))).await.ok()
    }

    /// An account has one entry in the ledger. A later grant is added to that, and then given back.
    fn take_grant(self: &Arc<Self>, state: &mut State, now: Time, account: AccountId, granted: Granted) {
        let Granted { booking, sources, .. } = granted;
        let Some(entry) = state.accounts.get_mut(&account) else { return };
        (entry.sources, entry.request_id) = (sources, rand::random());
        entry.booking.get_or_insert_with(|| booking.clone());
        self.share_out(state, now, account, booking.rate);
        state.to_give_back.push(booking);
        state.to_rebook.insert(account);
    }

    /// Funds the account's seats from `rate`, and from any feed that has more than its track's rate since it came from
    /// a faster one. Those that lack least go first, so that the sound is never given up for a better picture.
    fn share_out(self: &Arc<Self>, state: &mut State, now: Time, account: AccountId, mut rate: Rate) {
        let mut readers = state.seated(account);
        for &reader in readers.iter().filter(|_| readers.len() > 1) {
            let most = state.places[&reader].track.rate;
            let is_movable =
                |feed| state.feeds.get(&feed).is_some_and(|feeding| feeding.fixed_rate == Rate::ZERO);
            if let Some(feed) =
                state.model.booking(reader).feed.filter(|feed| feed.rate > most && is_movable(feed.id))
            {
                rate = rate.plus(feed.rate.less(most));
                state.model.limit_feed(feed.id, most);
            }
        }

        readers.sort_by_key(|&reader| state.model.shortfall(reader));
        for reader in readers {
            let is_copy = state.model.role(reader) == Role::Copy;
            let share = if is_copy { rate } else { state.model.shortfall(reader).min(rate) };
            if share > Rate::ZERO {
                rate = rate.less(share);
                self.fund(state, now, reader, share);
            }
        }
    }

    /// Books an account that needs no grant, and finds a download its source.
    fn begin(self: &Arc<Self>, state: &mut State, now: Time, account: AccountId, is_arrival: bool) {
        let at_home = state.shares(account).at_home;
        let Some(entry) = state.accounts.get_mut(&account) else { return };
        if entry.booking.is_none() && (entry.is_viewing() || entry.purpose == Purpose::Keeping) {
            let version = entry.title.version;
            entry.booking =
                Some(self.reporter.book_local(version, &self.name, at_home, entry.purpose, is_arrival));
        }
        for reader in state.seated(account) {
            let is_all_here = state.model.readable(reader).end >= state.places[&reader].request_end;
            if state.model.role(reader) == Role::Download && !is_all_here {
                self.fund(state, now, reader, Rate::ZERO);
            }
        }
        state.to_rebook.insert(account);
    }
}
