//! Copies that follow demand, on a live cluster.

use cluster_tests::{Cluster, Plan, http, read_all, until};
use matinee_client::{ReplicaState, Route, Setting};

use crate::{MB, MBIT};

async fn state_on(cluster: &Cluster, name: &str, node: &str) -> Option<ReplicaState> {
    let replicas = cluster.client().info(name).await.unwrap().replicas;
    replicas.into_iter().find(|replica| replica.node == node).map(|replica| replica.state)
}

#[tokio::test]
async fn under_threshold_a_copy_serves_viewers_before_it_is_complete() {
    let settings = "--policy threshold --copies 1 --early-acceptance 2%";
    let cluster = Plan::new(2, "--bandwidth 100Mbit --storage 100MB", settings).start().await;
    let film = cluster.put("film", 10 * MB, MBIT, "n1").await;

    let mut crowd = Vec::new();
    while state_on(&cluster, "film", "n2").await.is_none() {
        crowd.push(cluster.watch("film", "n1", &film).await);
    }
    let copy = &cluster.events("copy").await[0];
    assert_eq!((copy.rule.as_deref(), copy.node.as_deref()), (Some("srea"), Some("n2")));
    assert!(copy.figures["availability"] < copy.figures["threshold"]);

    until("the copy is usable", async || {
        state_on(&cluster, "film", "n2").await.filter(|&state| state == ReplicaState::Usable)
    })
    .await;
    let mut early = cluster.watch("film", "n2", &film).await;
    assert_eq!(early.route, Route::Local);
    early.goes_on(100_000).await;

    // One viewer seeks past the copied part, and another overtakes it.
    let tail = http::get(&format!("{}/v/film", cluster.url("n2")), &[("range", "bytes=9000000-")]).await;
    assert!(tail.body == film[9 * MB..]);
    assert_eq!(state_on(&cluster, "film", "n2").await, Some(ReplicaState::Usable));
    assert!(read_all(cluster.client_at("n2").play("film", 0).await).await.unwrap() == film);
}

#[tokio::test]
async fn under_threshold_a_cold_replica_goes_but_never_one_that_is_read_or_needed() {
    let cluster =
        Plan::new(2, "--bandwidth 100Mbit --storage 3.5MB", "--policy threshold --copies 2").start().await;
    let read = cluster.put("read", MB, 100_000, "n1").await;
    cluster.put("cold", MB, MBIT, "n1").await;
    cluster.put("other", MB, MBIT, "n1").await;
    let mut readers = [cluster.watch("read", "n1", &read).await, cluster.watch("read", "n2", &read).await];
    let depart = async || read_all(cluster.client_at("n1").play("other", 0).await).await.unwrap();

    depart().await;
    assert_eq!(cluster.events("remove").await, []);

    cluster.client().set(Setting::Copies(1)).await.unwrap();
    let removal = until("a replica goes", async || {
        depart().await;
        cluster.events("remove").await.pop()
    })
    .await;
    assert_eq!((removal.rule.as_deref(), removal.title.as_deref()), (Some("dm"), Some("cold")));
    assert!(removal.figures["free_bytes"] < removal.figures["low_mark_bytes"]);

    for _ in 0..5 {
        depart().await;
    }
    assert_eq!((cluster.holders("cold").await.len(), cluster.holders("read").await.len()), (1, 2));
    for reader in &mut readers {
        reader.goes_on(1000).await;
    }
}

#[tokio::test]
async fn under_threshold_steady_demand_causes_no_flapping() {
    let cluster =
        Plan::new(3, "--bandwidth 9Mbit --storage 1MB", "--policy threshold --copies 2").start().await;
    // Titles that nobody watches are left with spare replicas, which fill the nodes.
    for node in cluster.nodes() {
        cluster.put(&format!("cold-{node}"), 250_000, MBIT, &node).await;
    }
    cluster.client().set(Setting::Copies(1)).await.unwrap();

    let mut rows = String::from("time,title,site\n");
    for step in 0..120 {
        rows += &format!(
            "{},{},{}\n",
            1_000_000_000.0 + f64::from(step) / 8.0,
            ["a", "b", "a", "c"][step as usize % 4],
            step % 3
        );
    }
    cluster.shell.write("steady.csv", rows);
    let run =
        cluster.shell.run("load --trace steady.csv --stock --length 2s --rate 1Mbit --json").await.json();
    assert_eq!((&run["requests"], &run["broken"]), (&120.into(), &0.into()));

    let (copies, removals) = (cluster.events("copy").await, cluster.events("remove").await);
    assert!(!copies.is_empty() && !removals.is_empty(), "{copies:?} {removals:?}");
    for removal in &removals {
        let returns =
            copies.iter().filter(|copy| copy.title == removal.title && copy.sequence > removal.sequence);
        assert_eq!(returns.count(), 0, "{removal:?}");
    }
}

#[tokio::test]
async fn viewers_at_one_home_share_the_copy_that_it_keeps_as_it_relays() {
    let cluster = Plan::new(2, "", "--policy static --copies 1 --link 1Mbit").start().await;
    for policy in ["demand", "lru"] {
        cluster.shell.run(&format!("set policy {policy}")).await.ok();
        let film = cluster.put(policy, 600_000, MBIT, "n1").await;
        cluster.status_when("the link is free", |status| status.link.reserved_bps == 0).await;

        let before = cluster.wires.bytes_between_nodes();
        let mut viewers = Vec::new();
        for _ in 0..3 {
            viewers.push(cluster.watch(policy, "n2", &film).await);
        }
        assert_eq!(
            viewers.iter().map(|viewer| viewer.route).collect::<Vec<_>>(),
            [Route::Remote, Route::Local, Route::Local]
        );

        cluster.status_when("the copy is counted", |status| status.nodes[1].copies_in == 1).await;

        // The first leaves, and the copy goes on for the others.
        for mut viewer in viewers.split_off(1) {
            viewers.clear();
            viewer.finishes().await;
        }
        until("the copy is complete", async || (cluster.holders(policy).await.len() == 2).then_some(()))
            .await;
        assert!(cluster.wires.bytes_between_nodes() - before < 700_000);
    }
}
