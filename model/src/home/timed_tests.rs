//! Viewers of videos with busy scenes, on a link that brings exactly what is granted and lends nothing.

use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::timeline::tests::{STEP_S, measured, steps_of};
use crate::{Time, Version};

/// What the player starts with.
const START_STEPS: usize = 20;

struct Showing {
    /// The title's, its mean, and the grant in each step.
    rate: Rate,
    mean: Rate,
    grants: Vec<Rate>,
    stalled_steps: usize,
}

struct Player {
    first_step: usize,
    /// It stops reading when it has this many steps in hand.
    most_steps: usize,
    ahead_s: u64,
}

const PLAIN: Player = Player { first_step: 0, most_steps: 300, ahead_s: 600 };

/// The link is full once the viewer has been admitted, so they are never given more.
fn show(scenes: &[(usize, u64)], player: Player) -> Showing {
    let bytes = steps_of(scenes);
    let (rate, timeline) = measured(&bytes);
    let ends: Vec<u64> =
        bytes.iter().scan(0, |sum, own| Some(std::mem::replace(sum, *sum + own) + own)).collect();
    let (size, end_of) = (ends[ends.len() - 1], |step: usize| ends[step.min(ends.len() - 1)]);

    let means = Means {
        keeps_parts: true,
        ahead: Duration::from_secs(player.ahead_s),
        disk: Size(1 << 40),
        memory: Size(1 << 25),
        spare_bandwidth: Rate::UNLIMITED,
    };
    let mut home = Home::default();
    home.review(Time::ORIGIN, means);
    let (track, position) =
        (TrackId::whole(Version(1)), end_of(player.first_step) - bytes[player.first_step]);
    let opening =
        Opening { track, size: Size(size), rate, position, role: Role::Viewer, rank: 0, is_new_viewer: true };
    let viewer = home.open_with(Time::ORIGIN, opening, timeline.map(Arc::new));
    home.fund(Time::ORIGIN, viewer, home.shortfall(viewer));

    let step = Duration::from_secs_f64(STEP_S);
    let mean = Rate::of(size, step * bytes.len() as u32);
    let mut showing = Showing { rate, mean, grants: Vec::new(), stalled_steps: 0 };
    let (mut now, mut playing, mut has_started) = (Time::ORIGIN, player.first_step, false);
    while playing < bytes.len() {
        now = now + step;
        let feed = home.booking(viewer).feed;
        showing.grants.push(feed.map_or(Rate::ZERO, |feed| feed.rate));
        if let Some(feed) = feed {
            let want = home.want(feed.id, rate.bytes_in(Duration::from_secs(1)));
            home.arrived(feed.id, want.start..want.end.min(want.start + feed.rate.bytes_in(step) + 1));
        }

        // The home hands on what it has at the title's rate.
        let readable = home.readable(viewer);
        let read = readable
            .end
            .min(readable.start + rate.bytes_in(step) + 1)
            .min(end_of(playing + player.most_steps));
        home.advance(now, viewer, read);
        has_started |= read >= end_of(playing + START_STEPS - 1);
        match has_started {
            true if read >= end_of(playing) => playing += 1,
            true => showing.stalled_steps += 1,
            false => {}
        }

        home.review(now, means);
        assert!(showing.grants.len() < 100 * bytes.len(), "it never ends");
    }
    showing
}

impl Showing {
    /// The link that was reserved on average, over the mean.
    fn cost(&self) -> f64 {
        self.grants.iter().map(|grant| grant.0 as f64).sum::<f64>()
            / self.grants.len() as f64
            / self.mean.0 as f64
    }
}

#[test]
fn a_busy_opening_is_granted_its_rate_and_then_only_what_the_rest_needs() {
    let showing = show(&[(20, 500_000), (600, 25_000)], PLAIN);
    assert_eq!((showing.stalled_steps, showing.grants[0]), (0, showing.rate));
    assert!(showing.grants[400] < showing.mean && showing.cost() < 1.1, "{}", showing.cost());
}

#[test]
fn a_late_busy_scene_is_fetched_ahead_and_its_rate_is_never_reserved() {
    let showing = show(&[(900, 50_000), (30, 500_000), (100, 50_000)], PLAIN);
    assert_eq!(showing.stalled_steps, 0);
    assert!(showing.rate.0 > 7 * showing.mean.0);
    assert!(showing.grants.iter().all(|grant| grant.0 < showing.mean.0 * 5 / 4), "{:?}", showing.grants[0]);
}

#[test]
fn where_nothing_may_be_fetched_ahead_the_rate_is_kept_until_the_busy_scene_has_passed() {
    let showing = show(&[(100, 50_000), (30, 500_000), (200, 50_000)], Player { ahead_s: 0, ..PLAIN });
    assert_eq!(showing.stalled_steps, 0);
    assert!(showing.grants[900].0 > showing.rate.0 * 99 / 100);
    assert!(showing.grants[2000] < showing.mean);
}

#[test]
fn someone_who_is_owed_the_titles_rate_does_not_follow_a_viewer_who_goes_by_its_timeline() {
    let (rate, timeline) = measured(&steps_of(&[(900, 50_000), (30, 500_000)]));
    let timeline = timeline.map(Arc::new);
    let mut home = Home::default();
    let (ahead, disk) = (Duration::from_secs(600), Size(1 << 40));
    home.review(Time::ORIGIN, Means { keeps_parts: true, ahead, disk, ..Means::default() });

    let (track, size) = (TrackId::whole(Version(1)), Size(600_000_000));
    let opening =
        Opening { track, size, rate, position: 0, role: Role::Viewer, rank: 0, is_new_viewer: true };
    let first = home.open_with(Time::ORIGIN, opening, timeline.clone());
    home.fund(Time::ORIGIN, first, home.shortfall(first));

    let (second, third) = (home.open_with(Time::ORIGIN, opening, timeline), home.open(Time::ORIGIN, opening));
    assert_eq!((home.shortfall(second), home.shortfall(third)), (Rate::ZERO, rate));
}

proptest! {
    #![proptest_config(crate::seeded(120))]

    #[test]
    fn whoever_is_admitted_never_stalls(
        scenes in prop::collection::vec((1..12_usize, prop_oneof![4 => 2000..60_000_u64, 1 => 60_000..900_000_u64]), 2..70),
        start in prop_oneof![Just(0.0), 0.0..0.9],
        most_steps in prop_oneof![Just(START_STEPS), 30..600_usize],
        ahead_s in prop_oneof![Just(0), 1..60_u64, Just(600)],
    ) {
        let first_step = (start * steps_of(&scenes).len() as f64) as usize;
        let showing = show(&scenes, Player { first_step, most_steps, ahead_s });
        prop_assert_eq!(showing.stalled_steps, 0);
        prop_assert!(showing.grants[0] <= showing.rate);
    }
}
