//! A power cut at each step of an upload, a copy and a delete.

use std::time::{Duration, SystemTime};

use cluster_tests::crash::{self, Image, Loss, Recording};
use cluster_tests::{Cluster, PATIENCE, Plan, Shell, noise, until};
use futures::StreamExt;
use matinee_client::{ErrorKind, Setting, Upload};
use tokio::time::{Instant, sleep, timeout};

const SIZE: usize = 100_000;

/// What clients had been told by the time of a cut.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Stage {
    Putting,
    Put,
    CopiesRaised,
    Deleting,
    Deleted,
}

fn plan() -> Plan {
    Plan::new(2, "", "--copies 1 --policy static")
}

async fn record() -> Recording<Stage> {
    let cluster = Plan { wrapper: crash::tracer(), ..plan() }.start().await;
    let (client, mut stages) = (cluster.client_at("n1"), Vec::new());
    let mut reach = |stage| stages.push((SystemTime::now(), stage));

    reach(Stage::Putting);
    client.put(Upload::new("film", SIZE as u64).node("n2"), &noise("film", SIZE)[..]).await.unwrap();
    reach(Stage::Put);
    client.set(Setting::Copies(2)).await.unwrap();
    reach(Stage::CopiesRaised);
    until("it is copied", async || (cluster.holders("film").await.len() == 2).then_some(())).await;
    reach(Stage::Deleting);
    client.delete("film").await.unwrap();
    reach(Stage::Deleted);

    Recording::of(cluster, stages).await
}

/// Starts a cluster on `image`, and says how it fails to keep what was promised in any of `stages`.
async fn recover(stages: &[Stage], image: &Image, patience: Duration) -> Result<(), String> {
    let shell = Shell::default();
    image.write_to(&shell.path(""));
    let cluster = plan().launch(shell).await;
    cluster.ready().await;

    let deadline = Instant::now() + patience;
    let holders = loop {
        match settled(&cluster, stages).await {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(50)).await,
            outcome => break outcome.map_err(|flaw| format!("{flaw}, after a cut in {stages:?}"))?,
        }
    };

    // Each replica must be whole by itself.
    cluster.isolate("n1");
    for holder in holders {
        let read = async {
            let mut stream = cluster.client_at(&holder).get("film").await.ok()?;
            while stream.next().await.ok()?.is_some() {}
            (stream.failovers() == 0).then_some(())
        };
        timeout(patience, read)
            .await
            .ok()
            .flatten()
            .ok_or_else(|| format!("the replica on {holder} is damaged, after a cut in {stages:?}"))?;
    }
    Ok(())
}

/// The title's holders, once nothing is left to put right.
async fn settled(cluster: &Cluster, stages: &[Stage]) -> Result<Vec<String>, String> {
    let status = cluster.client().status().await.map_err(|error| error.to_string())?;
    let is_listed = match cluster.client().info("film").await {
        Err(error) if *error.kind() == ErrorKind::NoSuchTitle => false,
        other => other.map(|_| true).map_err(|error| error.to_string())?,
    };
    let holders = cluster.holders("film").await;
    let files = cluster.files("n1").len() + cluster.files("n2").len();

    let flaws = [
        (
            !is_listed && stages.iter().any(|stage| (Stage::Put..Stage::Deleting).contains(stage)),
            "the title is lost",
        ),
        (is_listed && stages.contains(&Stage::Deleted), "the deleted title is back"),
        (
            status.copies < 2 && stages.iter().any(|&stage| stage >= Stage::CopiesRaised),
            "the setting is lost",
        ),
        (is_listed && holders.len() < status.copies as usize, "the title is short of its copies"),
        (files != 4 * holders.len(), "files are left behind"),
    ];
    flaws.into_iter().find(|(is_so, _)| *is_so).map_or(Ok(holders), |(_, flaw)| Err(flaw.into()))
}

#[tokio::test]
async fn a_cut_at_any_step_of_an_upload_a_copy_or_a_delete_is_recovered_from() {
    let cuts = record().await.all_cuts();
    assert!(cuts.len() > 50, "only {} cuts", cuts.len());
    println!("{} cuts", cuts.len());

    let recoveries = futures::stream::iter(&cuts).map(|(stages, image)| recover(stages, image, PATIENCE));
    recoveries.buffer_unordered(3).for_each(async |outcome| outcome.unwrap()).await;
}

#[tokio::test]
async fn without_any_one_kind_of_sync_something_acknowledged_is_lost() {
    let recording = record().await;
    let cases = [
        (".data.", Stage::Put, "is damaged"),
        (".manifest.draft", Stage::Put, "short of its copies"),
        ("replicas$", Stage::Put, "short of its copies"),
        ("c1/log$", Stage::CopiesRaised, "the setting is lost"),
    ];
    let without = async |(pattern, stage, flaw): (&str, Stage, &str)| {
        let cuts = recording.without_syncs_of(pattern).cuts(Loss::BytesAndNames);
        let (_, image) = cuts.iter().find(|(stages, _)| stages.contains(&stage)).unwrap();
        let found = recover(&[stage], image, Duration::from_secs(10)).await.expect_err(pattern);
        assert!(found.contains(flaw), "without syncs of {pattern}: {found}");
    };
    futures::future::join_all(cases.map(without)).await;
}
