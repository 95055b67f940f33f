//! What one viewing, copy or download has at its home, from its opening to its end.

use std::ops::Range;
use std::sync::Arc;

use matinee_model::budget::Priority;
use matinee_model::cluster::Purpose;
use matinee_model::home::line::Terms;
use matinee_model::home::{self as model, ReaderId, Role};
use matinee_model::{MemberName, Rate, Refusal, RoundTrip, Size, Time};
use matinee_proto::Record;
use matinee_store::Replica;

use super::booking::Shares;
use super::seats::Seat;
use super::state::{Place, State, Task};
use super::{Home, Track};
use crate::cluster::{Booking, Granted};
use crate::delivery::Flow;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct AccountId(u64);

/// Its grants go back when it is dropped.
pub struct Account {
    pub(super) home: Arc<Home>,
    pub(super) id: AccountId,
}

pub struct Opening {
    pub title: Arc<Record>,
    /// What it reads first.
    pub track: Track,
    pub range: Range<u64>,
    pub role: Role,
    pub purpose: Purpose,
    /// Where a line falls short, the lowest ranks keep their rates.
    pub rank: u64,
    /// A viewer who gets their rate and no more, however much is here.
    pub is_steady: bool,
    /// A viewer who goes by the title's timeline, if it has one, and is not owed its rate.
    pub is_timed: bool,
    pub is_new_viewer: bool,
}

pub(super) struct Entry {
    pub title: Arc<Record>,
    pub role: Role,
    pub purpose: Purpose,
    pub rank: u64,
    pub is_steady: bool,
    pub is_timed: bool,
    /// It has not yet been admitted.
    pub is_new_viewer: bool,

    /// The readers that have rates: one, or one each for a ladder's picture and sound.
    pub seats: Vec<Seat>,
    /// The other readers, by their cursors.
    pub asides: Vec<(u64, ReaderId)>,

    /// Its entry in the leader's ledger, and what that says. A download has none.
    pub booking: Option<Arc<Booking>>,
    pub booked: Option<Shares>,
    /// Paces what comes off the disks. A copy has none.
    pub flow: Option<Arc<Flow>>,
    /// The nodes that had the whole title when last heard of, the best first.
    pub sources: Vec<MemberName>,

    /// Names its next request, and its claim if that is refused.
    pub request_id: u64,
    pub asking: Option<Task>,
}

impl Entry {
    pub fn readers(&self) -> impl Iterator<Item = ReaderId> {
        self.seats.iter().map(|seat| seat.reader).chain(self.asides.iter().map(|&(_, reader)| reader))
    }

    /// Those on which a feed of its own fetches.
    pub fn terms(&self, floor: Rate, borrows: bool, rank: u64) -> Terms {
        // A copy for demand is one stream at the title's rate, and leaves the loans to viewers.
        let borrows = borrows && self.purpose != Purpose::Copy;
        Terms { floor, borrows, rank, is_background: self.purpose == Purpose::Keeping }
    }

    pub fn is_viewing(&self) -> bool {
        self.purpose == Purpose::Viewing && self.role != Role::Download
    }
}

impl Home {
    /// Nothing is fetched for it until it is [admitted](Account::admit). It is refused if what is here would have to be
    /// read from disks that have no bandwidth left.
    pub fn open(self: &Arc<Self>, opening: Opening) -> Result<Account, Refusal> {
        let Opening { title, track, range, role, purpose, rank, is_steady, is_timed, is_new_viewer } =
            opening;
        let flow = match (purpose, role) {
            (Purpose::Viewing, Role::Download) => Some(Arc::new(self.throttle.bulk(None))),
            (Purpose::Viewing, _) => Some(Arc::new(self.throttle.unreserved(track.rate, !is_steady))),
            _ => None,
        };
        let (seats, asides, booking, booked, sources, asking) = Default::default();
        let entry = Entry {
            title: title.clone(),
            role,
            purpose,
            rank,
            is_steady,
            is_timed,
            is_new_viewer,
            seats,
            asides,
            booking,
            booked,
            flow: flow.clone(),
            sources,
            request_id: rand::random(),
            asking,
        };

        let (id, reserved) = self.update(|state, now| {
            let id = AccountId(state.next_id());
            state.accounts.insert(id, entry);
            state.in_use.entry(title.version).or_default().accounts.push(id);
            if !track.id.is_relayed() {
                state.known.insert(title.name.clone(), title);
            }
            let reader = state.open_reader(now, id, track, range, role);
            state.accounts.entry(id).and_modify(|entry| entry.seats.extend(reader.map(Seat::new)));

            let priority = if is_new_viewer { Priority::New } else { Priority::Returning };
            (id, flow.map_or(Ok(()), |flow| flow.resize(rank, priority, state.shares(id).at_home)))
        });
        let account = Account { home: self.clone(), id };
        reserved.map(|()| account)
    }

    /// The track for a copy or a download. It uses any parts of the title that are here, and else leaves none behind.
    pub fn track_for_all_of(&self, title: &Record) -> Track {
        let whole = Track::whole(title);
        if self.state.lock().model.has_track(whole.id) { whole } else { Track::relayed(title) }
    }
}

impl State {
    pub fn open_reader(
        &mut self,
        now: Time,
        account: AccountId,
        track: Track,
        range: Range<u64>,
        role: Role,
    ) -> Option<ReaderId> {
        let &Entry { rank, is_new_viewer, is_timed, ref title, .. } = self.accounts.get(&account)?;
        let (size, rate, position) = (Size(track.size), track.rate, range.start);
        let opening = model::Opening { track: track.id, size, rate, position, role, rank, is_new_viewer };
        let reader = self.model.open_with(now, opening, title.timeline.clone().filter(|_| is_timed));
        self.model.request(reader, range.end);
        if role.is_viewer() && !track.id.is_relayed() {
            self.to_forecast.insert(track.id.version);
        }
        self.places
            .insert(reader, Place { account, track, request_end: range.end, obstacle: None, next_try: now });
        self.show_replica(reader);
        Some(reader)
    }

    /// Its feed goes to whoever was counting on it, or else to `heir`.
    pub fn close_reader(&mut self, now: Time, reader: ReaderId, heir: Option<ReaderId>) {
        if self.places.remove(&reader).is_some() {
            self.model.hand_over(now, reader, heir);
        }
    }
}

impl Account {
    pub fn booking(&self) -> Option<Arc<Booking>> {
        self.home.state.lock().accounts.get(&self.id)?.booking.clone()
    }

    /// Whether it needs nothing from the link for now.
    pub fn is_local(&self) -> bool {
        let state = self.home.state.lock();
        state
            .accounts
            .get(&self.id)
            .is_some_and(|entry| entry.readers().all(|id| state.feed_of(id).is_none()))
    }

    /// To its present source.
    pub fn round_trip(&self) -> RoundTrip {
        let source = self.home.state.lock().shares(self.id).source;
        source.map(|source| self.home.lines.to(&source).round_trip()).unwrap_or_default()
    }

    /// Whether anyone here is watching its title.
    pub fn is_watched(&self) -> bool {
        let state = self.home.state.lock();
        let title = state.accounts.get(&self.id).and_then(|entry| state.in_use.get(&entry.title.version));
        let mut others =
            title.iter().flat_map(|title| &title.accounts).filter_map(|id| state.accounts.get(id));
        others.any(Entry::is_viewing)
    }

    /// Lets everyone who reads the title here take so much of its start from a replica, in place of parts.
    pub fn set_replica(&self, replica: Option<(Arc<Replica>, u64)>) {
        self.home.update(|state, _| {
            if let Some(version) = state.accounts.get(&self.id).map(|entry| entry.title.version) {
                state.set_replica(version, replica);
            }
        });
    }

    /// Goes on under another grant, and from its source if that will have it. It is handed back if no feed can move.
    pub fn move_to(&self, granted: Granted) -> Result<(), Granted> {
        self.home.update(|state, _| {
            let has_feed = state.shares(self.id).link > Rate::ZERO;
            let (Some(entry), Some(source), true) =
                (state.accounts.get_mut(&self.id), granted.sources.first(), has_feed)
            else {
                return Err(granted);
            };
            state.to_give_back.extend(entry.booking.replace(granted.booking.clone()));
            entry.booked = None;
            let feeds = entry.seats.iter().filter_map(|seat| state.model.booking(seat.reader).feed);
            for feed in feeds {
                state.feeds.entry(feed.id).and_modify(|feeding| feeding.move_to(source, granted.booking.id));
            }
            state.to_rebook.insert(self.id);
            Ok(())
        })
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.home.update(|state, now| {
            let Some(entry) = state.accounts.remove(&self.id) else { return };
            entry.readers().for_each(|reader| state.close_reader(now, reader, None));
            entry.flow.iter().for_each(|flow| flow.give_back());
            state.to_give_back.extend(entry.booking);

            let version = entry.title.version;
            state.in_use.entry(version).and_modify(|title| title.accounts.retain(|&other| other != self.id));
            if state.in_use.get(&version).is_some_and(|title| title.accounts.is_empty()) {
                state.in_use.remove(&version);
            }
        });
    }
}
