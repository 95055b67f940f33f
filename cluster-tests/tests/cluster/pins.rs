//! Pins: their order, their warnings, and how they get on with viewers, outages and the policy.

use cluster_tests::{Browser, Cluster, Line, Plan, until};
use matinee_client::Pin;

use crate::sites::{LINE, Ship};
use crate::{MB, MBIT};

async fn pins_when(cluster: &Cluster, what: &str, condition: impl Fn(&[Pin]) -> bool) -> Vec<Pin> {
    until(what, async || cluster.client_at("n1").pins().await.ok().filter(|pins| condition(pins))).await
}

#[tokio::test]
async fn a_pin_goes_on_from_where_an_outage_and_a_restart_stopped_it() {
    let Some(mut ship) = Ship::launch(LINE, "--policy static --link 12Mbit").await else { return };
    let film = ship.cluster.put("film", 16 * MB, MBIT, "n1").await;
    ship.run("pin film --at n2").await.ok();
    let pins = pins_when(&ship.cluster, "half has come", |pins| pins[0].present_bytes > 8_000_000).await;
    assert!(pins[0].eta_s.is_some_and(|eta_s| eta_s > 0.0), "{pins:?}");

    ship.cut_off().await;
    let present = async || ship.cluster.client_at("n2").pins().await.unwrap()[0].present_bytes;
    assert!(present().await < film.len() as u64, "it had everything before the line went");
    // Stopping a fill saves it, which the kill must not overtake.
    tokio::time::sleep(std::time::Duration::from_secs(6)).await;
    ship.cluster.restart("n2");
    let before = ship.lines.crossed("ship").inwards;
    ship.lines.set("ship", LINE);

    ship.cluster.ready().await;
    pins_when(&ship.cluster, "it is complete", |pins| pins[0].eta_s == Some(0.0)).await;
    let crossed = ship.lines.crossed("ship").inwards - before;
    assert!(crossed < 10_000_000, "{crossed} bytes crossed again");
    ship.lines.set("ship", Line::DEAD);
    assert!(ship.get("film").await.body == film);
}

#[tokio::test]
async fn the_earliest_pin_fills_first_and_a_viewer_gets_in_and_finishes_before_it() {
    let Some(ship) = Ship::launch(LINE, "--policy static --link 6Mbit").await else { return };
    let film = ship.cluster.put("film", 3 * MB, 4 * MBIT, "n1").await;
    for name in ["a/whenever", "b/friday", "c/monday"] {
        ship.cluster.put(name, 6 * MB, MBIT, "n1").await;
    }
    ship.run("line n2 --downlink 0bit").await.ok();
    for pin in ["a/", "b/ --by 120h", "c/ --by 24h"] {
        ship.run(&format!("pin {pin} --at n2")).await.ok();
    }
    ship.run("line n2 --downlink none").await.ok();
    let pins = pins_when(&ship.cluster, "filling has begun", |pins| pins[0].present_bytes > 0).await;
    assert_eq!(pins.iter().map(|pin| pin.prefix.as_str()).collect::<Vec<_>>(), ["c/", "b/", "a/"]);

    // On equal shares the pin would get as much as the viewer.
    let mut viewer = ship.cluster.watch("film", "n2", &film).await;
    viewer.finishes().await;
    assert!(ship.names("ls --here").await.is_empty());
    let pins = pins_when(&ship.cluster, "one is complete", |pins| pins[0].eta_s == Some(0.0)).await;
    assert!(pins[1].present_bytes < pins[1].size_bytes && pins[2].present_bytes == 0, "{pins:?}");
}

#[tokio::test]
async fn a_pin_that_cannot_fit_is_refused_and_one_that_will_be_late_says_so() {
    let mut plan = Plan::new(2, "", "--policy static --copies 1 --link 80kbit");
    plan.nodes[1] = "--edge --storage 3MB".into();
    let cluster = plan.start().await;
    for name in ["films/1", "films/2"] {
        cluster.put(name, 2 * MB, MBIT, "n1").await;
    }
    let run = async |line: &str| cluster.shell.run(line).await;

    run("pin films/ --at n2").await.fails(3, "no room in the storage of n2");
    run("pin films/ --at n9").await.fails(2, "n9");
    run("pin films/ --at n2 --by yesterweek").await.fails(2, "yesterweek");
    run("unpin films/").await.fails(1, "is not pinned");
    assert_eq!(run("pins --json").await.text().trim(), "[]");

    assert_eq!(run("pin films/1 --at n2 --by 1h").await.ok().stderr, "");
    let late = run("pin films/1 --at n2 --by 1m").await.ok().stderr;
    assert!(late.contains("\"films/1\" will be late at n2"), "{late}");
    run("pin films/2 --at n2").await.fails(3, "no room");
    assert!(run("pin series/ --at all").await.ok().stderr.contains("no title begins with \"series/\" yet"));
}

#[tokio::test]
async fn the_policy_removes_no_pinned_replica_until_it_is_unpinned() {
    let mut plan = Plan::new(2, "", "--policy lru --copies 1");
    plan.nodes[1] = "--edge --storage 500kB".into();
    let mut cluster = plan.start().await;
    cluster.put("pinned", 300_000, 20 * MBIT, "n1").await;
    let popular = cluster.put("popular", 300_000, 20 * MBIT, "n1").await;
    cluster.shell.run("pin pinned --at n2").await.ok();
    pins_when(&cluster, "it is complete", |pins| pins[0].eta_s == Some(0.0)).await;

    // The next leader knows of the pin too.
    cluster.restart("c1");
    cluster.ready().await;
    for _ in 0..3 {
        cluster.watch("popular", "n2", &popular).await.finishes().await;
    }
    assert_eq!(cluster.holders("pinned").await, ["n1", "n2"]);

    cluster.shell.run("unpin pinned").await.ok();
    let has_given_way = async || {
        cluster.watch("popular", "n2", &popular).await.finishes().await;
        (cluster.holders("popular").await == ["n1", "n2"]).then_some(())
    };
    until("the popular title has taken its place", has_given_way).await;
    assert_eq!(cluster.holders("pinned").await, ["n1"]);
}

#[tokio::test]
async fn the_dashboard_shows_pins_and_rules_and_what_is_here_when_it_is_cut_off() {
    let mut plan = Plan::new(2, "", "--policy static --copies 1");
    plan.nodes[1] = "--edge".into();
    let mut cluster = plan.start().await;
    cluster.put("<b>lessons/1", 100_000, MBIT, "n1").await;
    cluster.put("film", 100_000, MBIT, "n1").await;
    cluster.shell.run("pin <b>lessons/ --at n2").await.ok();
    cluster.shell.run("line n2 --quota 5GB/day").await.ok();

    let browser = Browser::start(&cluster.shell).await;
    browser.open(&cluster.url("n2")).await;
    browser.sees("#pins", "<b>lessons/ at n2").await;
    browser.sees("#pins", "100%").await;
    browser.sees("#sites", "left of 5GB/day").await;
    assert_eq!(browser.complaints().await, [""; 0]);

    cluster.stop("n2").await;
    cluster.kill("c1");
    cluster.restart("n2");
    browser.sees("#alerts", "The sites and the library are shown as of").await;
    browser.sees("#titles", "not here").await;
    browser.click("#only-here").await;
    until("only one is listed", async || (browser.texts("#titles tr").await.len() == 1).then_some(())).await;
    browser.sees("#titles", "<b>lessons/1").await;
}
