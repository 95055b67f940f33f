//! What each reader of a track may count on, and so how much of the link it needs.
//!
//! A viewer is safe if every byte will be here by the time that they reach it at the track's rate. There are two
//! ways to be safe with less than that rate from the link.
//!
//! - **Following.** The home promises to keep all that lies between the viewer and an admitted reader in front. The
//!   viewer then needs the link only for holes in that window, and nothing once they are filled.
//! - **A lead.** The home promises the parts in front of the viewer. The time that those take to play is time in
//!   which the rest can come more slowly.
//!
//! A viewer who goes by a timeline may need less still: see [`super::schedule`].
//!
//! Promises are made only as far ahead as eviction would keep the parts anyway, and only while all of them fit in the
//! room. One that has been made stands, unless a replica takes the room.

use std::cmp::Reverse;
use std::iter::once;

use super::reader::{Reader, Readers};
use super::track::Track;
use super::{Means, ReaderId, Role};
use crate::{Rate, Size, Time};

/// This much of a lead is never counted, as bytes take a while to cross.
const SAFETY_S: f64 = 2.0;
/// Parts that are fetched ahead push cached ones out, so on the disks a lead is at most this share of the horizon.
const LEAD_SHARE_OF_HORIZON: f64 = 0.1;
/// A promise cannot be taken back when the horizon draws in, so it reaches only this share of the way there.
const PROMISE_SHARE_OF_HORIZON: f64 = 0.75;
/// A follower whose window has grown to this many times what would be promised anew asks for a grant of their own.
const STRETCH: f64 = 2.0;
/// Once promises take this share of the room, nothing is fetched that would make them grow.
const TIGHT: f64 = 0.9;
/// Players read in bursts, so a need may be above its grant for a moment, by one part in this many of the rate.
const WAVER: u64 = 16;

#[derive(Default)]
pub(super) struct Promises {
    pub means: Means,
    /// Parts whose next use is further off than this are being evicted.
    pub horizon_s: f64,
    /// The readers that may want a lead.
    pub feeds: usize,
    bytes: u64,
    /// The size of a replica that was turned down for lack of room, and until when no new promise may take that room.
    awaited: Option<(Size, Time)>,
}

/// Whose promises are taken back when they no longer fit.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Revoke {
    /// These viewers go first, as they can fetch the parts again.
    FromWholeGrants,
    FromAnyone,
}

/// The nearest reader in front that can be followed.
#[derive(Clone, Copy)]
struct Anchor {
    position: u64,
    /// The first of its train, whose feed fetches for all of them.
    head: ReaderId,
    /// How far that one is promised.
    promised_to: u64,
    /// Whose feed brings its next missing bytes: the nearest of the train with holes of its own to fill, or the head.
    supplier: ReaderId,
    may_be_followed: bool,
    /// Nobody from here to the head is waiting for a grant.
    is_supplied: bool,
    /// It needs a feed and has none, as when it has just overtaken the viewer whom it followed.
    lacks_feed: bool,
    /// Its train goes by a timeline, and so is too slow for someone who is owed the track's rate.
    is_timed: bool,
}

impl Promises {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_overdrawn(&self) -> bool {
        self.bytes > self.room()
    }

    /// Whether all would still fit if a replica took its room. If not, they are left to run out, which takes
    /// the title's length at most, so that a later try succeeds. Without a cache, those count that stand in for some of a
    /// grant. The others are only leads, and yield at once.
    pub fn make_room_for(
        &mut self,
        now: Time,
        size: Size,
        rate: Rate,
        ungranted_bytes: impl FnOnce() -> u64,
    ) -> bool {
        let room = self.room_beside(size);
        let fits = self.bytes <= room || (!self.is_caching() && ungranted_bytes() <= room);
        self.awaited = (!fits).then(|| (size, now + rate.time_for(size.0)));
        fits
    }

    pub fn withdraw(&mut self, reader: &mut Reader) {
        self.bytes -= std::mem::take(&mut reader.promised_bytes);
    }

    /// For when the room has shrunk.
    fn revoke(&mut self, viewer: &mut Reader) {
        self.withdraw(viewer);
        (viewer.promised_to, viewer.follows) = (viewer.position, false);
        viewer
            .feed
            .iter_mut()
            .for_each(|feed| (feed.counted_lead_bytes, feed.promised_to, feed.pace) = (0, 0, None));
    }

    /// Puts the track's readers in order, and settles the promise and the need of each, from the front to the back.
    pub fn review(&mut self, now: Time, track: &mut Track, readers: &mut Readers, revoke: Revoke) {
        self.awaited.take_if(|&mut (_, until)| now >= until);
        // Of two at one place, the one who is waiting goes in front, and so gets the feed.
        track.readers.sort_by_key(|&id| Reverse((readers[id].position, readers[id].is_waiting)));
        let (track, replica_front) = (&*track, replica_front(track, readers));

        // While viewers change places, the same parts may be counted twice until the last has been seen.
        let was_overdrawn = self.is_overdrawn();
        let mut anchor: Option<Anchor> = None;
        for (place, &id) in track.readers.iter().enumerate() {
            let reader = &mut readers[id];
            if let Some(feed) = &mut reader.feed {
                (feed.borrows, feed.rank) = (true, reader.rank);
            }
            let (mut head, mut supplier) = (id, id);
            match reader.role {
                Role::Viewer | Role::PickingViewer => {
                    let may_lose = revoke == Revoke::FromAnyone || reader.rate() >= track.rate;
                    if was_overdrawn && self.is_overdrawn() && may_lose {
                        self.revoke(reader);
                    }
                    let is_strained = self.promise(now, track, reader, anchor, replica_front);
                    let (rank, has_holes) = (reader.rank, reader.need > Rate::ZERO);
                    if let Some(anchor) = anchor.filter(|_| reader.follows) {
                        head = anchor.head;
                        // A head that ran on by loans would leave this follower behind, with no grant.
                        if let Some(feed) = &mut readers[head].feed {
                            feed.borrows &= !is_strained;
                        }
                        // Its rank goes to the feed that it waits for. Any other would only compete with that one.
                        supplier = if has_holes { id } else { anchor.supplier };
                        if let Some(feed) = &mut readers[supplier].feed {
                            feed.rank = feed.rank.min(rank);
                        }
                    }
                    let reader = &readers[id];
                    readers[id].is_admitted = reader.is_admitted
                        || reader.rate() >= reader.need
                        || self.can_take_over(now, track, readers, place);
                }
                Role::Copy | Role::Keeper => {
                    reader.promised_to = track.first_missing(reader.position);
                    reader.is_admitted = track.in_replica > 0 && reader.rate() >= track.rate;
                }
                Role::Aside | Role::Download => {}
            }

            let reader = &readers[id];
            if reader.is_admitted && reader.role != Role::PickingViewer {
                let train = anchor.filter(|_| reader.follows);
                anchor = Some(Anchor {
                    position: reader.position,
                    head,
                    supplier,
                    promised_to: train.map_or(reader.promised_to, |train| train.promised_to),
                    may_be_followed: self.may_share(now, reader),
                    is_supplied: nearly_covers(track, reader.rate(), reader.need)
                        && train.is_none_or(|train| train.is_supplied),
                    lacks_feed: reader.feed.is_none() && reader.need > Rate::ZERO,
                    is_timed: reader.schedule.is_some(),
                });
            }
        }
    }

    /// Returns whether the viewer follows with a window that should not grow.
    fn promise(
        &mut self,
        now: Time,
        track: &Track,
        viewer: &mut Reader,
        anchor: Option<Anchor>,
        replica_front: u64,
    ) -> bool {
        let lead_bytes = self.lead_bytes(track, viewer);
        let reach_s = if self.is_caching() { PROMISE_SHARE_OF_HORIZON * self.horizon_s } else { 0.0 };
        let reach = track.bytes_in(reach_s).max(lead_bytes);

        if let Some(anchor) = anchor
            .filter(|anchor| viewer.role == Role::Viewer && (viewer.schedule.is_some() || !anchor.is_timed))
        {
            // What a replica is about to hold takes no room.
            let is_free = replica_front > 0 && anchor.position <= replica_front;
            let window = if is_free { 0 } else { anchor.position - viewer.position };
            let is_near =
                is_free || (anchor.may_be_followed && self.may_share(now, viewer) && window <= reach);
            // Someone who reads what this viewer's feed brings would stall with it. The feed must go to the front.
            let is_overtaken = anchor.lacks_feed
                && viewer.feed.is_some()
                && anchor.position <= track.first_missing(viewer.position).min(viewer.pinned_to(track));
            let may_begin =
                if viewer.is_admitted { is_near || is_overtaken } else { is_near && anchor.is_supplied };
            let is_stretched = window as f64 > STRETCH * reach as f64;
            let may_go_on = viewer.follows && !(is_stretched && viewer.rate() >= track.rate);

            if (may_begin || may_go_on) && self.set(viewer, anchor.position, window) {
                let has_holes = track.first_missing(viewer.position) < anchor.position;
                viewer.need = if has_holes { track.rate } else { Rate::ZERO };
                viewer.wish = if is_stretched { track.rate } else { viewer.need };
                // The window's room is taken already, so filling its holes early pushes nothing out.
                let filling_bytes = lead_bytes.max(self.earned_bytes(track, viewer).min(window));
                (viewer.follows, viewer.lead_bytes) = (true, if has_holes { filling_bytes } else { 0 });
                viewer.train_promised_to = anchor.promised_to;
                return window > reach || (window > 0 && self.is_tight());
            }
        }

        // A viewer whose train has left them takes over its promise, since nobody has a grant for those parts.
        if std::mem::take(&mut viewer.follows) && viewer.rate() < track.rate {
            let end = viewer.train_promised_to.max(viewer.promised_to);
            // The one whom they have overtaken still counts the same parts, and is about to let go of them.
            let has_overtaken = viewer.position >= viewer.promised_to;
            if !self.set(viewer, end, track.part_bytes_within(viewer.position..end)) && has_overtaken {
                viewer.promised_to = end;
            }
        }
        self.promise_lead(now, track, viewer, lead_bytes, reach);
        false
    }

    fn promise_lead(&mut self, now: Time, track: &Track, viewer: &mut Reader, lead_bytes: u64, reach: u64) {
        let position = viewer.position;
        // As a lead is used up, the grant stops counting on it.
        let counted = viewer.feed.as_mut().map_or(0, |feed| {
            let present =
                track.present.count_within(position..position.saturating_add(feed.counted_lead_bytes));
            feed.counted_lead_bytes =
                present.max(feed.counted_lead_bytes.min(present + track.bytes_in(SAFETY_S)));
            feed.counted_lead_bytes
        });
        let (paced_rate, paced_lead_bytes) = self.pace(now, track, viewer);
        let counted = counted.max(paced_lead_bytes);
        viewer.lead_bytes = lead_bytes.max(counted);

        let inherited = viewer.feed.map_or(0, |feed| feed.promised_to);
        let standing =
            viewer.promised_to.max(inherited).max(position.saturating_add(counted)).min(track.size);
        let furthest = position.saturating_add(reach).clamp(standing, track.size);
        let cost = |end| track.part_bytes_within(position..end);
        if !self.set(viewer, furthest, cost(furthest)) {
            self.withdraw(viewer);
            (viewer.promised_to, viewer.promised_bytes) = (standing, cost(standing));
            self.bytes += viewer.promised_bytes;
        }
        // What is in the replica stays there, whatever else is promised.
        viewer.promised_to = viewer.promised_to.max(track.in_replica);

        viewer.need = least_rate(track, position, viewer.promised_to, viewer.lead_bytes).min(paced_rate);
        viewer.wish = viewer.need;
        if self.is_tight() {
            viewer.lead_bytes = counted.max(viewer.lead_bytes.min(track.first_missing(position) - position));
        }
    }

    /// The rate that the viewer's timeline asks for, and the lead that must be kept for it.
    fn pace(&self, now: Time, track: &Track, viewer: &mut Reader) -> (Rate, u64) {
        let ahead_bytes = (viewer.bytes_per_s(track) * self.means.ahead.as_secs_f64()) as u64;
        let Some(schedule) = &mut viewer.schedule else { return (track.rate, 0) };
        let front = track.first_missing(viewer.position).min(viewer.promised_to.max(viewer.position));
        let most_lead_bytes = self.room_for_lead(track).min(ahead_bytes);
        schedule.review(now, (viewer.position, front), most_lead_bytes, viewer.feed.as_mut())
    }

    /// Promises up to `end`, if the `bytes` that this takes fit.
    fn set(&mut self, reader: &mut Reader, end: u64, bytes: u64) -> bool {
        let total = (self.bytes - reader.promised_bytes).saturating_add(bytes);
        let room = self.room_beside(self.awaited_size());
        let fits = total <= room || bytes <= reader.promised_bytes;
        if fits {
            (self.bytes, reader.promised_to, reader.promised_bytes) = (total, end, bytes);
        }
        fits
    }

    /// Whether a viewer who has no grant is just in front of one who has, with nothing missing between them. The feed
    /// then serves both, as when someone skips a few seconds.
    fn can_take_over(&self, now: Time, track: &Track, readers: &Readers, place: usize) -> bool {
        let viewer = &readers[track.readers[place]];
        let mut behind = track.readers[place + 1..].iter().map(|&id| &readers[id]);
        let Some(owner) = behind.find(|other| other.is_admitted) else { return false };

        viewer.role == Role::Viewer
            && owner.role == Role::Viewer
            && (self.may_share(now, viewer) && self.may_share(now, owner) || track.in_replica > 0)
            && !owner.follows
            && owner.rate() > viewer.rate()
            && nearly_covers(track, owner.rate(), viewer.need)
            && viewer.position <= track.first_missing(owner.position).min(owner.promised_to)
    }

    /// Without a cache, whether two viewers are close enough to share would be a matter of chance at the start. So
    /// each is admitted on a grant of their own, and they share once both have stayed.
    fn may_share(&self, now: Time, reader: &Reader) -> bool {
        self.is_caching() || reader.is_settled(now)
    }

    fn lead_bytes(&self, track: &Track, viewer: &Reader) -> u64 {
        if viewer.role == Role::Viewer {
            self.earned_bytes(track, viewer).min(self.room_for_lead(track))
        } else {
            0
        }
    }

    fn room_for_lead(&self, track: &Track) -> u64 {
        if track.id.is_relayed() {
            return 0;
        }
        let share_of = |room: u64| room / (2 * self.feeds.max(1) as u64);
        // Leads are renewed as they are played, so they would never leave an awaited replica its room.
        let disk = self.means.disk.0.saturating_sub(self.awaited_size().0);
        let on_disks = match self.is_caching() {
            true => share_of(disk).min(track.bytes_in(self.horizon_s * LEAD_SHARE_OF_HORIZON)),
            false => share_of(disk),
        };
        on_disks.max(share_of(self.means.memory.0))
    }

    /// The lead that the viewer would have if room cost nothing.
    fn earned_bytes(&self, track: &Track, viewer: &Reader) -> u64 {
        (viewer.bytes_per_s(track) * viewer.earned_lead_s(track).min(self.means.ahead.as_secs_f64())) as u64
    }

    fn is_caching(&self) -> bool {
        self.means.keeps_parts && self.means.disk.0 > 0
    }

    fn awaited_size(&self) -> Size {
        self.awaited.map_or(Size(0), |(size, _)| size)
    }

    fn room(&self) -> u64 {
        self.room_beside(Size(0))
    }

    fn room_beside(&self, replica: Size) -> u64 {
        self.means.disk.0.saturating_sub(replica.0).max(self.means.memory.0)
    }

    fn is_tight(&self) -> bool {
        self.bytes as f64 > TIGHT * self.room() as f64
    }
}

fn nearly_covers(track: &Track, rate: Rate, need: Rate) -> bool {
    need.less(rate).0 <= track.rate.0 / WAVER
}

/// How far a replica that is being filled has come, or can come with what is here.
fn replica_front(track: &Track, readers: &Readers) -> u64 {
    let mut readers = track.readers.iter().map(|&id| &readers[id]);
    match readers
        .find(|reader| reader.role == Role::Keeper || (reader.role == Role::Copy && track.in_replica > 0))
    {
        // A keeper that has nothing yet still counts as one.
        Some(filler) => track.first_missing(filler.position).max(1),
        None => track.in_replica,
    }
}

/// The least steady rate that brings every missing byte in time, for a viewer at `position` who is promised what is
/// here up to `promised_to`.
///
/// By the end of a hole, the viewer has played the missing bytes so far and the present ones, and the link has had all
/// of that time for the missing ones alone. But it may not run more than `lead_bytes` in front, so more present
/// bytes than that buy no more time.
fn least_rate(track: &Track, position: u64, promised_to: u64, lead_bytes: u64) -> Rate {
    let (safety, mut share) = (track.bytes_in(SAFETY_S), 0.0_f64);
    let (mut present, mut missing, mut reached) = (0, 0, position);
    for part in track.present.within(position..promised_to).chain(once(track.size..track.size)) {
        if part.start > reached {
            missing += part.start - reached;
            let credit = lead_bytes.min(present).saturating_sub(safety);
            share = share.max(missing as f64 / (missing as f64 + credit as f64));
        }
        (present, reached) = (present + (part.end - part.start), part.end);
    }
    Rate((track.rate.0 as f64 * share).ceil() as u64).min(track.rate)
}
