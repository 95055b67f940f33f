//! What mending a node costs: the bytes that it writes, and those that cross its line.

use std::path::Path;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Line, Lines, Plan, Viewer, disk_use};
use matinee_client::{DiskState, Node};
use matinee_proto::durable;
use matinee_proto::internal::{Manifest, manifest};

use crate::MBIT;

const TITLES: usize = 6;
const SIZE: usize = 60_000_000;

pub async fn on_a_node() {
    for layout in ["parity", "double-parity", "mirror"] {
        let cluster = Plan::new(1, &format!("--layout {layout}"), "--copies 1").disks(8).start().await;
        let (mut viewers, disks) = (Vec::new(), cluster.disks("n1"));
        for name in (0..TITLES).map(|number| number.to_string()) {
            let film = cluster.put(&name, SIZE, 4 * MBIT, "n1").await;
            viewers.push(cluster.watch(&name, "n1", &film).await);
        }

        let (lost, before, margin) =
            (disk_use(&disks[0]), written(&cluster), if layout == "double-parity" { 2 } else { 1 });
        std::fs::remove_dir_all(&disks[0]).unwrap();
        let is_rebuilt = |node: &Node| {
            node.disks[0].state == DiskState::Missing && node.upkeep.can_lose_disks == Some(margin)
        };
        cluster.status_when("it is rebuilt", |status| is_rebuilt(&status.nodes[0])).await;
        let rebuilt = (written(&cluster) - before) as f64 / lost as f64;

        let (share, before) = (disks.iter().map(|disk| disk_use(disk)).sum::<u64>() / 8, written(&cluster));
        cluster.shell.run("disk replace n1 n1/disk1").await.ok();
        tokio::time::sleep(Duration::from_secs(1)).await;
        cluster.status_when("it has spread", |status| status.nodes[0].disks[0].state == DiskState::Ok).await;
        println!(
            "{layout}: a rebuild writes {rebuilt:.3} times what was lost, and a new disk {:.3} times its share; {}",
            (written(&cluster) - before) as f64 / share as f64,
            stalls(&viewers)
        );
    }
}

pub async fn across_lines() {
    for line in [
        Line::with_round_trip_ms(80).rate_bps(50 * MBIT).loss(0.001),
        Line::with_round_trip_ms(650).rate_bps(20 * MBIT).loss(0.001),
    ] {
        across(line, false).await;
        across(line, true).await;
    }
}

/// A ship loses two of eight disks under `parity`. If someone there is watching a title from the shore, it is they who are
/// measured, since their lead crosses the line too.
async fn across(line: Line, is_watched: bool) {
    let lines = Lines::between(&["shore", "ship"]).expect("this needs the rights to make lines");
    let cluster = Plan::new(2, "--layout parity", "--policy static --ahead 0s")
        .disks(8)
        .across(&lines, &[("n2", "ship")])
        .start()
        .await;
    for number in 0..TITLES {
        cluster.put(&number.to_string(), SIZE, 4 * MBIT, "n1").await;
    }
    let (film, rate_bps) = (cluster_tests::noise("remote", SIZE), MBIT);
    let upload = matinee_client::Upload::new("remote", SIZE as u64).rate_bps(rate_bps).copies(1).node("n1");
    cluster.client_at("n1").put(upload, &film[..]).await.unwrap();
    lines.set("ship", line);
    cluster.shell.run(&format!("set link {}bit", line.rate_bps.unwrap() / 10 * 9)).await.ok();
    let mut viewers = Vec::new();
    if is_watched {
        viewers.push(cluster.watch("remote", "n2", &film).await);
        viewers[0].goes_on(1_000_000).await;
        println!("  before it, {}", stalls(&viewers));
    }

    let disks = cluster.disks("n2");
    let (needed, began, before) = (on_first_two(&disks[7]), Instant::now(), lines.crossed("ship").inwards);
    disks[..2].iter().for_each(|disk| std::fs::remove_dir_all(disk).unwrap());
    let is_mended =
        |node: &Node| node.disks[1].state == DiskState::Missing && node.upkeep.can_lose_disks == Some(1);
    cluster.status_when("it is mended", |status| is_mended(&status.nodes[1])).await;

    if is_watched {
        return println!("  after it, in {:.0?}, {}", began.elapsed(), stalls(&viewers));
    }
    println!(
        "{:?}: {:.1} MB of {} cannot be mended, and {:.3} times that cross with their headers, in {:.0?}",
        line.round_trip,
        needed as f64 / 1e6,
        TITLES * SIZE / 1_000_000,
        (lines.crossed("ship").inwards - before) as f64 / needed as f64,
        began.elapsed(),
    );
}

/// The bytes of one block of each group that is on both of the first two disks, by the manifests on `disk`.
fn on_first_two(disk: &Path) -> u64 {
    let paths = std::fs::read_dir(disk.join("replicas")).unwrap().map(|entry| entry.unwrap().path());
    let manifests = paths
        .filter(|path| path.extension().unwrap() == "manifest")
        .map(|path| durable::load::<Manifest>(&path).unwrap().unwrap());
    let of = |manifest: Manifest| {
        let Some(manifest::Layout::Parity(layout)) = manifest.layout else { panic!("it has no parity") };
        let groups = layout.blocks.chunks(layout.data_blocks as usize + 1);
        groups.filter(|group| group.contains(&0) && group.contains(&1)).count() as u64 * manifest.block_bytes
    };
    manifests.map(of).sum()
}

/// As the kernel counts what the node has had written to any disk.
fn written(cluster: &Cluster) -> u64 {
    let text = std::fs::read_to_string(format!("/proc/{}/io", cluster.pid("n1"))).unwrap();
    text.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok()).unwrap()
}

fn stalls(viewers: &[Viewer]) -> String {
    format!("its viewers needed a buffer of {:.2?}", viewers.iter().map(Viewer::buffer_needed).max().unwrap())
}
