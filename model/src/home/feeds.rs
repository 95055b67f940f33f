//! Who has which feed, and at what rate.
//!
//! A feed belongs to the track and not to the viewer who brought it. When they leave, seek or are overtaken, it goes
//! to whoever was counting on it, and only what nobody needs is given back.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::reader::Readers;
use super::schedule::Pace;
use super::track::Track;
use super::{Command, ReaderId, Role};
use crate::{Rate, Time};

/// A grant changes in steps of this share of its track's rate, so that the leader does not hear of every byte.
const STEPS: u64 = 128;
/// Players read in bursts, so a lead wavers. A shortfall of one part in this many is not worth asking for.
const TOLERANCE: u64 = 64;
/// With less than this in front of a viewer, any shortfall is asked for, or they would slowly run dry.
const LEAST_LEAD_S: f64 = 1.0;
const ASK_EVERY: Duration = Duration::from_secs(1);
/// How long a keeper waits for a viewer who has gone elsewhere in the title.
const KEEPER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FeedId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feed {
    pub id: FeedId,
    /// What is granted. Zero on loans alone.
    pub rate: Rate,
    /// Whether it may go faster on loans.
    pub borrows: bool,
    /// The lowest of those who count on it.
    pub rank: u64,
    /// What its rate was lowered for: a lead, and the parts up to an offset. Both go with it to its next owner.
    pub(super) counted_lead_bytes: u64,
    pub(super) promised_to: u64,
    /// What a timeline asks of it, for as long as it has kept to that.
    pub(super) pace: Option<Pace>,
}

#[derive(Default)]
pub(super) struct Feeds {
    owners: FxHashMap<FeedId, ReaderId>,
    last_id: u64,
    /// When the home last lacked the bandwidth for one more viewer.
    last_full: Option<Time>,
}

impl Feeds {
    pub fn len(&self) -> usize {
        self.owners.len()
    }

    pub fn owner(&self, feed: FeedId) -> Option<ReaderId> {
        self.owners.get(&feed).copied()
    }

    /// A new feed for `owner`, with no rate yet.
    pub fn add(&mut self, owner: ReaderId, rank: u64) -> Feed {
        self.last_id += 1;
        let id = FeedId(self.last_id);
        self.owners.insert(id, owner);
        Feed { id, rate: Rate::ZERO, borrows: true, rank, counted_lead_bytes: 0, promised_to: 0, pace: None }
    }

    pub fn give(&mut self, feed: Feed, to: ReaderId, readers: &mut Readers) -> Option<Feed> {
        self.owners.insert(feed.id, to);
        readers[to].feed.replace(feed)
    }

    pub fn end(&mut self, feed: FeedId, track: &mut Track, commands: &mut Vec<Command>) {
        self.owners.remove(&feed);
        track.claims.release(feed);
        commands.push(Command::EndFeed(feed));
    }

    /// Gives each admitted viewer who is short a faster feed, if there is one that is `loose` or whose owner does
    /// not need it. What they had before becomes loose. Returns whether any feed has moved.
    pub fn pass_on(
        &mut self,
        track: &Track,
        readers: &mut Readers,
        loose: &mut Vec<Feed>,
        commands: &mut Vec<Command>,
    ) -> bool {
        let mut has_moved = false;
        for &id in &track.readers {
            let viewer = &readers[id];
            if !viewer.is_admitted || viewer.need <= viewer.rate() {
                continue;
            }

            let has = viewer.rate();
            let can_give = |&(place, &other): &(usize, &ReaderId)| {
                readers[other].role.is_viewer()
                    && readers[other].need == Rate::ZERO
                    && readers[other].feed.is_some()
                    && short_supplier(&track.readers[..=place], readers).is_none_or(|supplier| supplier == id)
            };
            let givers = track.readers.iter().enumerate().filter(can_give).map(|(_, &other)| other);
            let giver = givers.max_by_key(|&other| readers[other].rate());
            loose.sort_by_key(|feed| feed.rate);
            let feed = match (loose.last(), giver) {
                (Some(feed), _) if feed.rate > has => loose.pop(),
                (_, Some(giver)) if readers[giver].rate() > has => {
                    commands.push(Command::Rebook(giver));
                    readers[giver].feed.take()
                }
                _ => None,
            };
            if let Some(feed) = feed {
                loose.extend(self.give(feed, id, readers));
                commands.push(Command::Rebook(id));
                has_moved = true;
            }
        }
        has_moved
    }

    /// A viewer with a feed of their own may still wait for another that is fetching their next bytes, such as a copy's.
    /// That one takes their rank, or a line that has shrunk would put them last with it.
    pub fn lend_ranks(&self, track: &Track, readers: &mut Readers) {
        for &id in track.readers.iter().filter(|_| track.readers.len() > 1) {
            let Some(own) = readers[id].feed.filter(|_| readers[id].role.is_viewer()) else { continue };
            let awaited = track.claims.feed_at(track.first_missing(readers[id].position));
            let owner = awaited.and_then(|feed| self.owner(feed));
            if let Some(feed) = owner.and_then(|owner| readers[owner].feed.as_mut()) {
                feed.rank = feed.rank.min(own.rank);
            }
        }
    }

    /// Lowers the grants that are more than is needed, as far as the home has `spare_bandwidth` to serve the viewers
    /// by itself, and asks for those that are less.
    pub fn fit(
        &mut self,
        now: Time,
        track: &mut Track,
        readers: &mut Readers,
        spare_bandwidth: &mut Rate,
        commands: &mut Vec<Command>,
    ) {
        let step = (track.rate.0 / STEPS).max(1);
        if *spare_bandwidth < track.rate {
            self.last_full = Some(now);
        }
        // A stream that is split between two nodes leaves each with a fraction that no viewer can use. So a home that
        // has been full within the track's length keeps its grants whole, until they can be given back whole.
        let may_split = self.last_full.is_none_or(|full| now >= full + track.rate.time_for(track.size));

        for place in 0..track.readers.len() {
            let id = track.readers[place];
            let viewer = &mut readers[id];
            if !viewer.role.is_viewer() {
                continue;
            }

            let has = viewer.rate();
            let has_lead =
                || track.first_missing(viewer.position) - viewer.position > track.bytes_in(LEAST_LEAD_S);
            let may_wait = viewer.is_admitted && has > Rate::ZERO && has_lead();
            let tolerance = if may_wait { track.rate.0 / TOLERANCE } else { 0 };
            if viewer.wish.0 > has.0.saturating_add(tolerance) && now >= viewer.next_ask {
                viewer.next_ask = now + ASK_EVERY;
                commands.push(Command::Ask(id));
            }

            let enough = Rate(viewer.wish.0.div_ceil(step).saturating_mul(step));
            let freed = has.less(enough);
            let from_home = if track.id.is_relayed() { Rate::ZERO } else { freed };
            if ((freed.0 < step || !may_split) && enough > Rate::ZERO)
                || from_home > *spare_bandwidth
                || !viewer.is_settled(now)
            {
                continue;
            }
            let Some(feed) = &mut viewer.feed else { continue };
            *spare_bandwidth = spare_bandwidth.less(from_home);
            (feed.rate, feed.counted_lead_bytes, feed.promised_to) =
                (enough, viewer.lead_bytes, viewer.promised_to);
            if enough == Rate::ZERO {
                self.end(feed.id, track, commands);
                viewer.feed = None;
            }
            commands.push(Command::Rebook(id));
        }
    }

    /// A keeper whose viewers have left finishes its replica by a `loose` feed if it is half way there. Otherwise it
    /// is given up, as the rest would cross the link for nobody.
    pub fn look_after_keeper(
        &mut self,
        now: Time,
        track: &Track,
        readers: &mut Readers,
        loose: &mut Vec<Feed>,
        commands: &mut Vec<Command>,
    ) {
        let Some(&id) = track.readers.iter().find(|&&id| readers[id].role == Role::Keeper) else { return };
        let front = track.first_missing(readers[id].position);
        let viewers =
            track.readers.iter().map(|&other| &readers[other]).filter(|other| other.role.is_viewer());
        let hindmost = viewers.map(|viewer| viewer.position).min();
        if front == track.size || hindmost.is_some_and(|position| position <= front) {
            return readers[id].stranded_since = None;
        }

        if let Some(feed) = loose.pop_if(|_| front >= track.size / 2) {
            readers[id].role = Role::Copy;
            self.give(feed, id, readers);
            commands.push(Command::Rebook(id));
        } else if hindmost.is_none()
            || now >= *readers[id].stranded_since.get_or_insert(now) + KEEPER_PATIENCE
        {
            commands.push(Command::GiveUp(id));
        }
    }
}

/// The reader whom the last of `in_order` counts on for their bytes, if that one is short of a feed. A feed that the last
/// can spare must go there, or both would stall.
fn short_supplier(in_order: &[ReaderId], readers: &Readers) -> Option<ReaderId> {
    let mut train = in_order.iter().rev().copied().filter(|&id| readers[id].is_admitted);
    let supplier = train.find(|&id| !readers[id].follows || readers[id].need > Rate::ZERO)?;
    (readers[supplier].need > readers[supplier].rate()).then_some(supplier)
}
