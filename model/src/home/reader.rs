//! One reader's place in a track, and how far in front of it a home may fetch.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use slab::Slab;

use super::feeds::Feed;
use super::schedule::Schedule;
use super::track::{Track, TrackId};
use super::tracks::TrackKey;
use crate::{Rate, Size, Time};

/// Whoever has read for less than this may be a library's scanner, and no more than `PROBE_WINDOW_S` of the title
/// is fetched in front of them. Each jump halves that, so that all together leave less than twice as much unread.
const PROBE: Duration = Duration::from_secs(1);
const PROBE_WINDOW_S: f64 = 2.0;
/// After that, each second that is watched earns this many seconds of lead.
const LEAD_GROWTH: f64 = 3.0;
/// A player that has just started or sought often jumps again, as to an index at the end of the file and back.
/// It keeps its whole grant for this long.
const SETTLING: Duration = Duration::from_secs(5);

/// It may be given to another reader once this one has been closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReaderId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Plays the track from where it is to the end.
    Viewer,
    /// Plays some of the files of a folder, and it is not known which. Only what it asks for is fetched.
    PickingViewer,
    /// A viewer's short request beside the one that plays. It has no grant of its own.
    Aside,
    /// Fills a replica, under a grant whose rate stays as it is.
    Copy,
    /// Fills a replica with what viewers fetch anyway.
    Keeper,
    /// Runs on loans alone.
    Download,
}

impl Role {
    /// Whether the home must find it a rate.
    pub fn is_viewer(self) -> bool {
        matches!(self, Self::Viewer | Self::PickingViewer)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub track: TrackId,
    pub size: Size,
    pub rate: Rate,
    pub position: u64,
    pub role: Role,
    /// Where a line falls short, the lowest ranks keep their rates.
    pub rank: u64,
    /// Whether it shows demand for the track. A viewer who comes back does not.
    pub is_new_viewer: bool,
}

pub(super) struct Reader {
    pub track: TrackKey,
    pub role: Role,
    pub rank: u64,
    /// The next byte that it will read, and the end of what it has asked for.
    pub position: u64,
    pub request_end: u64,
    /// It has come to a byte that is not here.
    pub is_waiting: bool,
    first_read: Option<Time>,
    last_read: Time,
    probe_window_s: f64,
    /// When and where it began or last sought.
    run: (Time, u64),

    /// Since then, it has had all the rate that it needed. Only such a reader is followed.
    pub is_admitted: bool,
    /// It counts on the next admitted reader in front to fetch everything from there on.
    pub follows: bool,
    /// The parts from its position to here are kept for it, and take this much room.
    pub promised_to: u64,
    pub promised_bytes: u64,
    /// For a follower: how far the first of its train is promised, which it counts on too.
    pub train_promised_to: u64,
    /// How far in front of it is fetched for the sake of a lead, and how far to keep a line busy.
    pub lead_bytes: u64,
    pub transit_bytes: u64,
    /// The furthest that it has asked for the line's sake. What a line needs wavers, and what has come is kept.
    transit_to: u64,
    /// The rate that it needs from the link, and the one that it would rather have.
    pub need: Rate,
    pub wish: Rate,
    pub feed: Option<Feed>,
    pub next_ask: Time,
    /// For a viewer who goes by their title's timeline, and not by its rate.
    pub schedule: Option<Box<Schedule>>,
    /// For a keeper: since when nobody has been about to fetch what it lacks.
    pub stranded_since: Option<Time>,
}

impl Reader {
    pub fn new(now: Time, track: TrackKey, opening: &Opening) -> Self {
        let &Opening { role, rank, position, size, .. } = opening;
        Self {
            track,
            role,
            rank,
            position,
            request_end: size.0,
            is_waiting: false,
            first_read: None,
            last_read: now,
            probe_window_s: PROBE_WINDOW_S,
            run: (now, position),
            is_admitted: false,
            follows: false,
            promised_to: position,
            promised_bytes: 0,
            train_promised_to: 0,
            lead_bytes: 0,
            transit_bytes: 0,
            transit_to: 0,
            need: Rate::ZERO,
            wish: Rate::ZERO,
            feed: None,
            next_ask: now,
            schedule: None,
            stranded_since: None,
        }
    }

    pub fn advance(&mut self, now: Time, position: u64) {
        self.first_read.get_or_insert(now);
        (self.position, self.last_read, self.is_waiting) = (position.max(self.position), now, false);
    }

    pub fn seek(&mut self, now: Time, position: u64) {
        // A short step back does not throw the lead away.
        if !(self.position.saturating_sub(self.lead_bytes)..self.position).contains(&position) {
            self.promised_to = position;
        }
        (self.position, self.run, self.next_ask, self.transit_to) = (position, (now, position), now, 0);
        (self.is_admitted, self.follows, self.is_waiting) = (false, false, false);
    }

    /// For a seek or a skip, which leaves what was fetched in front of it unread.
    pub fn note_jump(&mut self, now: Time, position: u64) {
        if position != self.position {
            self.probe_window_s /= 2.0;
            self.schedule.iter_mut().for_each(|schedule| schedule.jump(now, position));
            self.feed.iter_mut().for_each(|feed| feed.pace = None);
        }
    }

    pub fn is_settled(&self, now: Time) -> bool {
        now >= self.run.0 + SETTLING
    }

    pub fn rate(&self) -> Rate {
        self.feed.map_or(Rate::ZERO, |feed| feed.rate)
    }

    /// The bytes that it plays in a second, on the whole.
    pub fn bytes_per_s(&self, track: &Track) -> f64 {
        self.schedule.as_ref().map_or(track.bytes_per_s, |schedule| schedule.timeline.mean_bytes_per_s())
    }

    /// The seconds of lead that it has earned. Neither pausing nor reading in a rush is watching.
    pub fn earned_lead_s(&self, track: &Track) -> f64 {
        let (began, from) = self.run;
        let stayed_s = self.last_read.as_secs() - began.max(self.first_read.unwrap_or(began)).as_secs();
        let watched_s = stayed_s.min((self.position - from) as f64 / self.bytes_per_s(track));
        LEAD_GROWTH * (watched_s - PROBE.as_secs_f64()).max(0.0)
    }

    pub fn set_transit(&mut self, track: &Track, bytes: u64) {
        self.transit_bytes = bytes;
        self.transit_to = self.transit_to.max(self.transit_end(track));
    }

    /// Nothing beyond this is fetched for it yet.
    pub fn fetch_limit(&self, track: &Track) -> u64 {
        self.transit_end(track).max(self.position.saturating_add(self.lead_bytes)).min(track.size)
    }

    fn transit_end(&self, track: &Track) -> u64 {
        let may_be_probe = self.first_read.is_none_or(|first| self.last_read < first + PROBE)
            && (self.role.is_viewer() || self.role == Role::Aside);
        let transit_bytes = match may_be_probe {
            true => self.transit_bytes.min(track.bytes_in(self.probe_window_s).max(1)),
            false => self.transit_bytes,
        };
        self.position.saturating_add(transit_bytes).min(self.request_end)
    }

    /// The parts from its position to here are not evicted.
    pub fn pinned_to(&self, track: &Track) -> u64 {
        self.promised_to.max(self.fetch_limit(track)).max(self.transit_to)
    }
}

#[derive(Default)]
pub(super) struct Readers(Slab<Reader>);

impl Readers {
    pub fn add(&mut self, reader: Reader) -> ReaderId {
        ReaderId(self.0.insert(reader))
    }

    pub fn remove(&mut self, id: ReaderId) -> Reader {
        self.0.remove(id.0)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl Index<ReaderId> for Readers {
    type Output = Reader;

    fn index(&self, id: ReaderId) -> &Reader {
        &self.0[id.0]
    }
}

impl IndexMut<ReaderId> for Readers {
    fn index_mut(&mut self, id: ReaderId) -> &mut Reader {
        &mut self.0[id.0]
    }
}
