use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use proptest::prelude::*;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::mirror::{Comparison, Fingerprints, Summary};
use super::pins::{self, Pin, Pins, Stock};
use super::*;
use crate::{Rate, Version};

const GB: u64 = 1_000_000_000;
const HOUR: Duration = Duration::from_secs(3600);

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

/// In Oslo, where summer time begins on 29 March 2026 and ends on 25 October.
fn rules(downlink: &str, fill: &str, quota: &str) -> LineRules {
    LineRules {
        downlink: downlink.parse().ok(),
        uplink: None,
        fill: fill.parse().ok(),
        quota: quota.parse().ok(),
        zone: TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap(),
    }
}

/// A node's clock and meter, run as its shell does.
struct Site {
    rules: LineRules,
    clock: WallClock,
    meter: Meter,
}

impl Site {
    fn new(rules: LineRules) -> Self {
        Self { rules, clock: WallClock::default(), meter: Meter::default() }
    }

    /// `elapsed` has passed, the system's clock says `time`, and `bytes` have crossed.
    fn after(&mut self, elapsed: Duration, time: &str, bytes: u64) -> Limits {
        let now = self.clock.read(at(time).as_second(), elapsed);
        self.meter.count(self.rules.date(now), elapsed, bytes);
        self.rules.limits(now, &self.meter, 0)
    }

    fn gb_left(&mut self, elapsed: Duration, time: &str, gigabytes: u64) -> u64 {
        self.after(elapsed, time, gigabytes * GB).quota_left_bytes.unwrap() / GB
    }
}

#[test]
fn a_rate_and_a_window_hold_across_midnight_in_the_sites_own_zone() {
    let mut site = Site::new(rules("08:00=4Mbit,23:00=20Mbit", "23:00-06:00", ""));
    for (utc, mbit, may_fill) in [
        ("2026-01-10T21:59:59Z", 4, false),
        ("2026-01-10T22:00:00Z", 20, true),
        ("2026-01-10T23:00:00Z", 20, true),
        ("2026-01-11T04:59:59Z", 20, true),
        ("2026-01-11T05:00:00Z", 20, false),
        ("2026-01-11T07:00:00Z", 4, false),
        ("2026-07-10T21:00:00Z", 20, true),
    ] {
        let limits = site.after(HOUR, utc, 0);
        assert_eq!((limits.downlink, limits.may_fill), (Rate::mbit(mbit), may_fill), "{utc}");
    }
}

#[test]
fn a_night_is_an_hour_shorter_when_summer_time_begins_and_an_hour_longer_when_it_ends() {
    // At 8 Mbit/s an hour brings 3.6 GB, and the usual window of seven hours 25.2.
    let rules = rules("8Mbit", "23:00-06:00", "");
    let hours_for = |start: &str, hours: u64| {
        let span = rules.time_to_fill(at(start), Meter::default(), Rate::UNLIMITED, hours * 3_600_000_000);
        span.unwrap().as_secs_f64() / 3600.0
    };
    assert_eq!(hours_for("2026-03-21T22:00:00Z", 7), 7.0);
    assert_eq!(hours_for("2026-03-28T22:00:00Z", 7), 6.0 + 17.0 + 1.0);
    assert_eq!(hours_for("2026-10-24T21:00:00Z", 8), 8.0);
}

#[test]
fn a_rate_that_begins_in_the_hour_that_is_skipped_begins_after_it() {
    let mut site = Site::new(rules("02:30=20Mbit,08:00=4Mbit", "", ""));
    assert_eq!(site.after(HOUR, "2026-03-29T00:59:59Z", 0).downlink, Rate::mbit(4));
    assert_eq!(site.after(HOUR, "2026-03-29T01:00:00Z", 0).downlink, Rate::mbit(20));
}

#[test]
fn a_days_quota_is_fresh_at_the_sites_midnight_and_once_on_the_day_of_25_hours() {
    let mut site = Site::new(rules("", "", "50GB/day"));
    assert_eq!(site.gb_left(HOUR, "2026-10-24T21:59:59Z", 30), 20);
    assert_eq!(site.gb_left(Duration::ZERO, "2026-10-24T22:00:00Z", 10), 40);
    assert_eq!(site.gb_left(25 * HOUR, "2026-10-25T22:59:59Z", 5), 35);
    assert_eq!(site.gb_left(Duration::ZERO, "2026-10-25T23:00:00Z", 0), 50);
}

#[test]
fn a_months_quota_lasts_to_the_end_of_the_month_however_long_that_is() {
    let mut site = Site::new(rules("", "", "100GB/month"));
    for (utc, used, left) in [
        ("2027-12-31T22:59:59Z", 70, 30),
        ("2027-12-31T23:00:00Z", 10, 90),
        ("2028-02-01T12:00:00Z", 20, 80),
        ("2028-02-29T22:59:59Z", 20, 60),
        ("2028-02-29T23:00:00Z", 0, 100),
    ] {
        assert_eq!(site.gb_left(HOUR, utc, used), left, "{utc}");
    }
}

#[test]
fn a_clock_that_is_set_back_brings_no_fresh_quota_but_does_not_freeze_it() {
    let mut site = Site::new(rules("", "", "50GB/day"));
    assert_eq!(site.gb_left(HOUR, "2026-06-10T10:00:00Z", 40), 10);
    assert_eq!(site.gb_left(HOUR, "2026-06-07T10:00:00Z", 5), 5);
    assert_eq!(site.gb_left(HOUR, "2026-06-10T12:00:00Z", 0), 5, "nor does its return");

    // It had been a year fast.
    assert_eq!(site.gb_left(HOUR, "2025-06-10T13:00:00Z", 0), 5);
    assert_eq!(site.gb_left(22 * HOUR, "2025-06-11T11:00:00Z", 1), 49);
    assert_eq!(site.gb_left(12 * HOUR, "2025-06-11T23:00:00Z", 0), 50, "and midnight counts again");
}

#[test]
fn a_clock_that_starts_in_1970_keeps_the_count_and_the_strictest_hour_until_the_leader_speaks() {
    let mut site = Site::new(rules("08:00=4Mbit,23:00=20Mbit", "23:00-06:00", "50GB/day"));
    site.after(HOUR, "2026-01-10T20:00:00Z", 30 * GB);
    site.clock = WallClock::default();

    let lost = site.after(HOUR, "1970-01-01T00:00:10Z", GB);
    assert_eq!((lost.downlink, lost.may_fill, lost.quota_left_bytes), (Rate::mbit(4), false, Some(19 * GB)));

    site.clock.hear_leader(at("2026-01-10T21:30:00Z").as_second());
    let found = site.after(HOUR, "1970-01-01T01:00:10Z", 0);
    assert_eq!(
        (found.downlink, found.may_fill, found.quota_left_bytes),
        (Rate::mbit(20), true, Some(19 * GB))
    );
    assert_eq!(site.gb_left(HOUR, "1970-01-01T02:00:10Z", 0), 50, "it is past midnight by the leader's word");
}

#[test]
fn a_site_that_never_learns_the_date_still_gets_a_quota_a_day() {
    let mut site = Site::new(rules("", "", "50GB/day"));
    assert_eq!(site.gb_left(24 * HOUR, "1970-01-02T00:00:00Z", 50), 0);
    assert_eq!(site.gb_left(HOUR, "1970-01-02T01:00:00Z", 0), 50);
}

#[test]
fn filling_stops_first_then_leads_then_new_viewers_and_what_viewers_are_owed_counts() {
    let mut site = Site::new(rules("", "", "100GB/day"));
    let stages = [79, 1, 10, 9, 1].map(|used| {
        let limits = site.after(HOUR, "2026-01-10T12:00:00Z", used * GB);
        (limits.stage, limits.may_fill)
    });
    use Stage::{NoFilling, NoLeads, NoNewViewers, Plenty};
    assert_eq!(
        stages,
        [(Plenty, true), (NoFilling, false), (NoLeads, false), (NoLeads, false), (NoNewViewers, false)]
    );
    assert_eq!(site.rules.limits(None, &Meter::default(), 100 * GB).stage, NoNewViewers);
}

#[test]
fn an_estimate_waits_for_a_fresh_quota_and_is_absent_where_it_cannot_be_made() {
    let (noon, rate) = (at("2026-01-10T11:00:00Z"), Rate::mbit(80));
    let takes = |rules: LineRules, rate, bytes| rules.time_to_fill(noon, Meter::default(), rate, bytes);
    // Filling may have 36 GB a day, which takes an hour.
    assert_eq!(takes(rules("", "", "45GB/day"), rate, 108 * GB), Some(37 * HOUR));
    assert_eq!(takes(rules("", "", ""), Rate::UNLIMITED, GB), None);
    assert_eq!(takes(rules("off", "", ""), rate, GB), None);
    assert_eq!(takes(rules("off", "", ""), rate, 0), Some(Duration::ZERO));
}

#[test]
fn rules_are_read_however_they_are_spaced_and_bad_ones_are_named() {
    let table = |text: &str| text.parse::<Timetable>();
    assert_eq!(table(" 23:00 = 20 Mbit/s; 8:00=4mbit,"), table("08:00=4Mbit,23:00=20Mbit"));
    assert_eq!("22:00 – 24:00".parse::<Windows>(), "22:00-00:00".parse());
    assert_eq!("50 gb / Day".parse::<Quota>(), "50GB/day".parse());

    for (outcome, cause) in [
        (table("08:00=4Mbit,8:00=5Mbit").map(drop), "two rates for 08:00"),
        (table("08:00=4Mbit,20Mbit").map(drop), "\"20Mbit\" is not part"),
        (table("25:00=4Mbit").map(drop), "\"25:00\" is not a time"),
        (table("08:00=4").map(drop), "no unit"),
        ("06:00-06:00".parse::<Windows>().map(drop), "ends where it begins"),
        ("11pm-6am".parse::<Windows>().map(drop), "\"11pm\" is not a time"),
        ("50GB/week".parse::<Quota>().map(drop), "not a quota"),
        ("50Gbit/day".parse::<Quota>().map(drop), "unknown unit"),
    ] {
        let error = outcome.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn pins_fill_by_deadline_and_a_title_under_two_of_them_crosses_once() {
    let pin = |prefix: &str, by_unix_s| Pin { prefix: prefix.into(), by_unix_s };
    let pins =
        Pins::from_iter([pin("", None), pin("b/", Some(20)), pin("c/", Some(10)), pin("d/", Some(30))]);
    let library = [("a", 0), ("b/1", 4), ("b/2", 0), ("c/1", 0), ("d/1", 10)];
    let backlog = pins.backlog(|prefix| {
        let under = (0..).zip(library).filter(|(_, (name, _))| name.starts_with(prefix));
        let stock = |(place, (_, present)): (u128, (&str, u64))| Stock {
            version: Version(place),
            size_bytes: 10 * GB,
            present_bytes: present * GB,
            is_complete: present == 10,
        };
        under.map(stock).collect()
    });

    assert_eq!(backlog.queue.iter().map(|title| title.version.0).collect::<Vec<_>>(), [3, 1, 2, 0]);
    assert_eq!(backlog.progress.iter().map(|own| own.queued_bytes / GB).collect::<Vec<_>>(), [10, 26, 0, 36]);
    assert_eq!(backlog.size_bytes, 50 * GB);

    assert_eq!(pins::due(backlog.queue.iter()), [Version(3)]);
    let small = Stock { size_bytes: 1000, present_bytes: 0, ..backlog.queue[1] };
    assert_eq!(pins::due([small, backlog.queue[0], small].iter()), [Version(1), Version(3)]);
}

fn fingerprint(version: Version) -> u64 {
    Pcg64Mcg::new(version.0 << 1 | 1).random()
}

fn catalog_of(count: usize, random: &mut Pcg64Mcg) -> (Fingerprints, Vec<Version>) {
    let (mut catalog, versions) = (Fingerprints::default(), (0..count).map(|_| Version(random.random())));
    let versions: Vec<_> = versions.collect();
    versions.iter().for_each(|&version| _ = catalog.set(version, Some(fingerprint(version))));
    (catalog, versions)
}

/// Returns the fingerprints and the titles that crossed. `meanwhile` may change both, as the leader's pushes do.
fn catch_up(
    mirror: &mut Fingerprints,
    catalog: &mut Fingerprints,
    mut meanwhile: impl FnMut(&mut Fingerprints, &mut Fingerprints) -> usize,
) -> (usize, usize) {
    let (mut comparison, mut fingerprints, mut titles) = (Comparison::default(), 0, 0);
    while let questions = comparison.questions(mirror)
        && !questions.is_empty()
    {
        let size =
            |summary: &Summary| if let Summary::Fingerprints(listed) = summary { listed.len() } else { 16 };
        fingerprints += questions.iter().map(|(_, summary)| size(summary)).sum::<usize>();
        let answered = meanwhile(mirror, catalog);
        let findings: Vec<_> =
            questions.iter().take(answered).map(|(span, summary)| catalog.compare(*span, summary)).collect();

        comparison.take(&findings, mirror).into_iter().for_each(|version| _ = mirror.set(version, None));
        for &version in findings.iter().flat_map(|finding| &finding.lacking) {
            mirror.set(version, catalog.get(version));
            titles += 1;
        }
    }
    (fingerprints, titles)
}

#[test]
fn catching_up_costs_what_has_changed_and_not_the_catalog() {
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    let (mut catalog, versions) = catalog_of(100_000, random);
    let mut mirror = catalog.clone();
    assert_eq!(catch_up(&mut mirror, &mut catalog, |_, _| usize::MAX), (16, 0));

    for &replaced in &versions[..100] {
        let version = Version(random.random());
        catalog.set(replaced, None);
        catalog.set(version, Some(fingerprint(version)));
    }
    let (fingerprints, titles) = catch_up(&mut mirror, &mut catalog, |_, _| usize::MAX);
    assert!(titles == 100 && 8 * fingerprints < 80_000, "{titles} titles and {fingerprints} fingerprints");
    assert!(versions[..100].iter().all(|&version| mirror.get(version).is_none()));
}

proptest! {
    #![proptest_config(crate::seeded(24))]

    #[test]
    fn a_mirror_ends_as_the_catalog_though_that_changes_while_they_are_compared(
        seed: u64, own in 0..600_usize, shared in 0..2000_usize, lacked in 0..2000_usize,
    ) {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let (mut catalog, mut versions) = catalog_of(own + shared + lacked, random);
        let mut mirror = catalog.clone();
        versions[..own].iter().for_each(|&version| _ = catalog.set(version, None));
        versions[own + shared..].iter().for_each(|&version| _ = mirror.set(version, None));

        catch_up(&mut mirror, &mut catalog, |mirror, catalog| {
            versions.push(Version(random.random()));
            let (added, deleted) = (versions[versions.len() - 1], versions[random.random_range(0..versions.len())]);
            for (version, fingerprint) in [(added, Some(fingerprint(added))), (deleted, None)] {
                if catalog.set(version, fingerprint) {
                    mirror.set(version, fingerprint);
                }
            }
            random.random_range(1..=64)
        });
        prop_assert!(versions.iter().all(|&version| mirror.get(version) == catalog.get(version)));
    }

    #[test]
    fn no_text_makes_a_rule_panic(text in "[0-9:=,/ a-zMG–-]{0,24}") {
        _ = (text.parse::<Timetable>(), text.parse::<Windows>(), text.parse::<Quota>());
    }
}
