use clap::Parser;
use serde_json::Value;

use super::{Command, answer};

const AUDIENCE: &str = "--nodes 3 --streams 4 --titles 6 --duration 6h";

#[derive(Parser)]
struct Plan {
    #[command(subcommand)]
    command: Command,
}

fn plan(line: &str) -> anyhow::Result<Value> {
    let Plan { command } = Plan::try_parse_from(["plan"].into_iter().chain(line.split(' ')))?;
    Ok(answer(command)?.value)
}

/// `line` with `flag` set to `value`, whether it had the flag or not.
fn with_flag(line: &str, flag: &str, value: &str) -> String {
    let mut words: Vec<_> = line.split(' ').collect();
    if let Some(place) = words.iter().position(|&word| word == flag) {
        words.drain(place..place + 2);
    }
    format!("{} {flag}={value}", words.join(" "))
}

#[test]
fn simulate_gives_the_fields_that_scripts_rely_on() {
    let value = plan(&format!("simulate {AUDIENCE} --slots 3 --link 4")).unwrap();
    for field in ["acceptance", "local_share", "bound"] {
        assert!((0.01..=1.0).contains(&value[field].as_f64().unwrap()), "{field}");
    }
}

#[test]
fn every_request_is_either_counted_or_said_to_be_in_the_warm_up() {
    let run = |warm_up| plan(&format!("simulate {AUDIENCE} --slots 3 --link 4 --warm-up {warm_up}")).unwrap();
    let (whole, later) = (run("0s"), run("2h"));
    let [counted, left_out] = ["requests", "warm_up_requests"].map(|field| later[field].as_u64().unwrap());
    assert!(left_out > 0 && later["warm_up_s"] == 7200.0);
    assert_eq!(whole["requests"], counted + left_out);
}

#[test]
fn real_units_give_the_same_as_streams_and_slots() {
    let real = "simulate --nodes 3 --bandwidth 16Mbit --titles 6 --duration 6h --storage 8.1GB --link 2MB/s";
    assert_eq!(plan(real).unwrap(), plan(&format!("simulate {AUDIENCE} --slots 3 --link 4")).unwrap());
}

#[test]
fn link_is_whole_streams_or_null_where_none_is_enough() {
    let link = |target| plan(&format!("link {AUDIENCE} --slots 3 --acceptance {target}")).unwrap();
    assert!(link("40%")["link"].is_u64());
    assert_eq!(link("100%").get("link"), Some(&Value::Null));
}

#[test]
fn size_counts_two_copies_and_their_parity() {
    let value = plan(&format!("size {AUDIENCE} --layout parity")).unwrap();
    let least = &value["choices"][0];
    // Six titles of 2.7 GB twice over on three nodes, with one disk in four for parity.
    assert_eq!(least["storage_bytes"], 10_800_000_000_u64);
    assert_eq!(least["disk_bytes"], 14_400_000_000_u64);
}

#[test]
fn a_cluster_that_cannot_be_planned_is_wrong_usage_with_its_cause() {
    for (flags, cause) in [
        ("--slots 1", "does not fit"),
        ("--slots 3,3", "has 2 values, and there are 3 nodes"),
        ("--slots 3 --fail 4", "no node 4"),
        ("--slots 3 --warm-up 6h", "shorter than the run"),
        ("--slots 3 --length 90", "such as 90s"),
        ("--slots 3 --load 1e12", "too many"),
    ] {
        let error = plan(&format!("simulate {AUDIENCE} --link 4 {flags}")).unwrap_err();
        assert!(error.is::<clap::Error>() && error.to_string().contains(cause), "{flags}: {error}");
    }
}

#[test]
fn no_extreme_value_of_a_flag_causes_a_panic() {
    const NUMBERS: &[&str] = &["0", "1", "-1", "1e-300", "1e300", "nan", "inf", "18446744073709551615", ""];
    const TIMES: &[&str] = &["0s", "0.000001ms", "36600d"];
    const RATES: &[&str] = &["0bit", "1bit", "100Gbit", "18000000000Gbit", "unlimited"];
    const SHARES: &[&str] = &["0%", "100%"];

    let shared = [
        ("--nodes --streams --titles --copies --seed --seeds --fail --uplink --downlink", NUMBERS),
        ("--load --viewers --skew --site-skew --spread --wind-speed", NUMBERS),
        ("--length --rotate --duration --warm-up --fail-at --fail-for --hit-at --hit-for", TIMES),
        ("--rate --uplink", RATES),
        ("--taste --hit --restless --leave-early --early-acceptance", SHARES),
    ];
    let searching = [("--step", NUMBERS), ("--step", RATES), ("--target --acceptance", SHARES)];
    let commands = [
        ("compare --slots 3 --link 4", vec![("--slots --link", NUMBERS), ("--link", RATES)]),
        ("link --slots 3", searching.to_vec()),
        ("size", vec![("--disks", NUMBERS), ("--rebuild", TIMES), ("--mirrored --disk-failures", SHARES)]),
    ];

    for (command, own) in commands {
        let line = format!("{command} --nodes 3 --streams 2 --titles 4 --duration 2h --fail 1 --hit 10%");
        plan(&line).unwrap();
        for (flags, values) in shared.into_iter().chain(own) {
            for flag in flags.split(' ') {
                // These are valid, and only slow.
                let values = values.iter().filter(|&&value| (flag, value) != ("--duration", "36600d"));
                for value in values {
                    let line = with_flag(&line, flag, value);
                    assert!(std::panic::catch_unwind(|| drop(plan(&line))).is_ok(), "{line}");
                }
            }
        }
    }
}

const DISKS: &str = "disks --rate 8kbit --disk-rate 40kbit --buffer 3m --reads 10000";

#[test]
fn disks_gives_each_layouts_cost_and_waits_or_null_where_it_falls_behind() {
    let value = plan(&format!("{DISKS} --layout segment,mirror --load 0.5 --slow 20%")).unwrap();
    let [mirror, segment] = [0, 1].map(|index| &value["layouts"][index]);
    assert_eq!(value["viewers"], 10);
    assert_eq!((&mirror["space"], &mirror["survives"]), (&2.0.into(), &1.into()));
    assert!(mirror["wait_mean_s"].as_f64().unwrap() <= mirror["buffer_needed_s"].as_f64().unwrap());
    assert_eq!((&segment["keeps_up"], segment.get("wait_p999_s")), (&false.into(), Some(&Value::Null)));
}

#[test]
fn disks_refuses_what_it_cannot_plan_as_wrong_usage() {
    for (flags, values) in [
        ("--disks --viewers --load --reads", &["0", "-1", "nan", "inf", "1e300", "18446744073709551615"][..]),
        ("--failed", &["4", "18446744073709551615"]),
        ("--rate --disk-rate", &["0bit", "1bit", "unlimited"]),
        ("--buffer", &["0s", "36600d"]),
        ("--slow", &["0%"]),
        ("--study", &["parity"]),
    ] {
        for (flag, value) in flags.split(' ').flat_map(|flag| values.iter().map(move |value| (flag, value))) {
            assert!(plan(&with_flag(DISKS, flag, value)).unwrap_err().is::<clap::Error>(), "{flag} {value}");
        }
    }
}

#[test]
fn disks_plans_for_the_ends_of_each_range() {
    for flags in [
        "--layout auto --disks 1 --slow 1%",
        "--layout auto --failed 3 --mirrored 100%",
        "--layout segment --segment 0B",
        "--layout segment --segment unlimited",
    ] {
        plan(&format!("{DISKS} {flags}")).unwrap();
    }
}
