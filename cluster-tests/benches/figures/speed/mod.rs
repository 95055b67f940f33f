//! Matinee beside nginx. The servers share the first core, the client has the second, and they take turns.

mod memory;
mod stage;
mod work;

use cluster_tests::Cluster;

use self::memory::MemoryLimit;
use self::stage::{ROUNDS, Stage, TITLE_BYTES, TITLES};
use self::work::{Work, first_byte, load, play};
use crate::client::Server;

/// For each server in `from-disk`: half of the titles, and twice the node's own cache.
const MEMORY_BYTES: u64 = 512 << 20;

/// With no `rows`, all of them.
pub async fn measure(rows: &[String]) {
    let is_wanted = |name: &str| rows.is_empty() || rows.iter().any(|row| row == name);
    let mut stage = Stage::set().await;
    let at = |cluster: &Cluster, node| Server::plain(&cluster.url(node));

    println!(
        "Each row has nginx, and then each release with its median ratio (least to most) of {ROUNDS} rounds."
    );
    let over_http = [
        ("popular", "n1", stage.files(), Work::Whole(1)),
        ("ranges", "n1", stage.files(), Work::Ranges),
        ("remote", "n2", stage.proxy(), Work::Quarters),
    ];
    for (name, node, nginx, work) in over_http.into_iter().filter(|(name, ..)| is_wanted(name)) {
        let ours = async |_, cluster: &Cluster| load(&at(cluster, node), work).await;
        stage.compare(name, ours, async || load(&nginx, work).await).await;
    }
    if is_wanted("grpc") {
        let theirs = async || load(&stage.files(), Work::Whole(1)).await;
        stage.compare("grpc", async |_, cluster| play(cluster).await, theirs).await;
    }
    if is_wanted("beyond-the-cache") {
        read_all_titles(&stage, "beyond-the-cache").await;
    }
    if is_wanted("put") {
        put(&stage).await;
    }
    if is_wanted("first-byte") {
        first_byte("local", &at(&stage.clusters[0].1, "n1")).await;
        first_byte("remote", &at(&stage.clusters[0].1, "n2")).await;
    }
    if is_wanted("from-disk") {
        from_disk(&mut stage).await;
    }
    if is_wanted("https") {
        stage.relaunch_holders("--tls-cert cert.pem --tls-key key.pem").await;
        let ours = async |_, cluster: &Cluster| {
            load(&at(cluster, "n1").trusting(&cluster.shell.path("cert.pem")), Work::Whole(1)).await
        };
        stage.compare("https", ours, async || load(&stage.secure_files(), Work::Whole(1)).await).await;
    }
}

async fn read_all_titles(stage: &Stage, name: &str) {
    let work = Work::Whole(TITLES);
    let ours = async |_, cluster: &Cluster| load(&Server::plain(&cluster.url("n1")), work).await;
    stage.compare(name, ours, async || load(&stage.files(), work).await).await;
}

/// The command line shares the second core with nothing, as `cp` does.
async fn put(stage: &Stage) {
    let file = stage.shell.path("v/0").display().to_string();
    let ours = async |release: cluster_tests::Release, cluster: &Cluster| {
        let binary = release.binary().display().to_string();
        cluster.shell.script(&format!("{binary} put {file} --name put --node n1 --rate 10Mbit")).await;
        TITLE_BYTES
    };
    let theirs = async || {
        stage.shell.script("cp v/0 copy && sync copy").await;
        TITLE_BYTES
    };
    stage.compare("put, beside cp and sync", ours, theirs).await;
}

async fn from_disk(stage: &mut Stage) {
    stage.relaunch_holders("").await;
    let holders = stage.clusters.iter().map(|(_, cluster)| cluster.pid("n1"));
    let limits = holders.chain([stage.nginx[0].id()]).map(|pid| MemoryLimit::on(pid, MEMORY_BYTES));
    let _limits: Vec<_> = match limits.collect() {
        Ok(limits) => limits,
        Err(cause) => return println!("from-disk: memory cannot be limited: {cause}"),
    };
    for (_, cluster) in &stage.clusters {
        // Pages count against whoever reads them first.
        let forget = "dd if={} iflag=nocache count=0 status=none";
        cluster.shell.script(&format!("sync; find . -type f -size +1M -exec {forget} ';'")).await;
    }
    read_all_titles(stage, "from-disk").await;
}
