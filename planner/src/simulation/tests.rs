use matinee_model::{Rate, Share};

use super::*;
use crate::log::RequestLog;
use crate::workload::{Audience, Habits, Hit, Shift, Synthetic};
use crate::{DAY, Failure, Outage, Search};

const FILM: Film = Film::FEATURE;
const STATIC: Strategy = Strategy::Policy(PolicyKind::Static);

fn audience() -> Synthetic {
    Synthetic::new(40, 4, 40.0)
}

/// Four nodes of 10 streams with a link that binds, and about 2,000 requests.
fn small() -> Scenario {
    Scenario {
        link: FILM.streams(14),
        audience: Audience::Synthetic(audience()),
        duration: DAY * 3,
        ..Scenario::new(FILM, 4, 10, 14)
    }
}

fn watched_by(audience: Synthetic) -> Scenario {
    Scenario { audience: Audience::Synthetic(audience), ..small() }
}

fn under(strategy: Strategy, scenario: &Scenario) -> Outcome {
    simulate(&Scenario { strategy, ..scenario.clone() }).unwrap()
}

/// Two nodes that each have room for the whole library.
fn replaying(rows: &str) -> Scenario {
    let log = RequestLog::parse(format!("time,title,site\n{rows}").as_bytes()).unwrap();
    Scenario {
        audience: Audience::Logged(log.into()),
        duration: DAY,
        warm_up: Duration::ZERO,
        ..Scenario::new(FILM, 2, 10, 10)
    }
}

#[test]
fn erlangs_formula_gives_known_values() {
    assert_eq!(erlang_acceptance(0, 1.0), 0.0);
    assert!((erlang_acceptance(2, 1.0) - 0.8).abs() < 1e-12);
    assert!((erlang_acceptance(1600, 1600.0) - 0.9803).abs() < 5e-5);
}

#[test]
fn one_node_and_wide_striping_follow_erlangs_formula() {
    let audience = Audience::Synthetic(Synthetic::new(5, 1, 10.0));
    let scenario = Scenario { audience, duration: DAY * 100, ..Scenario::new(FILM, 1, 10, 5) };
    let (one_node, wide) = (under(STATIC, &scenario), under(Strategy::Wide, &scenario));
    assert_eq!(one_node.admitted, wide.admitted);
    assert!((wide.acceptance() - erlang_acceptance(10, 10.0)).abs() < 0.01, "{wide:?}");

    let thin = under(Strategy::Wide, &Scenario { link: FILM.streams(5), ..scenario });
    assert!((thin.acceptance() - erlang_acceptance(5, 10.0)).abs() < 0.01, "{thin:?}");
}

#[test]
fn where_holders_are_full_and_room_is_scarce_demand_makes_replicas_and_not_parts() {
    let scenario = Scenario {
        link: FILM.streams(200),
        audience: Audience::Synthetic(Synthetic::new(10, 10, 400.0)),
        duration: DAY * 2,
        ..Scenario::new(FILM, 10, 40, 2)
    };
    let [demand, lru] = [Strategy::DEMAND, Strategy::LRU].map(|policy| under(policy, &scenario).acceptance());
    assert!(demand > lru + 0.05, "{demand} against {lru}");
}

#[test]
fn a_seed_repeats_its_run_and_another_does_not() {
    assert_eq!(simulate(&small()), simulate(&small()));
    assert_ne!(simulate(&small()), simulate(&Scenario { seed: 2, ..small() }));
}

#[test]
fn a_relayed_title_crosses_the_link_once_and_is_shared_at_once() {
    let scenario = replaying("0,a,x\n0,a,y\n600,a,x\n600,a,y\n9000,a,x\n9000,a,y\n");
    let one_stream = FILM.rate.0 as f64 * FILM.length.div_duration_f64(DAY);
    for (strategy, crossings) in [(Strategy::DEMAND, 1), (Strategy::LRU, 1), (STATIC, 3)] {
        // With no lead, a home that keeps nothing has nothing to share.
        let outcome = under(strategy, &Scenario { ahead: Duration::ZERO, ..scenario.clone() });
        assert_eq!((outcome.admitted, outcome.local), (6, 6 - crossings), "{strategy}");
        assert!(
            (outcome.link_used_bps - one_stream * crossings as f64).abs() < 1.0,
            "{strategy}: {outcome:?}"
        );
    }
}

#[test]
fn a_lead_plays_through_an_outage_that_is_shorter_and_through_no_other() {
    let share_through = |ahead_s, lasts_s| {
        let outage = Outage { node: None, at: FILM.length / 2, lasts: Duration::from_secs(lasts_s) };
        let (ahead, outage) = (Duration::from_secs(ahead_s), Some(outage));
        let cost = under(STATIC, &Scenario { ahead, outage, ..replaying("0,a,x\n0,a,y\n") }).outage.unwrap();
        assert_eq!(cost.viewers, 1, "only one of the two is across the link");
        cost.played_through_share()
    };
    assert_eq!([share_through(600, 300), share_through(600, 800), share_through(0, 45)], [1.0, 0.0, 0.0]);
}

#[test]
fn what_is_fetched_ahead_and_never_watched_is_charged() {
    let habits = Habits { leave_early: Share(1.0), ..Habits::default() };
    let rows: String = (0..20).map(|hour| format!("{0},a,x\n{0},a,y\n", hour * 4000)).collect();
    let used = |ahead| under(STATIC, &Scenario { ahead, habits, ..replaying(&rows) }).link_used_bps;
    assert!(used(Duration::from_secs(600)) > 1.1 * used(Duration::ZERO));
}

#[test]
fn a_kept_copy_goes_on_when_its_viewer_leaves() {
    let habits = Habits { leave_early: Share(1.0), ..Habits::default() };
    let outcome =
        under(Strategy::DEMAND, &Scenario { habits, ..replaying("0,a,x\n0,a,y\n9000,a,x\n9000,a,y\n") });
    assert_eq!((outcome.copies, outcome.local), (1, 3));
}

#[test]
fn demand_accepts_most_and_writes_less_than_lru() {
    let hit = Some(Hit { share: Share(0.5), at: DAY * 2, lasts: DAY / 2 });
    let failure = Some(Failure { node: 0, at: DAY * 2, lasts: DAY / 2 });
    let habits = Habits { restless: Share(0.3), leave_early: Share(0.3), ..Habits::default() };
    let workloads = [
        ("abrupt", watched_by(Synthetic { rotate: Some(DAY / 4), shift: Shift::Abrupt, ..audience() })),
        ("taste", watched_by(Synthetic { taste: Share(0.5), spread: 3.0, ..audience() })),
        ("hit", watched_by(Synthetic { hit, ..audience() })),
        ("habits", Scenario { habits, ..small() }),
        ("failure", Scenario { failure, copies: 2, nodes: vec![FILM.node(10, 28); 4], ..small() }),
    ];
    for (name, scenario) in workloads {
        let [demand, threshold, lru] =
            [Strategy::DEMAND, Strategy::THRESHOLD, Strategy::LRU].map(|policy| under(policy, &scenario));
        assert!(demand.admitted > threshold.admitted.max(lru.admitted), "{name}");
        assert!(demand.written_bytes < lru.written_bytes, "{name}");
    }
}

#[test]
fn demand_scales_with_the_titles_length_and_not_with_the_clock() {
    let film = Film { length: FILM.length / 900, ..FILM };
    let short = Scenario {
        film,
        nodes: vec![film.node(10, 14); 4],
        duration: small().duration / 900,
        warm_up: DAY / 900,
        ..watched_by(Synthetic { rotate: Some(DAY / 900), ..audience() })
    };
    // Leads go by the clock, so they are off. A home's few seconds of settling do too, and can send one run another way
    // by as much as another seed would, so it is the means of many that must agree.
    let means = |scenario: &Scenario| {
        let runs: Vec<_> = (1..=12)
            .map(|seed| {
                under(Strategy::DEMAND, &Scenario { seed, ahead: Duration::ZERO, ..scenario.clone() })
            })
            .collect();
        [Outcome::acceptance, Outcome::local_share]
            .map(|figure| runs.iter().map(figure).sum::<f64>() / runs.len() as f64)
    };
    let (short, long) = (means(&short), means(&small()));
    assert!((short[0] - long[0]).abs() < 0.01 && (short[1] - long[1]).abs() < 0.02, "{short:?} {long:?}");
}

#[test]
fn a_second_copy_keeps_titles_playing_when_a_node_fails() {
    let failure = Some(Failure { node: 0, at: DAY * 2, lasts: DAY });
    let roomy = Scenario { failure, link: Rate::UNLIMITED, nodes: vec![FILM.node(100, 40); 4], ..small() };
    let (one, two) = (under(STATIC, &roomy), under(STATIC, &Scenario { copies: 2, ..roomy.clone() }));
    assert!(one.refused.no_holder > 0 && one.cut_off > 0, "{one:?}");
    assert_eq!((two.admitted, two.cut_off), (two.requests, 0));
    assert_eq!(two.copies, 20, "each of the failed node's titles is repaired once");
}

#[test]
fn the_link_that_is_found_meets_the_target_and_one_step_less_does_not() {
    let scenario = Scenario { strategy: Strategy::Wide, ..small() };
    let needed = Search::default().run(&scenario, 1).unwrap();
    let acceptance = |link| simulate(&Scenario { link, ..scenario.clone() }).unwrap().acceptance();
    let link = needed.link().unwrap();
    assert!(acceptance(link) >= needed.target && acceptance(link.less(needed.step)) < needed.target);
}
