//! Which of an account's readers a cursor reads through.
//!
//! A viewer has one place in a title, with one grant and one lead, however many requests their player makes. That is a
//! *seat*, and it outlasts each response. A response that begins while another is playing in the seat is an *aside*,
//! which shares the seat's rate and moves nothing. It takes the seat when the other ends or stands still.
//!
//! The viewer of a ladder begins in a seat on the whole title, where the playlists are. Their first segment turns that
//! into the seat for its kind, picture or sound, and the other kind gets a second.

use std::ops::Range;
use std::time::Duration;

use matinee_model::Time;
use matinee_model::home::{ReaderId, Role};

use super::Track;
use super::account::AccountId;
use super::state::State;

/// A response that has not been read for this long gives up its seat, as when a player seeks and leaves it open.
const STANDSTILL: Duration = Duration::from_secs(1);
/// But not to a request for less than this much of the track, which is for an index or the like.
const GLANCE: Duration = Duration::from_secs(2);

pub(super) struct Seat {
    pub reader: ReaderId,
    /// The cursor that is in it, and when that was last read.
    holder: Option<(u64, Time)>,
}

/// What a cursor has still to read.
pub(super) struct Request {
    pub account: AccountId,
    pub cursor: u64,
    pub track: Track,
    pub range: Range<u64>,
}

impl Seat {
    pub fn new(reader: ReaderId) -> Self {
        Self { reader, holder: None }
    }

    fn is_held_by(&self, request: &Request) -> bool {
        self.holder.is_some_and(|(cursor, _)| cursor == request.cursor)
    }

    fn yields_to(&self, now: Time, request: &Request) -> bool {
        let is_glance = request.range.end - request.range.start < request.track.rate.bytes_in(GLANCE);
        self.holder.is_none_or(|(_, last_read)| now >= last_read + STANDSTILL && !is_glance)
    }
}

impl State {
    /// The reader that the cursor has, if any. This counts as reading.
    pub fn reader_of(&mut self, now: Time, request: &Request) -> Option<ReaderId> {
        let entry = self.accounts.get_mut(&request.account)?;
        if let Some(seat) = entry.seats.iter_mut().find(|seat| seat.is_held_by(request)) {
            seat.holder = Some((request.cursor, now));
            return Some(seat.reader);
        }
        entry.asides.iter().find(|&&(cursor, _)| cursor == request.cursor).map(|&(_, reader)| reader)
    }

    /// Gives the cursor a seat if it may have one, and else an aside. `None` if the account has been closed.
    pub fn place(&mut self, now: Time, request: &Request) -> Option<ReaderId> {
        let had = self.reader_of(now, request);
        let entry = self.accounts.get(&request.account)?;
        if entry.seats.iter().any(|seat| seat.is_held_by(request)) {
            return had;
        }

        let seat_of =
            |kind| entry.seats.iter().position(|seat| self.places[&seat.reader].track.kind() == kind);
        let may_sit = match seat_of(request.track.kind()) {
            Some(own) => entry.seats[own].yields_to(now, request).then_some(Some(own)),
            None => request.track.kind().map(|_| seat_of(None)),
        };
        if let Some(seat) = may_sit {
            let reader = self.sit(now, request, seat);
            self.close_aside(now, request);
            return reader;
        }

        had.or_else(|| {
            let (track, range) = (request.track.clone(), request.range.clone());
            let reader = self.open_reader(now, request.account, track, range, Role::Aside)?;
            self.accounts.get_mut(&request.account)?.asides.push((request.cursor, reader));
            Some(reader)
        })
    }

    /// For a cursor that has been dropped. Its seat stays where it is, and goes on fetching only its lead.
    pub fn leave(&mut self, now: Time, request: &Request) {
        self.close_aside(now, request);
        let mut seats =
            self.accounts.get_mut(&request.account).into_iter().flat_map(|entry| &mut entry.seats);
        if let Some(seat) = seats.find(|seat| seat.is_held_by(request)) {
            seat.holder = None;
            self.model.request(seat.reader, request.range.start);
        }
    }

    /// Moves the seat at `index` to the cursor, or adds one.
    fn sit(&mut self, now: Time, request: &Request, index: Option<usize>) -> Option<ReaderId> {
        let Request { account, cursor, track, range } = request;
        let before = index.and_then(|index| Some(self.accounts.get(account)?.seats[index].reader));
        let reader = match before.filter(|&reader| self.model.track_of(reader) == track.id) {
            Some(reader) => {
                self.model.seek(now, reader, range.start);
                self.model.request(reader, range.end);
                let place = self.places.get_mut(&reader)?;
                place.request_end = range.end;
                // What could not be had at the old place may be there at the new one.
                place.obstacle.take_if(|_| self.model.role(reader).is_viewer());
                reader
            }
            None => {
                let reader = self.open_reader(now, *account, track.clone(), range.clone(), Role::Viewer)?;
                before.into_iter().for_each(|before| self.close_reader(now, before, Some(reader)));
                reader
            }
        };

        let (seats, seat) =
            (&mut self.accounts.get_mut(account)?.seats, Seat { reader, holder: Some((*cursor, now)) });
        match index {
            Some(index) => seats[index] = seat,
            None => seats.push(seat),
        }
        self.to_rebook.insert(*account);
        self.wake_feed_of(reader);
        Some(reader)
    }

    fn close_aside(&mut self, now: Time, request: &Request) {
        let Some(entry) = self.accounts.get_mut(&request.account) else { return };
        if let Some(index) = entry.asides.iter().position(|&(cursor, _)| cursor == request.cursor) {
            let (_, reader) = entry.asides.swap_remove(index);
            self.close_reader(now, reader, None);
        }
    }
}
