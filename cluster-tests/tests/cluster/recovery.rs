//! The way back from lost coordinators, and what they need while all goes well.

use cluster_tests::{Cluster, Finished, Plan, memory, read_all, until};
use futures::StreamExt;
use matinee_client::{NodeState, Setting, Upload};

use crate::MBIT;

async fn put(cluster: &Cluster, name: &str, text: &str) {
    cluster.client().put(Upload::new(name, text.len() as u64), text.as_bytes()).await.unwrap();
}

async fn give_up_majority(cluster: &Cluster, name: &str) -> Finished {
    let address = cluster.address(name);
    cluster
        .shell
        .run(&format!("coordinator --name {name} --dir {name} --listen {address} --give-up-majority"))
        .await
}

/// Tries until the coordinators that have just been started answer.
async fn go_on_from(cluster: &Cluster, survivor: &str) -> Finished {
    let step = async || Some(give_up_majority(cluster, survivor).await).filter(|step| step.status == Some(0));
    until("the majority is given up", step).await
}

/// Waits until the library holds exactly `expected`, each a name and its text.
async fn holds(cluster: &Cluster, expected: &[(&str, &str)]) {
    let (client, mut found) = (cluster.client(), Vec::new());
    until(&format!("the library is {expected:?}"), async || {
        found.clear();
        for title in client.list("").await.ok()? {
            found.push((
                title.name.clone(),
                String::from_utf8(read_all(client.get(&title.name).await).await.ok()?).unwrap(),
            ));
        }
        found
            .iter()
            .map(|(name, text)| (name.as_str(), text.as_str()))
            .eq(expected.iter().copied())
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_backup_older_than_a_put_an_overwrite_and_a_delete_undoes_none_of_them() {
    let mut cluster = Plan::new(2, "", "").coordinators(3).start().await;
    for name in ["deleted", "kept", "replaced"] {
        put(&cluster, name, "old").await;
    }
    cluster.client().set(Setting::Link(Some(77 * MBIT))).await.unwrap();
    cluster.shell.run("backup saved").await.ok();
    put(&cluster, "added", "new").await;
    put(&cluster, "replaced", "new").await;
    cluster.client().delete("deleted").await.unwrap();
    let library = [("added", "new"), ("kept", "old"), ("replaced", "new")];

    cluster.shell.run("restore saved").await.ok();
    holds(&cluster, &library).await;

    cluster.coordinators().iter().for_each(|name| cluster.wipe(name));
    cluster.coordinators().iter().for_each(|name| cluster.restart(name));
    holds(&cluster, &library).await;
    cluster.ready().await;
    assert_eq!(cluster.client().status().await.unwrap().link.capacity_bps, Some(1000 * MBIT));

    cluster.shell.run("restore saved").await.ok();
    assert_eq!(cluster.client().status().await.unwrap().link.capacity_bps, Some(77 * MBIT));
    holds(&cluster, &library).await;
    cluster
        .status_when("each node has each title once", |status| {
            status.nodes.iter().all(|node| node.used_bytes == 9 && node.replicas == 3)
        })
        .await;

    cluster.shell.write("torn", &std::fs::read(cluster.shell.path("saved")).unwrap()[..50]);
    cluster.shell.run("restore torn").await.fails(2, "damaged");
}

#[tokio::test]
async fn a_backup_brings_back_the_titles_of_a_node_that_is_down() {
    let mut cluster = Plan::new(2, "", "--copies 1").start().await;
    let far = cluster.put("far", 1000, MBIT, "n2").await;
    let backup = cluster.client().backup().await.unwrap();
    cluster.kill("n2");
    cluster.wipe("c1");
    cluster.restart("c1");

    let restored = until("it is restored", async || cluster.client().restore(&backup).await.ok()).await;
    assert_eq!((restored.titles, restored.titles_added), (1, 1));
    cluster
        .status_when("it is at risk", |status| {
            status.titles_at_risk == 1 && status.nodes[1].state == NodeState::Down
        })
        .await;
    cluster.restart("n2");
    assert!(
        until("it plays", async || read_all(cluster.client_at("n1").get("far").await).await.ok()).await
            == far
    );
}

#[tokio::test]
async fn after_the_loss_of_a_majority_a_stale_survivor_loses_no_title() {
    let mut cluster = Plan::new(2, "", "").coordinators(3).start().await;
    put(&cluster, "replaced", "old").await;
    cluster.client().set(Setting::Link(Some(77 * MBIT))).await.unwrap();

    // The survivor is the leader of the time, so it has all that went before, and misses all that follows.
    let survivor = cluster.leader().await;
    cluster.kill(&survivor);
    cluster
        .status_when("another leads", |status| {
            status.leader.as_ref() != Some(&survivor)
                && status.nodes.iter().all(|node| node.state == NodeState::Up)
        })
        .await;
    cluster.ready().await;
    put(&cluster, "added", "new").await;
    put(&cluster, "replaced", "new").await;

    let lost: Vec<_> = cluster.coordinators().into_iter().filter(|name| *name != survivor).collect();
    lost.iter().for_each(|name| cluster.wipe(name));
    lost.iter().for_each(|name| cluster.restart(name));
    cluster.restart(&survivor);
    until("the lost ones wait for the operator", async || {
        lost.iter().all(|name| cluster.shell.log(name).contains("--give-up-majority")).then_some(())
    })
    .await;
    assert_eq!(cluster.client().status().await.unwrap().leader, None);
    give_up_majority(&cluster, &lost[0]).await.fails(1, "has no log");
    give_up_majority(&cluster, &survivor).await.ok();

    holds(&cluster, &[("added", "new"), ("replaced", "new")]).await;
    assert_eq!(cluster.client().status().await.unwrap().link.capacity_bps, Some(77 * MBIT));
}

#[tokio::test]
async fn a_majority_is_not_given_up_while_it_is_there_or_while_nobody_could_be_elected() {
    let mut cluster = Plan::new(1, "", "").coordinators(3).start().await;
    give_up_majority(&cluster, "c1").await.fails(1, "a majority of the coordinators is running");
    cluster.kill("c2");
    cluster.kill("c3");
    give_up_majority(&cluster, "c1").await.fails(1, "first start the lost ones on empty folders");
}

#[tokio::test]
async fn a_member_that_was_given_up_and_turns_up_after_all_takes_nothing_back() {
    let mut cluster = Plan::new(1, "", "--snapshot-every 8").coordinators(3).start().await;
    let set_link = async |cluster: &Cluster, mbit: u64| {
        let set = async || cluster.client().set(Setting::Link(Some(mbit * MBIT))).await.ok();
        until("a change is acknowledged", set).await;
    };
    cluster.status_when("all are up", |status| status.coordinators.iter().all(|member| member.up)).await;
    cluster.kill("c1");
    for mbit in 1..=40 {
        set_link(&cluster, mbit).await;
    }

    cluster.kill("c2");
    cluster.wipe("c3");
    cluster.restart("c3");
    cluster.restart("c1");
    assert!(go_on_from(&cluster, "c1").await.stderr.contains("c2 did not answer; empty its folder"));
    set_link(&cluster, 77).await;

    cluster.restart("c2");
    until("it stops", async || (cluster.fallen() == ["c2"]).then_some(())).await;
    assert!(cluster.shell.log("c2").contains("empty its --dir"));
    let status = cluster.status_when("there is a leader", |_| true).await;
    assert_eq!(status.link.capacity_bps, Some(77 * MBIT));
}

#[tokio::test]
async fn a_coordinators_memory_and_disk_stay_bounded_under_churn() {
    let cluster = Plan::new(1, "--bandwidth 1Mbit", "--snapshot-every 64").start().await;
    let (client, padding) = (cluster.client(), "x".repeat(1000));
    let footprint = || {
        let files = walkdir::WalkDir::new(cluster.shell.path("c1")).into_iter().flatten();
        (
            memory(cluster.pid("c1"), "RssAnon"),
            files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum::<u64>(),
        )
    };

    // Long names make whatever is kept of a title show. The first round fills the events.
    let churn = async |numbers: std::ops::Range<usize>| {
        let cycle = async |number: usize| {
            let name = format!("{number} {padding}");
            client.put(Upload::new(&name, 1).rate_bps(2 * MBIT), &b"x"[..]).await.unwrap();
            for _ in 0..2 {
                client.play(&name, 0).await.unwrap_err();
            }
            client.delete(&name).await.unwrap();
        };
        futures::stream::iter(numbers).for_each_concurrent(8, cycle).await;
    };
    churn(0..1000).await;
    let (memory_before, _) = footprint();
    churn(1000..1800).await;

    // Keeping only the names of those 800 titles, in the log and the events, would take 8 MB.
    let (memory_after, disk) = footprint();
    println!("memory {memory_before} then {memory_after}, disk {disk}");
    assert!(memory_after < memory_before + 4_000_000, "{memory_before} bytes grew to {memory_after}");
    assert!(disk < 8_000_000, "{disk} bytes on disk");
    assert!(cluster.shell.path("c1/log").metadata().unwrap().len() < 500_000);
}
