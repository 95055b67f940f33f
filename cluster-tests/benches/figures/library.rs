//! What a large library costs to keep in step, to rename and to browse. The files are tiny, and in memory.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, Shell, http};
use matinee_client::Setting;

use crate::spread;

const SYNC: &str = "sync films --name films --settle 0s --json";
const ROUNDS: usize = 7;

pub async fn measure(files: usize) {
    let (small, large) = (synced(files / 10).await, synced(files).await);
    compare_syncs([(&small, files / 10), (&large, files)]).await;

    let rename =
        async |turn| drop(small.shell.run(["mv films other", "mv other films"][turn % 2]).await.ok());
    println!("mv of {} titles: {}", files / 10, spread(timed(6, rename).await));
    drop(small);

    back_up(&large).await;
    browse(&large, files).await;
}

/// A cluster that has so many `files` from a folder.
async fn synced(files: usize) -> Cluster {
    let cluster = Plan::new(1, "", "--copies 1").disks(1).launch(Shell::in_memory()).await;
    cluster.ready().await;
    for number in 0..files {
        cluster
            .shell
            .write(&format!("films/{:03}/A Name of the Usual Length {number}.mkv", number / 1000), "x");
    }
    // With enough files it takes longer than `Shell::run` waits.
    let binary = Shell::binary();
    let line: Vec<_> = [binary.to_str().unwrap()].into_iter().chain(SYNC.split(' ')).collect();
    assert!(cluster.shell.command(&line).output().unwrap().status.success());
    cluster
}

/// The two take turns, since the machine's speed changes in the minutes that it takes to fill one.
async fn compare_syncs(libraries: [(&Cluster, usize); 2]) {
    let mut spans = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for ((cluster, files), spans) in libraries.into_iter().zip(&mut spans) {
            let unchanged = async |_| assert_eq!(cluster.shell.run(SYNC).await.json()["unchanged"], files);
            spans.extend(timed(1, unchanged).await);
        }
    }

    let mut ratios: Vec<_> =
        spans[1].iter().zip(&spans[0]).map(|(large, &small)| large.div_duration_f64(small)).collect();
    ratios.sort_by(f64::total_cmp);
    for ((_, files), spans) in libraries.into_iter().zip(spans) {
        println!("sync of {files} unchanged files: {}", spread(spans));
    }
    println!("their ratio: median {:.1} ({:.1} to {:.1})", ratios[ROUNDS / 2], ratios[0], ratios[ROUNDS - 1]);
}

/// A change waits for whoever is reading the catalog, and the leader then waits behind the change.
async fn back_up(cluster: &Cluster) {
    let (client, backups) =
        (cluster.client(), timed(5, async |_| drop(cluster.shell.run("backup backup").await.ok())));
    let mut waits = Vec::new();
    let change = async {
        loop {
            waits.extend(timed(1, async |_| client.set(Setting::Copies(1)).await.unwrap()).await);
        }
    };
    tokio::select! {
        spans = backups => println!("backup: {}", spread(spans)),
        () = change => {}
    }
    println!("a change meanwhile: {}", spread(waits));
}

async fn browse(cluster: &Cluster, files: usize) {
    let url = cluster.url("n1");
    for words in [format!("usual+{}", files - 1), "name".into()] {
        let search = async |_| {
            assert!(
                http::get(&format!("{url}/watch/search?words={words}"), &[]).await.text().contains("Usual")
            )
        };
        println!("search for {words}: {}", spread(timed(11, search).await));
    }
    let list = async |_| {
        let reply = http::send("PROPFIND", &format!("{url}/dav/films/001/"), &[("depth", "1")], &[]).await;
        assert_eq!(reply.text().matches(".mkv</D:href>").count(), 1000);
    };
    println!("PROPFIND of 1,000: {}", spread(timed(11, list).await));
}

async fn timed(turns: usize, work: impl AsyncFn(usize)) -> Vec<Duration> {
    let mut spans = Vec::new();
    for turn in 0..turns {
        let began = Instant::now();
        work(turn).await;
        spans.push(began.elapsed());
    }
    spans
}
