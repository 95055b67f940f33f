//! An edge at the far end of a line: cut off, behind a firewall, and given files by hand.

use std::time::Duration;

use bytes::Bytes;
use cluster_tests::{Cluster, Line, Lines, PATIENCE, Plan, Release, TOKEN, http, noise, read_all, until};
use matinee_client::{ErrorKind, Upload};
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::{MB, MBIT};

pub const LINE: Line = Line::with_round_trip_ms(80).rate_bps(16 * MBIT).queue_ms(100).loss(0.001);

/// The coordinator and `n1` are on shore. The edge `n2` is on a ship, and nobody can call it.
pub struct Ship {
    pub lines: Lines,
    pub cluster: Cluster,
}

impl Ship {
    pub async fn launch(line: Line, settings: &str) -> Option<Self> {
        let lines = Lines::between(&["shore", "ship"])?;
        lines.set("ship", line);
        lines.firewall("ship");
        let mut plan = Plan::new(2, "", &format!("--copies 1 {settings}")).across(&lines, &[("n2", "ship")]);
        plan.nodes[1] = "--edge".into();
        Some(Self { cluster: plan.start().await, lines })
    }

    /// Runs a command against the ship's node alone.
    pub async fn run(&self, line: &str) -> cluster_tests::Finished {
        self.cluster.shell.run(&format!("{line} --server {}", self.cluster.url("n2"))).await
    }

    pub async fn names(&self, line: &str) -> Vec<String> {
        let titles = self.run(&format!("{line} --json")).await.json();
        titles.as_array().unwrap().iter().map(|title| title["name"].as_str().unwrap().into()).collect()
    }

    pub async fn comes_to_hold(&self, names: &[&str]) {
        let holds = async || (self.names("ls --here").await == names).then_some(());
        until(&format!("the ship holds {names:?}"), holds).await;
    }

    pub async fn get(&self, name: &str) -> http::Reply {
        http::get(&format!("{}/v/{name}", self.cluster.url("n2")), &[]).await
    }

    pub async fn cut_off(&self) {
        self.lines.set("ship", Line::DEAD);
        self.finds_no_leader().await;
    }

    pub async fn finds_no_leader(&self) {
        let client = self.cluster.client_at("n2");
        let is_alone = async || client.status().await.ok().filter(|status| status.leader.is_none());
        until("the ship finds no leader", is_alone).await;
    }

    pub fn bytes_crossed(&self) -> u64 {
        self.lines.crossed("ship").inwards + self.lines.crossed("ship").outwards
    }
}

async fn overwrite(cluster: &Cluster, name: &str, size: usize) -> Bytes {
    let data = noise(&format!("{name} again"), size);
    let upload = Upload::new(name, size as u64).rate_bps(MBIT);
    cluster.client_at("n1").put(upload, &data[..]).await.unwrap();
    data
}

fn results(seeded: &Value) -> Vec<(&str, &str)> {
    let outcomes = seeded.as_array().unwrap().iter();
    outcomes.map(|file| (file["path"].as_str().unwrap(), file["result"].as_str().unwrap())).collect()
}

#[tokio::test]
async fn an_edge_that_is_cut_off_and_restarted_lists_plays_and_seeds_and_then_learns_what_it_missed() {
    let Some(mut ship) = Ship::launch(LINE, "--policy static").await else { return };
    let first = ship.cluster.put("lessons/1", MB, MBIT, "n1").await;
    let carried = ship.cluster.put("films/carried", 700_000, MBIT, "n1").await;
    let far = ship.cluster.put("films/far", 600_000, MBIT, "n1").await;
    ship.run("pin lessons/ --at n2").await.ok();
    for later in ["lessons/2", "lessons/3"] {
        ship.cluster.put(later, 300_000, MBIT, "n1").await;
    }
    ship.comes_to_hold(&["lessons/1", "lessons/2", "lessons/3"]).await;

    ship.cut_off().await;
    ship.cluster.restart("n2");
    ship.finds_no_leader().await;
    ship.cluster.client_at("n1").delete("lessons/2").await.unwrap();
    let third = overwrite(&ship.cluster, "lessons/3", 200_000).await;
    ship.cluster.put("films/new", 1000, MBIT, "n1").await;

    // It knows the library as it was, and says so.
    assert_eq!(ship.names("ls films/").await, ["films/carried", "films/far"]);
    let listing = ship.run("ls").await.ok();
    assert!(listing.stderr.contains("the node is cut off; this is the library as of"), "{}", listing.stderr);
    assert_eq!(ship.run("info lessons/1 --json").await.json()["here"], true);
    assert_eq!(ship.run("info films/far --json").await.json()["here"], false);
    assert_eq!(ship.run("pins --json").await.json()[0]["present_bytes"], 1_600_000);

    // What is here plays, by its name or by a signed address. The rest says why it does not.
    assert!(ship.get("lessons/1").await.body == first);
    let signed = ship.run("url lessons/1 --expires 1h").await.text();
    assert!(signed.contains("/s/") && http::get(signed.trim(), &[]).await.body == first, "{signed}");
    let (known, unknown) = (ship.get("films/far").await, ship.get("films/new").await);
    assert_eq!((known.status, unknown.status), (503, 404));
    assert!(known.text().contains("is not here"), "{}", known.text());
    let unheard_of = ship.cluster.client_at("n2").info("films/new").await.unwrap_err();
    assert_eq!(unheard_of.kind(), &ErrorKind::Unavailable);
    let nearest_first = matinee_client::Client::new(["n2", "n1"].map(|node| ship.cluster.url(node))).unwrap();
    assert_eq!(nearest_first.info("films/new").await.unwrap().size_bytes, 1000);
    let (url, bearer) = (format!("{}/v/lessons/1", ship.cluster.url("n2")), format!("Bearer {TOKEN}"));
    let change = http::send("DELETE", &url, &[("authorization", &bearer)], &[]).await;
    assert!(change.status == 503 && change.text().contains("cut off"), "{}", change.text());

    // Somebody has brought a disk.
    let mut damaged = far.to_vec();
    damaged[300_000] ^= 1;
    ship.cluster.shell.write("usb/any name.bin", &carried);
    ship.cluster.shell.write("usb/damaged", &damaged);
    ship.cluster.shell.write("usb/notes.txt", "no title");
    let seeded = ship.run("seed usb --json").await.json();
    let expected = [("usb/any name.bin", "seeded"), ("usb/damaged", "differs"), ("usb/notes.txt", "unknown")];
    assert_eq!(results(&seeded), expected);
    assert_eq!(results(&ship.run("seed usb --json").await.json())[0].1, "present");
    assert!(std::fs::read(ship.cluster.shell.path("usb/damaged")).unwrap() == damaged);
    assert!(ship.get("films/carried").await.body == carried);

    let before = ship.bytes_crossed();
    ship.lines.set("ship", LINE);
    ship.cluster.ready().await;
    until("the new lesson is here", async || {
        let title = ship.cluster.client_at("n2").info("lessons/3").await.ok()?;
        (title.size_bytes == 200_000 && title.here == Some(true)).then_some(())
    })
    .await;
    assert_eq!(ship.cluster.holders("films/carried").await, ["n1", "n2"]);
    assert!(ship.bytes_crossed() - before < 400_000, "{} bytes", ship.bytes_crossed() - before);

    // Nothing comes back from the dead, even once it is on its own again.
    ship.cut_off().await;
    ship.cluster.stop("n2").await;
    ship.cluster.restart("n2");
    ship.finds_no_leader().await;
    let library = ["films/carried", "films/far", "films/new", "lessons/1", "lessons/3"];
    assert_eq!(ship.names("ls").await, library);
    assert_eq!(ship.get("lessons/2").await.status, 404);
    assert!(ship.get("lessons/3").await.body == third);
    assert_eq!(ship.cluster.client_at("n1").list("").await.unwrap().len(), library.len());
}

#[tokio::test]
async fn an_edge_that_takes_no_calls_uploads_and_plays_on_when_its_address_changes() {
    let Some(ship) = Ship::launch(LINE, "--policy static --link 3Mbit --ahead 0s").await else { return };
    let film = noise("film", 4 * MB);
    let upload = Upload::new("film", film.len() as u64).rate_bps(2 * MBIT);
    ship.cluster.shell.run("set link 12Mbit").await.ok();
    ship.cluster.client_at("n2").put(upload, &film[..]).await.unwrap();
    assert_eq!(ship.cluster.holders("film").await, ["n1"]);
    ship.cluster.shell.run("set link 3Mbit").await.ok();

    let mut player = http::open(&ship.cluster.url("n2"), "/v/film", "bytes=0-").await;
    let mut body = vec![0; film.len()];
    let before = ship.lines.crossed("ship").inwards;
    for (turn, piece) in (1..).zip(body.chunks_mut(film.len() / 4)) {
        timeout(PATIENCE, player.read_exact(piece)).await.unwrap().unwrap();
        if turn < 3 {
            let crossed = ship.lines.crossed("ship").inwards - before;
            assert!(crossed < film.len() as u64, "it had everything before its address changed");
            ship.lines.change_address("ship", turn);
        }
    }
    assert!(body == film);

    ship.cluster.ready().await;
    ship.run("pin film --at n2").await.ok();
    until("it has filled", async || (ship.cluster.holders("film").await == ["n1", "n2"]).then_some(())).await;
    let status = ship.cluster.client_at("n1").status().await.unwrap();
    assert!(status.nodes.iter().all(|node| node.unreachable_at.is_none()), "{status:#?}");
}

#[tokio::test]
async fn an_edge_at_rest_is_quiet_and_still_hears_of_a_change_and_wakes_for_a_viewer() {
    let Some(ship) = Ship::launch(LINE, "--policy static").await else { return };
    let film = ship.cluster.put("film", 300_000, MBIT, "n1").await;
    assert!(ship.get("film").await.body == film);

    let is_quiet = async || {
        let before = ship.bytes_crossed();
        tokio::time::sleep(Duration::from_secs(5)).await;
        (ship.bytes_crossed() == before).then_some(())
    };
    until("nothing crosses for five seconds", is_quiet).await;
    let film = overwrite(&ship.cluster, "film", 200_000).await;
    assert!(read_all(ship.cluster.client_at("n2").play("film", 0).await).await.unwrap() == film);
}

#[tokio::test]
async fn a_folder_title_is_seeded_from_a_copy_of_its_folder() {
    let cluster = Plan::new(2, "", "--policy static --copies 1").start().await;
    for folder in ["show", "usb/renamed"] {
        let playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n0.ts\n#EXT-X-ENDLIST\n";
        cluster.shell.write(&format!("{folder}/index.m3u8"), playlist);
        cluster.shell.write(&format!("{folder}/0.ts"), noise("segment", 100_000));
    }
    cluster.shell.run("put show --node n1").await.ok();

    let seeded = cluster.shell.run(&format!("seed usb --json --server {}", cluster.url("n2"))).await.json();
    assert_eq!(
        seeded,
        json!([{"path": "usb/renamed", "result": "seeded", "titles": ["show"], "cause": null}])
    );
    until("the leader knows", async || (cluster.holders("show").await == ["n1", "n2"]).then_some(())).await;
}

#[tokio::test]
async fn a_seed_that_is_overtaken_by_another_copy_of_its_title_succeeds() {
    // The node's bandwidth makes each last for seconds, so that they overlap.
    let mut plan = Plan::new(2, "", "--policy static --copies 1");
    plan.nodes[1] = "--bandwidth 8Mbit".into();
    let cluster = plan.start().await;
    let film = cluster.put("film", 2 * MB, MBIT, "n1").await;
    cluster.shell.write("usb/film", &film);

    let seed = format!("seed usb --server {}", cluster.url("n2"));
    let (first, second) = tokio::join!(cluster.shell.run(&seed), cluster.shell.run(&seed));
    first.ok();
    second.ok();
    until("the leader knows", async || (cluster.holders("film").await == ["n1", "n2"]).then_some(())).await;
}

#[tokio::test]
async fn what_the_old_release_cannot_do_is_refused_by_name() {
    if Release::Old.is_missing() {
        return;
    }
    let mut cluster = Plan::new(2, "", "").old(&["c1", "n1"]).start().await;
    let (old, new) = (cluster.url("n1"), cluster.url("n2"));
    cluster.shell.write("file", "bytes");
    cluster.put("film", 1000, MBIT, "n2").await;
    for command in ["pin film --at n2", "line n2 --quota 1GB/day", "pins", "seed file"] {
        for server in [&old, &new] {
            cluster.shell.run(&format!("{command} --server {server}")).await.fails(1, "release");
        }
    }
    cluster.shell.run(&format!("ls --here --server {old}")).await.fails(1, "earlier release");

    cluster.switch("c1", Release::New).await;
    cluster.shell.run(&format!("pin film --at n1 --server {new}")).await.fails(1, "needs n1 to be upgraded");
    cluster.shell.run(&format!("pin film --at n2 --server {new}")).await.ok();
}
