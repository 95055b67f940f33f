//! Video across lines with real delay, queues and loss.
//!
//! These assert what arrives and how many bytes it took. How fast is the benchmark's business.

use cluster_tests::{Line, Lines, Plan};

use crate::{MB, MBIT};

/// For a node that must fetch whatever its viewers ask for.
const NO_ROOM: &str = "--storage 1kB";

#[tokio::test]
async fn a_stream_survives_the_death_of_its_source_across_a_line() {
    let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
    lines.set("ship", Line::with_round_trip_ms(80).rate_bps(20 * MBIT).loss(0.001));
    let nodes = ["", "", NO_ROOM].map(String::from).into();
    let plan = Plan { nodes, ..Plan::new(0, "", "--policy static --link 2Mbit") };
    let mut cluster = plan.across(&lines, &[("n3", "ship")]).start().await;
    let film = cluster.put("film", 2 * MB, 2 * MBIT, "n1").await;

    let mut viewer = cluster.watch("film", "n3", &film).await;
    viewer.goes_on(1).await;
    let status = cluster
        .status_when("it streams", |status| status.nodes[..2].iter().any(|node| node.streams > 0))
        .await;
    let source = status.nodes.iter().find(|node| node.streams > 0).unwrap();
    cluster.kill(&source.name);
    assert!(lines.crossed("ship").inwards < film.len() as u64, "the source died with nothing left to send");

    viewer.finishes().await;
    assert_eq!(viewer.failovers(), 0);
}
