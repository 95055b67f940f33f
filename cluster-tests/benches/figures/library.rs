//! What a large library costs to keep in step, to rename and to browse. The files are tiny, and in memory.

use std::time::{Duration, Instant};

use cluster_tests::{Plan, Shell, http};

use matinee_client::Setting;

use crate::spread;

pub async fn measure(files: usize) {
    let cluster = Plan::new(1, "", "--copies 1").disks(1).launch(Shell::in_memory()).await;
    cluster.ready().await;
    let (shell, sync) = (&cluster.shell, "sync films --name films --settle 0s --json");

    for (from, to) in [(0, files / 10), (files / 10, files)] {
        for number in from..to {
            shell.write(&format!("films/{:03}/A Name of the Usual Length {number}.mkv", number / 1000), "x");
        }
        let line: Vec<_> = sync.split(' ').collect();
        assert!(
            shell
                .command(&[&[Shell::binary().to_str().unwrap()], &line[..]].concat())
                .output()
                .unwrap()
                .status
                .success()
        );
        let unchanged = async |_| assert_eq!(shell.run(sync).await.json()["unchanged"], to);
        println!("sync of {to} unchanged files: {}", spread(timed(5, unchanged).await));
        if from == 0 {
            let rename =
                async |turn| drop(shell.run(["mv films other", "mv other films"][turn % 2]).await.ok());
            println!("mv of {to} titles: {}", spread(timed(6, rename).await));
        }
    }

    // A change waits for whoever is reading the catalog, and the leader then waits behind the change.
    let (client, backups) =
        (cluster.client(), timed(5, async |_| drop(shell.run("backup backup").await.ok())));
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
