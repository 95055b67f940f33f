//! A private cluster of 0.1.0 that is upgraded one process at a time while it is in use.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cluster_tests::{Cluster, Plan, Release, TOKEN, Viewer, http, noise, read_all, repository, until};
use matinee_client::{Client, Setting, Upload};
use matinee_proto::durable;
use matinee_proto::internal::{CatalogImage, Snapshot};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64;

use crate::{MB, MBIT};

const PROCESSES: [&str; 6] = ["n1", "n2", "n3", "c1", "c2", "c3"];

/// Puts a new title through each node in turn until it is stopped, and returns those that were acknowledged.
async fn write(nodes: &[Client], is_over: &Cell<bool>) -> BTreeMap<String, Bytes> {
    let mut stored = BTreeMap::new();
    for (number, node) in nodes.iter().cycle().enumerate().take_while(|_| !is_over.get()) {
        let name = format!("during/{number}");
        let data = noise(&name, 70_000);
        if node.put(Upload::new(&name, data.len() as u64), &data[..]).await.is_ok() {
            stored.insert(name, data);
        }
        tokio::time::sleep(Duration::from_millis(150)).await;
    }
    stored
}

/// What a coordinator's own snapshot has.
fn catalog(cluster: &Cluster, coordinator: &str) -> Option<CatalogImage> {
    let snapshot = durable::load::<Snapshot>(&cluster.shell.path(coordinator).join("snapshot")).unwrap()?;
    Some(prost::Message::decode(snapshot.image).unwrap())
}

#[tokio::test]
async fn nothing_is_lost_and_the_old_clients_go_on_working() {
    if Release::Old.is_missing() {
        return;
    }
    let plan = Plan::new(3, "--private", "--policy static --snapshot-every 16").disks(3).coordinators(3);
    let mut cluster = plan.old(&PROCESSES).start().await;
    let (shell, old) = (cluster.shell.clone(), Release::Old.binary().display().to_string());
    let film = noise("film", 20 * MB);
    shell.write("film", &film);
    let before = format!(
        "{old} put film --rate 1Mbit; {old} set link 900Mbit; {old} set repair-after 5m; {old} backup before; {old} url film"
    );
    let address = shell.script(&format!("({before}) | tail -n 1")).await;

    let mut order = PROCESSES;
    order.shuffle(&mut Pcg64::seed_from_u64(1));
    let (nodes, is_over) = (["n1", "n2", "n3"].map(|node| cluster.client_at(node)), Cell::new(false));
    let mut viewer = Viewer::watch(cluster.client().play_steady("film", 0).await.unwrap(), film.clone());
    let upgrade = async {
        for process in order {
            cluster.switch(process, Release::New).await;
            viewer.goes_on(MBIT as usize / 8).await;
        }
        is_over.set(true);
    };
    let (stored, ()) = tokio::join!(write(&nodes, &is_over), upgrade);
    assert!(stored.len() >= PROCESSES.len(), "only {} puts", stored.len());

    for (name, data) in &stored {
        assert!(read_all(cluster.client().get(name).await).await.unwrap() == *data, "{name}");
    }
    assert!(http::get(address.trim(), &[]).await.body == film);
    let status = cluster.status_when("nothing is at risk", |status| status.titles_at_risk == 0).await;
    assert_eq!((status.link.capacity_bps, status.repair_after_s), (Some(900 * MBIT), 300.0));

    // The backup from before adds nothing, and takes nothing away.
    let titles = cluster.client().list("").await.unwrap();
    shell.run("restore before").await.ok();
    assert_eq!(cluster.client().list("").await.unwrap(), titles);
    until("the coordinators have equal catalogs", async || {
        cluster.client().set(Setting::Copies(2)).await.ok();
        let catalogs = ["c1", "c2", "c3"].map(|name| catalog(&cluster, name));
        let is_whole = catalogs[0].as_ref()?.entries.len() == titles.len();
        (is_whole && catalogs.iter().all(|other| *other == catalogs[0])).then_some(())
    })
    .await;

    shell.write("clip.mp4", &film[..MB]);
    let (root, node) = (repository().display(), cluster.url("n2").replace("http://", ""));
    let old_clients = format!(
        "{old} put clip.mp4 --name old; {old} ls; {old} status; {old} play old | cmp - clip.mp4; {old} rm old
         mkdir -p protos/matinee/v1; cp {root}/cluster-tests/releases/0.1.0/library.proto protos/matinee/v1
         {root}/target/python/bin/python -m grpc_tools.protoc -I protos --python_out=. --grpc_python_out=. matinee/v1/library.proto
         PYTHONPATH=. {root}/target/python/bin/python {root}/examples/client.py {node} clip.mp4 copy.mp4; cmp clip.mp4 copy.mp4"
    );
    shell.script(&old_clients).await;

    let (program, url) = (Release::Old.binary().with_file_name("old_client"), cluster.url("n2"));
    shell.run_program(&[program.to_str().unwrap(), &url, TOKEN]).await.ok();
    crate::old_client::use_all_of_it(&url, TOKEN).await.unwrap();
}
