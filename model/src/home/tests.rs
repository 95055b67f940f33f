//! A home with one title of 1,000 s at 1 MB/s, on a link that brings exactly what is granted and lent.

use std::collections::BTreeMap;

use super::*;
use crate::{Time, Version};

const MB: u64 = 1_000_000;
const RATE: Rate = Rate::mbit(8);
const SIZE: u64 = 1000 * MB;

struct Site {
    home: Home,
    means: Means,
    seconds: u64,
    /// The readers who are playing, and the bytes that each has been kept waiting for.
    playing: BTreeMap<ReaderId, u64>,
    readers: Vec<ReaderId>,
    /// What each feed may borrow in a second.
    loan_bytes: u64,
    fetched_bytes: u64,
    commands: Vec<Command>,
}

fn track(title: u128) -> TrackId {
    TrackId::whole(Version(title))
}

impl Site {
    fn new(keeps_parts: bool, disk_mb: u64) -> Self {
        let means = Means {
            keeps_parts,
            ahead: Duration::from_secs(600),
            disk: Size(disk_mb * MB),
            memory: Size(20 * MB),
            spare_bandwidth: Rate::UNLIMITED,
        };
        let (mut home, (playing, readers, commands)) = (Home::default(), Default::default());
        home.review(Time::ORIGIN, means);
        Self { home, means, seconds: 0, playing, readers, loan_bytes: 0, fetched_bytes: 0, commands }
    }

    fn now(&self) -> Time {
        Time::from_secs(self.seconds as f64)
    }

    fn open(&mut self, title: u128, position: u64, role: Role) -> ReaderId {
        let (size, rank) = (Size(SIZE), self.seconds);
        let opening =
            Opening { track: track(title), size, rate: RATE, position, role, rank, is_new_viewer: true };
        let id = self.home.open(self.now(), opening);
        self.readers.push(id);
        id
    }

    /// A reader with a feed at the full rate, who does not play.
    fn open_with_feed(&mut self, title: u128, position: u64) -> (ReaderId, FeedId) {
        let id = self.open(title, position, Role::Viewer);
        (id, self.home.fund(self.now(), id, RATE))
    }

    /// Returns the viewer, and what they had to be granted.
    fn watch(&mut self, title: u128) -> (ReaderId, Rate) {
        let id = self.open(title, 0, Role::Viewer);
        let shortfall = self.home.shortfall(id);
        if shortfall > Rate::ZERO {
            self.home.fund(self.now(), id, shortfall);
        }
        self.playing.insert(id, 0);
        (id, shortfall)
    }

    fn leave(&mut self, id: ReaderId) {
        self.playing.remove(&id);
        self.readers.retain(|&other| other != id);
        self.home.close(self.now(), id);
    }

    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.seconds += 1;
            let now = self.now();
            for feed in self.readers.iter().filter_map(|&id| self.home.booking(id).feed).collect::<Vec<_>>() {
                let mut bytes = feed.rate.0.div_ceil(8) + if feed.borrows { self.loan_bytes } else { 0 };
                while let want = self.home.want(feed.id, 2 * MB)
                    && let step @ 1.. = bytes.min(want.end - want.start)
                {
                    assert!(self.home.arrived(feed.id, want.start..want.start + step));
                    (bytes, self.fetched_bytes) = (bytes - step, self.fetched_bytes + step);
                }
            }
            for (&id, late) in &mut self.playing {
                let readable = self.home.readable(id);
                let wanted = SIZE.min(readable.start + MB);
                *late += wanted.saturating_sub(readable.end);
                self.home.advance(now, id, wanted.min(readable.end));
            }
            self.home.review(now, self.means);
            self.commands.extend(self.home.take_commands());
        }
    }

    fn granted(&self) -> Rate {
        Rate(self.readers.iter().filter_map(|&id| self.home.booking(id).feed).map(|feed| feed.rate.0).sum())
    }

    fn stalled_bytes(&self) -> u64 {
        self.playing.values().sum()
    }
}

#[test]
fn a_second_viewer_follows_the_first_and_each_byte_crosses_once() {
    let mut site = Site::new(true, 5000);
    assert_eq!(site.watch(1).1, RATE);
    site.run(100);
    assert_eq!(site.watch(1).1, Rate::ZERO);
    site.run(1000);
    assert_eq!((site.fetched_bytes, site.stalled_bytes(), site.granted()), (SIZE, 0, Rate::ZERO));
}

#[test]
fn when_the_first_viewer_seeks_or_leaves_the_grant_stays_with_the_one_behind() {
    for leaves in [false, true] {
        let mut site = Site::new(true, 5000);
        let (first, _) = site.watch(1);
        site.run(20);
        let (second, _) = site.watch(1);
        site.run(10);

        if leaves {
            site.leave(first);
        } else {
            site.playing.remove(&first);
            site.home.seek(site.now(), first, 800 * MB);
            assert_eq!((site.home.shortfall(first), site.home.is_admitted(first)), (RATE, false));
        }
        assert_eq!(site.home.booking(second).feed.map(|feed| feed.rate), Some(RATE));
        site.run(1000);
        assert_eq!(site.stalled_bytes(), 0);
    }
}

#[test]
fn a_viewer_who_overtakes_one_who_has_paused_takes_the_feed_along() {
    let mut site = Site::new(true, 5000);
    let (first, _) = site.watch(1);
    site.run(20);
    site.watch(1);
    site.playing.remove(&first);
    site.run(100);
    site.playing.insert(first, 0);
    site.run(1000);
    assert_eq!((site.fetched_bytes, site.stalled_bytes()), (SIZE, 0));
    assert!(!site.commands.iter().any(|command| matches!(command, Command::Ask(_))));
}

#[test]
fn the_lead_grows_with_the_time_watched_up_to_the_setting_and_the_grant_shrinks_with_it() {
    let mut site = Site::new(false, 5000);
    (site.loan_bytes, site.means.ahead) = (100 * MB, Duration::from_secs(200));
    let (viewer, _) = site.watch(1);
    site.run(1);
    assert_eq!(site.fetched_bytes, 2 * MB, "a scanner may leave now");
    site.run(30);
    assert_eq!(site.home.lead(viewer), Duration::from_secs(83));
    site.run(269);
    assert_eq!(site.home.lead(viewer), Duration::from_secs(199));

    // 501 s of the 700 that are left must still cross, and the grant is rounded up to a step.
    assert_eq!(site.granted(), Rate(RATE.0 / 32 * 23));
    site.loan_bytes = 0;
    site.run(700);
    assert_eq!((site.fetched_bytes, site.stalled_bytes()), (SIZE, 0));
    assert!(!site.commands.iter().any(|command| matches!(command, Command::Ask(_))));
}

#[test]
fn a_grant_does_not_shrink_if_the_home_could_not_serve_the_difference() {
    let mut site = Site::new(true, 5000);
    (site.loan_bytes, site.means.spare_bandwidth) = (100 * MB, Rate::ZERO);
    site.watch(1);
    site.run(300);
    assert_eq!(site.granted(), RATE);
}

#[test]
fn with_no_room_or_no_cache_only_what_is_about_to_be_played_is_held() {
    for (keeps_parts, disk_mb, most_mb) in [(true, 0, 10), (false, 0, 10), (false, 5000, 600)] {
        let mut site = Site::new(keeps_parts, disk_mb);
        site.loan_bytes = 100 * MB;
        let (viewer, _) = site.watch(1);
        site.run(300);
        assert!(site.home.present(track(1)).eq([site.home.readable(viewer)]));
        assert!(site.home.part_bytes() <= Size(most_mb * MB) && site.stalled_bytes() == 0);
        assert_eq!(site.watch(1).1, RATE);
    }
}

#[test]
fn eviction_takes_the_ends_of_the_titles_whose_viewers_are_expected_last() {
    let mut site = Site::new(true, 3000);
    for (title, wait_s) in [(1, 100), (2, 500), (3, 5000)] {
        let (viewer, _) = site.watch(title);
        site.run(1000);
        site.leave(viewer);
        site.home.expect_viewer_in(site.now(), Version(title), Duration::from_secs(wait_s));
    }
    for (title, wait_s) in [(1, 100), (2, 500)] {
        site.home.expect_viewer_in(site.now(), Version(title), Duration::from_secs(wait_s));
    }
    site.means.disk = Size(1000 * MB);
    site.run(1);

    // Both openings end where their next use is 550 s off.
    let kept = [1, 2, 3].map(|title| site.home.present(track(title)).map(|part| part.end / MB).sum::<u64>());
    assert!(kept[0].abs_diff(900) < 16 && kept[1].abs_diff(100) < 16 && kept[2] == 0, "{kept:?}");
    assert!(site.home.horizon().is_some_and(|horizon| horizon.as_secs().abs_diff(550) < 16));
}

#[test]
fn a_promised_window_outlasts_any_cached_title_and_gives_way_only_to_a_replica() {
    let mut site = Site::new(true, 150);
    site.watch(1);
    site.run(100);
    let (follower, granted) = site.watch(1);
    assert_eq!(granted, Rate::ZERO);
    site.watch(2);
    site.home.expect_viewer_in(site.now(), Version(2), Duration::from_secs(1));
    site.run(500);
    assert_eq!((site.stalled_bytes(), site.granted()), (0, Rate(2 * RATE.0)));
    assert!(site.home.part_bytes() <= Size(150 * MB));

    site.means.disk = Size(30 * MB);
    site.run(1);
    assert!(site.commands.contains(&Command::Ask(follower)) && site.home.part_bytes() <= Size(30 * MB));
}

#[test]
fn a_keeper_finishes_a_title_that_is_half_here_and_gives_up_one_that_is_not() {
    for (watched_s, finishes) in [(400, false), (600, true)] {
        let mut site = Site::new(false, 0);
        let (viewer, _) = site.watch(1);
        let keeper = site.open(1, 0, Role::Keeper);
        site.run(watched_s);
        site.leave(viewer);
        assert_eq!(site.home.take_commands().contains(&Command::GiveUp(keeper)), !finishes);
        assert_eq!(site.granted(), if finishes { RATE } else { Rate::ZERO });
    }
}

#[test]
fn a_deleted_titles_parts_go_with_its_last_viewer() {
    let mut site = Site::new(true, 5000);
    let (viewer, _) = site.watch(1);
    site.run(10);
    site.home.forget(site.now(), Version(1));
    assert_eq!(site.home.part_bytes(), Size(10 * MB));
    site.leave(viewer);
    assert_eq!((site.home.part_bytes(), site.home.tracks().count()), (Size(0), 0));
}

#[test]
fn a_viewer_who_starts_within_anothers_lead_does_not_wait_for_that_feed_to_get_there() {
    let mut site = Site::new(true, 5000);
    let (first, _) = site.watch(1);
    site.run(50);
    let behind = site.home.booking(first).feed.unwrap().id;
    assert!(site.home.want(behind, 2 * MB).end > 150 * MB);

    let (_, feed) = site.open_with_feed(1, 100 * MB);
    assert_eq!(site.home.want(feed, 2 * MB), 100 * MB..102 * MB);
    assert_eq!(site.home.want(behind, 2 * MB), 50 * MB..100 * MB);
}

#[test]
fn a_scanner_that_jumps_about_has_under_four_seconds_fetched_in_all() {
    let mut site = Site::new(true, 5000);
    let (scanner, feed) = site.open_with_feed(1, 0);
    for next_mb in [990, 500, 250, 750, 100] {
        let want = site.home.want(feed, 8 * MB);
        assert!(!want.is_empty() && site.home.arrived(feed, want));
        site.home.seek(site.now(), scanner, next_mb * MB);
    }
    assert!(site.home.part_bytes() < Size(4 * MB));
}

#[test]
fn what_was_fetched_to_keep_a_line_busy_stays_when_the_line_needs_less() {
    let mut site = Site::new(false, 0);
    site.means.ahead = Duration::ZERO;
    let (viewer, _) = site.watch(1);
    site.run(5);
    let feed = site.home.booking(viewer).feed.unwrap().id;
    let want = site.home.want(feed, 8 * MB);
    site.home.arrived(feed, want);

    site.home.want(feed, MB);
    site.home.review(site.now(), site.means);
    assert_eq!(site.home.lead(viewer), Duration::from_secs(8));
}

#[test]
fn a_follower_lends_its_rank_to_the_feed_in_front_only_once_it_has_no_holes_to_fill() {
    let mut site = Site::new(true, 5000);
    let (elder, _) = site.watch(1);
    site.run(10);
    let (younger, _) = site.open_with_feed(1, 30 * MB);
    site.playing.insert(younger, 0);
    let ranks = |site: &Site| [elder, younger].map(|id| site.home.booking(id).feed.map(|feed| feed.rank));

    site.run(5);
    assert_eq!(ranks(&site), [Some(0), Some(10)]);
    site.run(30);
    assert_eq!(ranks(&site), [None, Some(0)]);
}

#[test]
fn a_followers_rank_goes_to_the_nearest_feed_that_fills_holes_and_not_to_the_head_of_the_train() {
    let mut site = Site::new(true, 5000);
    let (elder, _) = site.watch(1);
    let [middle, head] = [20, 80].map(|position_mb| {
        site.run(5);
        let (id, _) = site.open_with_feed(1, position_mb * MB);
        site.playing.insert(id, 0);
        id
    });
    let ranks =
        |site: &Site| [elder, middle, head].map(|id| site.home.booking(id).feed.map(|feed| feed.rank));

    site.run(25);
    assert_eq!(ranks(&site), [None, Some(0), Some(10)]);
    site.run(60);
    assert_eq!(ranks(&site), [None, None, Some(0)]);
}

#[test]
fn a_follower_takes_over_the_promise_of_a_viewer_who_needed_no_feed() {
    let mut site = Site::new(false, 5000);
    site.loan_bytes = 100 * MB;
    let (first, _) = site.watch(1);
    site.run(100);
    let want = site.home.readable(first);
    let (second, _) = site.open_with_feed(1, want.start - 20 * MB);
    site.playing.insert(second, 0);
    site.run(400);
    assert_eq!((site.granted(), site.home.readable(second).end), (Rate::ZERO, SIZE));

    site.means.ahead = Duration::from_secs(30);
    site.run(1);
    site.leave(first);
    site.run(500);
    assert_eq!(site.stalled_bytes(), 0);
}

#[test]
fn a_new_viewer_does_not_count_on_one_who_is_waiting_for_a_grant() {
    let mut site = Site::new(true, 5000);
    let (first, _) = site.watch(1);
    site.run(20);
    let feed = site.home.booking(first).feed.unwrap().id;
    site.home.end_feed(site.now(), feed);
    assert_eq!(site.watch(1).1, RATE);
}

#[test]
fn a_new_viewer_at_the_end_of_anothers_lead_is_not_admitted_on_a_grant_that_has_shrunk() {
    let mut site = Site::new(true, 5000);
    site.loan_bytes = 100 * MB;
    let (first, _) = site.watch(1);
    site.run(150);
    assert!(site.granted() < Rate(RATE.0 / 4 * 3));
    let second = site.open(1, site.home.readable(first).end, Role::Viewer);
    assert_eq!((site.home.is_admitted(second), site.home.shortfall(second)), (false, RATE));
}

#[test]
fn a_viewer_who_overtakes_gets_the_feed_even_where_no_lead_is_allowed() {
    let mut site = Site::new(false, 0);
    site.watch(1);
    site.run(1);
    site.watch(1);
    site.run(20);
    assert_eq!(site.granted(), RATE);

    site.means.ahead = Duration::ZERO;
    let owner = *site.readers.iter().find(|&&id| site.home.booking(id).feed.is_some()).unwrap();
    site.playing.remove(&owner);
    site.run(15);
    assert_eq!(site.stalled_bytes(), 0);
}

#[test]
fn a_follower_who_overtakes_takes_over_the_promise_in_a_room_too_small_for_it_twice() {
    let mut site = Site::new(false, 5000);
    site.loan_bytes = 100 * MB;
    let (first, _) = site.watch(1);
    site.run(400);
    let (second, _) = site.open_with_feed(1, site.home.readable(first).start - 10 * MB);
    site.playing.insert(second, 0);
    site.run(100);
    assert_eq!(site.granted(), Rate::ZERO);

    site.means.disk = Size(600 * MB);
    site.playing.remove(&first);
    site.run(500);
    assert_eq!(site.stalled_bytes(), 0);
}

#[test]
fn a_copy_that_is_fetching_a_viewers_next_bytes_takes_their_rank() {
    let mut site = Site::new(false, 5000);
    site.open_with_feed(1, 0);
    site.seconds = 10;
    let copy = site.open(1, 0, Role::Copy);
    let feed = site.home.fund(site.now(), copy, RATE);
    let rank = |site: &Site| site.home.booking(copy).feed.map(|feed| feed.rank);
    assert_eq!(rank(&site), Some(10));

    assert_eq!(site.home.want(feed, 2 * MB).start, 0);
    site.home.review(site.now(), site.means);
    assert_eq!(rank(&site), Some(0));
}

#[test]
fn when_promises_no_longer_fit_a_viewer_with_a_grant_loses_theirs_before_one_without() {
    let mut site = Site::new(true, 5000);
    site.home.restore(site.now(), track(1), 0..SIZE);
    let (safe, granted) = site.watch(1);
    assert_eq!(granted, Rate::ZERO);
    let (_, feed) = site.open_with_feed(2, 0);
    site.home.arrived(feed, 0..300 * MB);
    site.home.review(site.now(), site.means);

    site.means.disk = Size(1100 * MB);
    site.home.review(site.now(), site.means);
    assert_eq!((site.home.readable(safe), site.home.shortfall(safe)), (0..SIZE, Rate::ZERO));
}

#[test]
fn without_a_cache_a_kept_replica_takes_the_room_of_leads_but_not_of_a_follower_who_has_no_grant() {
    let mut site = Site::new(false, 1010);
    site.watch(1);
    site.run(30);
    assert!(site.home.make_room_for(site.now(), Size(SIZE), RATE));

    site.watch(1);
    site.run(60);
    assert_eq!(site.granted(), RATE);
    assert!(!site.home.make_room_for(site.now(), Size(SIZE), RATE));
}
