//! What a large catalog costs an edge: in memory, in listing it while cut off, and in catching up across its line.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Line, Lines, Plan, Shell, memory, until};
use futures::StreamExt;
use matinee_client::Upload;
use tokio::time::sleep;

use crate::{MBIT, spread};

const LINE: Line = Line::with_round_trip_ms(650).rate_bps(20 * MBIT).queue_ms(650).loss(0.001);
const CHANGES: usize = 100;

fn name(number: usize) -> String {
    format!("series/{:04}/Season 01/A Name of the Usual Length S01E{:02}.mkv", number / 100, number % 100)
}

/// The titles are tiny, and in memory, since only their number matters.
pub async fn measure(titles: usize) {
    let lines = Lines::between(&["shore", "ship"]).expect("this needs the rights to make lines");
    lines.set("ship", LINE);
    let mut plan = Plan::new(2, "", "--policy static --copies 1").disks(1).across(&lines, &[("n2", "ship")]);
    plan.nodes[1] = "--edge".into();
    let mut cluster = plan.launch(Shell::in_memory()).await;
    cluster.ready().await;
    let (shore, empty) = (cluster.client_at("n1"), memory(cluster.pid("n2"), "VmRSS"));
    let growth = |cluster: &Cluster| memory(cluster.pid("n2"), "VmRSS").saturating_sub(empty) / titles as u64;
    let put = async |number: usize, bytes: &'static [u8]| {
        shore.put(Upload::new(name(number), bytes.len() as u64), bytes).await.unwrap();
    };

    futures::stream::iter(0..titles).for_each_concurrent(64, |number| put(number, b"x")).await;
    until_quiet(&lines).await;
    let having_followed = growth(&cluster);
    cut_off(&mut cluster, &lines).await;
    println!(
        "{titles} titles: {having_followed} bytes of memory each, and {} after a restart",
        growth(&cluster)
    );

    let mut listings = Vec::new();
    for folder in (0..11).map(|_| rand::random_range(0..titles / 100)) {
        let (began, command) =
            (Instant::now(), format!("ls series/{folder:04}/ --server {}", cluster.url("n2")));
        assert_eq!(cluster.shell.run(&command).await.text().lines().count(), 100);
        listings.push(began.elapsed());
    }
    println!("  ls of 100 titles while cut off: {}", spread(listings));

    for change in 0..CHANGES {
        let number = change * titles / CHANGES;
        match change % 3 {
            0 => put(number, b"replaced").await,
            1 => put(titles + number, b"new").await,
            _ => shore.delete(&name(number)).await.unwrap(),
        }
    }
    // An edge that has only just started is not yet at rest, and would also open its pool of connections.
    sleep(Duration::from_secs(10)).await;
    let before = crossed(&lines);
    lines.set("ship", LINE);
    cluster.ready().await;
    until_quiet(&lines).await;
    let cost = crossed(&lines) - before;

    cut_off(&mut cluster, &lines).await;
    let versions = async |node| {
        let titles = cluster.client_at(node).list("").await.unwrap();
        titles.into_iter().map(|title| (title.name, title.version)).collect::<Vec<_>>()
    };
    assert!(versions("n2").await == versions("n1").await, "the edge has not caught up");
    println!("  coming back after {CHANGES} changes: {} kB in all, both ways and with headers", cost / 1000);
}

fn crossed(lines: &Lines) -> u64 {
    lines.crossed("ship").inwards + lines.crossed("ship").outwards
}

async fn until_quiet(lines: &Lines) {
    let mut before = None;
    while before.replace(crossed(lines)) != Some(crossed(lines)) {
        sleep(Duration::from_secs(8)).await;
    }
}

/// With a restart, so that the edge knows only what is on its disk.
async fn cut_off(cluster: &mut Cluster, lines: &Lines) {
    lines.set("ship", Line::DEAD);
    cluster.stop("n2").await;
    cluster.restart("n2");
    until("the edge lists by itself", async || cluster.client_at("n2").list(&name(1)).await.ok()).await;
}
