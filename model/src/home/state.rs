//! The state machine that ties tracks, readers, promises, feeds and eviction together.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::eviction::{self, Horizon};
use super::feeds::Feeds;
use super::promises::{Promises, Revoke};
use super::reader::{Reader, Readers};
use super::schedule::Schedule;
use super::tracks::{TrackKey, Tracks};
use super::{Booking, Command, Feed, FeedId, Means, Opening, ReaderId, Role, TrackId, TrackKind};
use crate::timeline::Timeline;
use crate::{Rate, Size, Time, Version};

/// A viewer with less than this in front of them does not wait behind a slower feed.
const PRESSED_S: f64 = 1.0;
/// A feed that changes hands changes what its new owner needs, so a track is looked at again, this many times at most.
const PASSES: usize = 3;

/// After any event, carry out [`Home::take_commands`]. A [`ReaderId`] must not be used once it has been closed.
#[derive(Default)]
pub struct Home {
    tracks: Tracks,
    readers: Readers,
    feeds: Feeds,
    promises: Promises,
    horizon: Horizon,
    last_forecast: Option<Version>,
    commands: Vec<Command>,
}

/// What readers do.
impl Home {
    /// A viewer is admitted by this if it has no [`shortfall`](Self::shortfall), and else once that has been
    /// [funded](Self::fund).
    pub fn open(&mut self, now: Time, opening: Opening) -> ReaderId {
        self.open_with(now, opening, None)
    }

    /// The same for a viewer who plays at the pace of a `timeline`, and so may need less than the track's rate.
    pub fn open_with(&mut self, now: Time, opening: Opening, timeline: Option<Arc<Timeline>>) -> ReaderId {
        let opening = Opening { position: opening.position.min(opening.size.0), ..opening };
        let key = self.tracks.find_or_add(now, opening.track);
        let timeline = timeline.filter(|_| opening.role == Role::Viewer);
        let schedule = timeline.map(|timeline| Schedule::new(now, timeline, opening.position).into());
        let mut reader = Reader::new(now, key, &opening);
        reader.schedule = schedule;
        let id = self.readers.add(reader);
        self.tracks.change(key, |track| {
            track.describe(opening.size.0, opening.rate);
            track.readers.push(id);
            if opening.is_new_viewer {
                track.note_viewer(now);
            }
        });
        self.plan(now, key);
        // A replica that is kept only for demand must not take the room that viewers have been promised.
        if opening.role == Role::Keeper && !self.make_room_for(now, opening.size, opening.rate) {
            self.commands.push(Command::GiveUp(id));
        }
        id
    }

    /// Whether a replica may take its room without any that viewers have been promised. If not, no new promise takes that
    /// room for a while.
    pub fn make_room_for(&mut self, now: Time, size: Size, rate: Rate) -> bool {
        let Self { tracks, readers, promises, .. } = self;
        let ungranted_in = |&key: &TrackKey| {
            let viewers = tracks[key].readers.iter().map(|&id| &readers[id]);
            viewers
                .filter(|viewer| viewer.rate() < tracks[key].rate)
                .map(|viewer| viewer.promised_bytes)
                .sum::<u64>()
        };
        promises.make_room_for(now, size, rate, || tracks.busy.iter().map(ungranted_in).sum())
    }

    /// The reader has read everything before `position`.
    pub fn advance(&mut self, now: Time, id: ReaderId, position: u64) {
        let reader = &mut self.readers[id];
        reader.advance(now, position.min(self.tracks[reader.track].size));
    }

    /// The reader has asked for everything before `end`. Until it says so, it has asked for the whole track.
    pub fn request(&mut self, id: ReaderId, end: u64) {
        self.readers[id].request_end = end;
    }

    /// The reader has come to a byte that is not here.
    pub fn wait(&mut self, now: Time, id: ReaderId) {
        let reader = &mut self.readers[id];
        let was_waiting = std::mem::replace(&mut reader.is_waiting, true);
        // It may have overtaken the reader whose feed it was counting on.
        if !was_waiting && reader.feed.is_none() && !self.tracks[reader.track].claims.covers(reader.position)
        {
            let key = reader.track;
            self.plan(now, key);
        }
    }

    /// The reader keeps its feed, unless others were counting on that. Then it has a shortfall, like a new viewer.
    pub fn seek(&mut self, now: Time, id: ReaderId, position: u64) {
        // A skip within what it has been promised changes nothing for anyone.
        let readable = self.readable(id);
        let reader = &mut self.readers[id];
        reader.note_jump(now, position);
        if (readable.start..=readable.end.min(reader.promised_to).max(readable.start)).contains(&position) {
            return reader.position = position;
        }

        let (key, feed) = (reader.track, reader.feed.take());
        self.promises.withdraw(reader);
        reader.seek(now, position.min(self.tracks[key].size));
        self.plan_with(now, key, feed, Some(id), Revoke::FromWholeGrants);
    }

    pub fn close(&mut self, now: Time, id: ReaderId) {
        self.hand_over(now, id, None);
    }

    /// Closes a reader whose viewer goes on as `heir`, on another track of the title. That gets its feed, if it has
    /// none and no others were counting on it.
    pub fn hand_over(&mut self, now: Time, id: ReaderId, heir: Option<ReaderId>) {
        let mut reader = self.readers.remove(id);
        self.promises.withdraw(&mut reader);
        let key = reader.track;

        self.tracks[key].readers.retain(|&other| other != id);
        if let Some(feed) = reader.feed.filter(|_| !reader.role.is_viewer()) {
            self.feeds.end(feed.id, &mut self.tracks[key], &mut self.commands);
        }
        self.plan_with(
            now,
            key,
            reader.feed.filter(|_| reader.role.is_viewer()),
            heir,
            Revoke::FromWholeGrants,
        );

        let track = &self.tracks[key];
        let is_kept = self.promises.means.keeps_parts && !track.id.is_relayed() && !track.is_deleted();
        let unwanted = if track.readers.is_empty() && !is_kept { 0..u64::MAX } else { 0..0 };
        // If it has no readers left, this also makes the track idle.
        self.tracks.remove_parts(key, unwanted, &mut self.commands);
        if let Some(heir) = heir {
            self.plan(now, self.readers[heir].track);
        }
    }
}

/// What feeds do.
impl Home {
    /// Adds a grant of `rate` to the reader's feed, which is made if it has none. With no rate it runs on loans.
    pub fn fund(&mut self, now: Time, id: ReaderId, rate: Rate) -> FeedId {
        let reader = &mut self.readers[id];
        let (key, rank) = (reader.track, reader.rank);
        let feed = reader.feed.get_or_insert_with(|| self.feeds.add(id, rank));
        feed.rate.0 = feed.rate.0.saturating_add(rate.0);
        let feed = feed.id;
        self.plan(now, key);
        feed
    }

    /// For a feed whose source will give no more than `rate`.
    pub fn limit_feed(&mut self, feed: FeedId, rate: Rate) {
        if let Some(id) = self.feeds.owner(feed) {
            self.readers[id].feed.iter_mut().for_each(|feed| feed.rate = feed.rate.min(rate));
            self.commands.push(Command::Rebook(id));
        }
    }

    /// For a feed that cannot go on. Its reader asks for another.
    pub fn end_feed(&mut self, now: Time, feed: FeedId) {
        let Some(id) = self.feeds.owner(feed) else { return };
        let key = self.readers[id].track;
        self.readers[id].feed = None;
        self.feeds.end(feed, &mut self.tracks[key], &mut self.commands);
        self.commands.push(Command::Rebook(id));
        self.plan(now, key);
    }

    /// What the feed should be fetching now, from the first byte that its reader lacks. It may be empty.
    ///
    /// `transit_bytes` is how much must be asked for in front of a reader to keep the line busy.
    pub fn want(&mut self, feed: FeedId, transit_bytes: u64) -> Range<u64> {
        let Some(id) = self.feeds.owner(feed) else { return 0..0 };
        let reader = &mut self.readers[id];
        let track = &mut self.tracks[reader.track];
        reader.set_transit(track, transit_bytes);

        let gap = track.present.gap_from(reader.position);
        let limit = match reader.follows {
            true => reader.fetch_limit(track).min(reader.promised_to),
            false => reader.fetch_limit(track),
        };
        let rate = if reader.role == Role::Aside { track.rate } else { reader.rate() };
        let is_pressed = gap.start < limit && gap.start - reader.position < track.bytes_in(PRESSED_S).max(1);
        let claimed = track.claims.claim(feed, rate, gap.start..gap.end.min(limit), is_pressed);
        claimed.start..claimed.end.min(gap.end)
    }

    /// The feed has brought `range`, and the store has it. Returns false if the feed has ended, and it is not counted.
    pub fn arrived(&mut self, feed: FeedId, range: Range<u64>) -> bool {
        let Some(id) = self.feeds.owner(feed) else { return false };
        let track = &mut self.tracks[self.readers[id].track];
        track.claims.note_arrival(feed, range.end);
        self.tracks.part_bytes += track.present.insert(range);
        true
    }

    /// The feed has lost its source for now, so others need not wait for what it was fetching.
    pub fn interrupted(&mut self, feed: FeedId) {
        if let Some(id) = self.feeds.owner(feed) {
            self.tracks[self.readers[id].track].claims.release(feed);
            self.readers[id].feed.iter_mut().for_each(|feed| feed.pace = None);
        }
    }
}

/// What the store and the leader do.
impl Home {
    /// For parts that were found on the disks.
    pub fn restore(&mut self, now: Time, track: TrackId, range: Range<u64>) {
        let key = self.tracks.find_or_add(now, track);
        self.tracks.add_parts(key, range);
    }

    /// The renditions whose parts were found on the disks, and whose sizes it has yet to learn. Until then it cannot tell
    /// whether one is whole.
    pub fn undescribed_renditions(&self, version: Version) -> Vec<TrackId> {
        let tracks = self.tracks.of_version(version).into_iter().map(|key| &self.tracks[key]);
        let undescribed = tracks.filter(|track| track.size == u64::MAX).map(|track| track.id);
        undescribed.filter(|id| matches!(id.kind, TrackKind::Rendition(_))).collect()
    }

    pub fn describe(&mut self, track: TrackId, size: Size, rate: Rate) {
        if let Some(key) = self.tracks.key_of(track) {
            self.tracks.change(key, |track| track.describe(size.0, rate));
        }
    }

    /// The store no longer has these parts.
    pub fn lose(&mut self, now: Time, track: TrackId, range: Range<u64>) {
        let Some(key) = self.tracks.key_of(track) else { return };
        let is_busy = !self.tracks[key].readers.is_empty();
        if self.tracks.lose_parts(key, range) && is_busy {
            self.plan(now, key);
        }
    }

    /// So much of the start of the reader's track is in a replica that takes viewers. Zero if that has been lost.
    pub fn set_in_replica(&mut self, id: ReaderId, bytes: u64) {
        let key = self.readers[id].track;
        let before = self.tracks[key].in_replica;
        self.tracks.remove_parts(key, before..bytes, &mut self.commands);
        let track = &mut self.tracks[key];
        track.present.remove(bytes..before);
        track.present.insert(before..bytes);
        track.in_replica = bytes;
    }

    /// The leader expects the title's next viewer here after `wait`, on average.
    pub fn expect_viewer_in(&mut self, now: Time, version: Version, wait: Duration) {
        for key in self.tracks.of_version(version) {
            // It does not know which renditions are played, so one that nobody reads goes on ageing.
            if self.tracks[key].id.kind == TrackKind::Whole || !self.tracks[key].readers.is_empty() {
                self.tracks.change(key, |track| track.expect_viewer_in(now, wait.as_secs_f64()));
            }
        }
    }

    /// The title has been deleted or replaced. Its parts stay only for those who are reading.
    pub fn forget(&mut self, now: Time, version: Version) {
        for key in self.tracks.of_version(version) {
            self.tracks.change(key, |track| track.expect_viewer_in(now, f64::INFINITY));
            if self.tracks[key].readers.is_empty() {
                self.tracks.remove_parts(key, 0..u64::MAX, &mut self.commands);
            }
        }
    }

    /// The next title whose demand should be forecast. All that have parts take turns.
    pub fn next_to_forecast(&mut self) -> Option<Version> {
        self.last_forecast = self.tracks.version_after(self.last_forecast.unwrap_or(Version(0)));
        self.last_forecast
    }
}

/// Deciding.
impl Home {
    /// Renews every promise, fits every grant to its need, and evicts. Call it first of all, then often enough that
    /// little is fetched in between, and soon after the means have changed.
    pub fn review(&mut self, now: Time, means: Means) {
        self.promises.means = means;
        self.promises.horizon_s = self.horizon.seconds;
        for index in 0..self.tracks.busy.len() {
            let key = self.tracks.busy[index];
            self.plan(now, key);
            let (track, spare) = (&mut self.tracks[key], &mut self.promises.means.spare_bandwidth);
            self.feeds.fit(now, track, &mut self.readers, spare, &mut self.commands);
            if !means.keeps_parts || track.id.is_relayed() {
                eviction::drop_unpinned(key, &mut self.tracks, &self.readers, &mut self.commands);
            }
        }
        if self.promises.is_overdrawn() {
            let busy = self.tracks.busy.clone();
            busy.into_iter().for_each(|key| self.plan_with(now, key, None, None, Revoke::FromAnyone));
        }

        let room = if means.keeps_parts { means.disk.0 } else { 0 };
        let evicted_s = eviction::evict(now, room, &mut self.tracks, &self.readers, &mut self.commands);
        self.horizon.update(now, evicted_s, self.tracks.part_bytes < room / 2);
        self.promises.horizon_s = self.horizon.seconds;
    }

    /// What is to be done, in order.
    pub fn take_commands(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.commands)
    }

    /// Brings one track's promises and feeds into line.
    fn plan(&mut self, now: Time, key: TrackKey) {
        self.plan_with(now, key, None, None, Revoke::FromWholeGrants);
    }

    /// A feed that has just come `loose` goes to whoever was counting on it, or else to `heir`.
    fn plan_with(
        &mut self,
        now: Time,
        key: TrackKey,
        loose: Option<Feed>,
        heir: Option<ReaderId>,
        revoke: Revoke,
    ) {
        let Self { tracks, readers, feeds, promises, commands, .. } = self;
        let (track, mut loose) = (&mut tracks[key], Vec::from_iter(loose));
        promises.feeds = feeds.len();
        let mut heir = heir.filter(|_| !loose.is_empty());

        for _ in 0..PASSES {
            promises.review(now, track, readers, revoke);
            let mut has_moved = feeds.pass_on(track, readers, &mut loose, commands);
            if let Some(heir) = heir.take() {
                if let Some(feed) = loose.pop_if(|_| readers[heir].feed.is_none()) {
                    if readers[heir].track != key {
                        track.claims.release(feed.id);
                    }
                    feeds.give(
                        Feed { counted_lead_bytes: 0, promised_to: 0, pace: None, ..feed },
                        heir,
                        readers,
                    );
                    has_moved = true;
                }
                commands.push(Command::Rebook(heir));
            }
            if !has_moved {
                break;
            }
        }
        feeds.look_after_keeper(now, track, readers, &mut loose, commands);
        loose.into_iter().for_each(|feed| feeds.end(feed.id, track, commands));
        feeds.lend_ranks(track, readers);
    }
}

/// What is known.
impl Home {
    /// How much more of the link the reader would have.
    pub fn shortfall(&self, id: ReaderId) -> Rate {
        self.readers[id].wish.less(self.readers[id].rate())
    }

    /// Whether it would run dry without that, and not merely take more room than it should.
    pub fn is_short(&self, id: ReaderId) -> bool {
        self.readers[id].need > self.readers[id].rate()
    }

    /// Whether it has had all that it needed since it began or last sought.
    pub fn is_admitted(&self, id: ReaderId) -> bool {
        self.readers[id].is_admitted
    }

    pub fn booking(&self, id: ReaderId) -> Booking {
        let reader = &self.readers[id];
        let track = &self.tracks[reader.track];
        let is_served_here = reader.role.is_viewer() && !track.id.is_relayed();
        Booking {
            feed: reader.feed,
            at_home: if is_served_here { track.rate.less(reader.rate()) } else { Rate::ZERO },
        }
    }

    /// With its reader. `None` once it has ended.
    pub fn feed(&self, feed: FeedId) -> Option<(Feed, ReaderId)> {
        let id = self.feeds.owner(feed)?;
        Some((self.readers[id].feed?, id))
    }

    pub fn track_of(&self, id: ReaderId) -> TrackId {
        self.tracks[self.readers[id].track].id
    }

    pub fn role(&self, id: ReaderId) -> Role {
        self.readers[id].role
    }

    /// What the reader can read now, from its position to the first byte that is missing.
    pub fn readable(&self, id: ReaderId) -> Range<u64> {
        let reader = &self.readers[id];
        reader.position..self.tracks[reader.track].first_missing(reader.position)
    }

    /// Where what is here, or comes, is kept for the reader.
    pub fn promised(&self, id: ReaderId) -> Range<u64> {
        let reader = &self.readers[id];
        reader.position..reader.promised_to.max(reader.position)
    }

    /// For how long the reader could play on with no link.
    pub fn lead(&self, id: ReaderId) -> Duration {
        let readable = self.readable(id);
        match &self.readers[id].schedule {
            Some(schedule) => Duration::from_secs_f64(
                (schedule.timeline.time_s(readable.end) - schedule.timeline.time_s(readable.start)).max(0.0),
            ),
            None => self.tracks[self.readers[id].track].rate.time_for(readable.end - readable.start),
        }
    }

    /// What the reader has yet to fetch, if it goes on to the end of its track.
    pub fn missing_bytes(&self, id: ReaderId) -> u64 {
        let reader = &self.readers[id];
        let track = &self.tracks[reader.track];
        track.size - reader.position - track.present.count_within(reader.position..track.size)
    }

    /// Whether the first `size` bytes of a track are all here.
    pub fn has_all_of(&self, track: TrackId, size: Size) -> bool {
        self.tracks.key_of(track).is_some_and(|key| self.tracks[key].present.gap_from(0).start >= size.0)
    }

    /// How much of the start of the reader's track is to be read from the replica.
    pub fn in_replica(&self, id: ReaderId) -> u64 {
        self.tracks[self.readers[id].track].in_replica
    }

    pub fn readers(&self) -> usize {
        self.readers.len()
    }

    pub fn part_bytes(&self) -> Size {
        Size(self.tracks.part_bytes)
    }

    pub fn promised_bytes(&self) -> Size {
        Size(self.promises.bytes())
    }

    /// Every track that has readers or parts, with the bytes of those.
    pub fn tracks(&self) -> impl Iterator<Item = (TrackId, Size)> {
        self.tracks.iter().map(|track| (track.id, Size(track.part_bytes_within(0..u64::MAX))))
    }

    pub fn has_track(&self, track: TrackId) -> bool {
        self.tracks.key_of(track).is_some()
    }

    pub fn has_title(&self, version: Version) -> bool {
        !self.tracks.of_version(version).is_empty()
    }

    /// Whether a new viewer would find all that they need here, or on its way for someone in front. They start at
    /// `position` in the whole title, or with `None` at the beginning of some rendition.
    pub fn would_share(&self, version: Version, position: Option<u64>) -> bool {
        let tracks = self.tracks.of_version(version).into_iter().map(|key| &self.tracks[key]);
        let mut tracks = tracks.filter(|track| match track.id.kind {
            TrackKind::Whole => position.is_some(),
            TrackKind::Rendition(_) => position.is_none(),
            TrackKind::Relayed(_) => false,
        });
        let position = position.unwrap_or(0);
        self.promises.means.keeps_parts
            && tracks.any(|track| {
                let front = track.first_missing(position);
                let mut others = track.readers.iter().map(|&id| &self.readers[id]);
                front == track.size
                    || others.any(|other| {
                        other.is_admitted
                            && other.role == Role::Viewer
                            && (position..=front).contains(&other.position)
                    })
            })
    }

    /// What of a track is here, in parts or in a replica that is being filled.
    pub fn present(&self, track: TrackId) -> impl Iterator<Item = Range<u64>> {
        self.tracks.key_of(track).into_iter().flat_map(|key| self.tracks[key].present.within(0..u64::MAX))
    }

    /// Parts whose next use is further off than this are being evicted. `None` while there is room for all.
    pub fn horizon(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.horizon.seconds).ok()
    }
}
