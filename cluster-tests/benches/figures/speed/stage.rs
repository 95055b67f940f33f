//! The servers that are compared, all with the same titles, and how they take turns.

use std::time::Instant;

use cluster_tests::{Cluster, Plan, Process, Release, Shell, cpu_seconds, noise, until};
use matinee_client::Upload;

use crate::client::Server;

pub const TITLE_BYTES: usize = 128 << 20;
/// Together four times the node's cache.
pub const TITLES: usize = 8;
pub const ROUNDS: usize = 7;

pub struct Stage {
    /// This release, and then 0.1.0 if that has been built.
    pub clusters: Vec<(Release, Cluster)>,
    /// What serves files, and the proxy in front of it.
    pub nginx: [Process; 2],
    /// nginx's folder.
    pub shell: Shell,
    host: String,
}

/// What one server did in one turn.
#[derive(Clone, Copy)]
struct Turn {
    gib_per_s: f64,
    cpu_s_per_gib: f64,
}

fn on_first_core() -> Vec<String> {
    ["taskset", "--cpu-list", "0"].map(String::from).into()
}

impl Stage {
    pub async fn set() -> Self {
        let mut clusters = vec![(Release::New, start_cluster(&[]).await)];
        if Release::Old.binary().exists() {
            clusters.push((Release::Old, start_cluster(&["c1", "n1", "n2"]).await));
        }
        let (shell, host) = (clusters[0].1.shell.clone(), clusters[0].1.address("n1").ip().to_string());
        for title in (0..TITLES).map(|title| title.to_string()) {
            let data = noise(&title, TITLE_BYTES);
            shell.write(&format!("v/{title}"), &data);
            for (_, cluster) in &clusters {
                let upload = Upload::new(&title, data.len() as u64).rate_bps(10_000_000).node("n1");
                cluster.client_at("n1").put(upload, &data[..]).await.unwrap();
            }
        }
        for (_, cluster) in &clusters {
            make_popular(cluster).await;
            cluster.shell.certify(&cluster.address("n1").ip().to_string()).await;
        }

        let nginx = start_nginx(&shell, &host).await;
        shell.script(&format!("sync; taskset --all-tasks --cpu-list --pid 1 {}", std::process::id())).await;
        Self { clusters, nginx, shell, host }
    }

    pub fn files(&self) -> Server {
        Server::plain(&format!("{}:8080", self.host))
    }

    pub fn proxy(&self) -> Server {
        Server::plain(&format!("{}:8081", self.host))
    }

    pub fn secure_files(&self) -> Server {
        Server::plain(&format!("{}:8443", self.host)).trusting(&self.shell.path("cert.pem"))
    }

    /// Restarts each cluster's holder with further flags.
    pub async fn relaunch_holders(&mut self, flags: &str) {
        for (_, cluster) in &mut self.clusters {
            let contacts = |cluster: &Cluster| cluster.shell.log("n1").matches("in touch").count();
            let before = contacts(cluster);
            cluster.relaunch("n1", flags);
            until("it is back", async || (contacts(cluster) > before).then_some(())).await;
        }
    }

    /// Each side returns the bytes that it has moved. A first round warms all up, and is not counted.
    pub async fn compare(
        &self,
        name: &str,
        ours: impl AsyncFn(Release, &Cluster) -> usize,
        theirs: impl AsyncFn() -> usize,
    ) {
        let (mut of_releases, mut of_nginx) = (vec![Vec::new(); self.clusters.len()], Vec::new());
        for _ in 0..=ROUNDS {
            for ((release, cluster), turns) in self.clusters.iter().zip(&mut of_releases) {
                let nodes = ["n1", "n2"].map(|node| cluster.pid(node));
                turns.push(turn(nodes, ours(*release, cluster)).await);
            }
            of_nginx.push(turn(self.nginx.each_ref().map(Process::id), theirs()).await);
        }

        let sorted = |figures: Vec<f64>| {
            let mut counted = figures[1..].to_vec();
            counted.sort_by(f64::total_cmp);
            counted
        };
        let medians = |turns: &[Turn]| {
            let speeds = sorted(turns.iter().map(|turn| turn.gib_per_s).collect());
            let costs = sorted(turns.iter().map(|turn| turn.cpu_s_per_gib).collect());
            format!("{:.2} GiB/s, {:.2} CPU s/GiB", speeds[ROUNDS / 2], costs[ROUNDS / 2])
        };
        println!("{name}: {}", medians(&of_nginx));
        for ((release, _), turns) in self.clusters.iter().zip(&of_releases) {
            let pairs = turns.iter().zip(&of_nginx);
            let ratios = sorted(pairs.map(|(ours, theirs)| ours.gib_per_s / theirs.gib_per_s).collect());
            let (least, median, most) = (ratios[0], ratios[ROUNDS / 2], ratios[ROUNDS - 1]);
            println!("  {release:?}: {}; {median:.2} ({least:.2} to {most:.2})", medians(turns));
        }
    }
}

/// The home, `n2`, has no room for parts, so each byte that it sends has crossed from `n1`.
async fn start_cluster(old: &[&str]) -> Cluster {
    let nodes = ["--bandwidth unlimited", "--bandwidth unlimited --storage 1MB"].map(String::from).into();
    let plan = Plan::new(2, "", "--link unlimited --policy static --copies 1").disks(4).old(old);
    Plan { nodes, wrapper: on_first_core(), has_relays: false, ..plan }.start().await
}

/// Titles in demand are mirrored in the background, which is over before anything is measured.
async fn make_popular(cluster: &Cluster) {
    for title in (0..TITLES).map(|title| title.to_string()) {
        until("it is mirrored", async || {
            drop(cluster.client_at("n1").play(&title, 0).await);
            let info = cluster.client().info(&title).await.unwrap();
            (info.replicas[0].layout.as_deref() == Some("mirror")).then_some(())
        })
        .await;
    }
}

async fn start_nginx(shell: &Shell, host: &str) -> [Process; 2] {
    let files = format!(
        "server {{ listen {host}:8080; listen {host}:8443 ssl; root .; ssl_protocols TLSv1.3; ssl_certificate cert.pem; ssl_certificate_key key.pem; }}"
    );
    let proxy = format!(
        "upstream files {{ server {host}:8443; keepalive 16; }} server {{ listen {host}:8081; location / {{ proxy_pass https://files; \
             proxy_http_version 1.1; proxy_set_header Connection ''; proxy_ssl_protocols TLSv1.3; proxy_max_temp_file_size 0; \
             proxy_buffer_size 256k; proxy_buffers 8 256k; }} }}"
    );
    let nginx = [("files", files), ("proxy", proxy)]
        .map(|(name, server)| cluster_tests::nginx::start(shell, name, &on_first_core(), &server));
    for port in [8080, 8081] {
        until("nginx listens", async || std::net::TcpStream::connect((host, port)).ok()).await;
    }
    nginx
}

async fn turn(servers: [u32; 2], work: impl Future<Output = usize>) -> Turn {
    let cpu = || servers.into_iter().map(cpu_seconds).sum::<f64>();
    let (began, before) = (Instant::now(), cpu());
    let gibibytes = work.await as f64 / f64::from(1 << 30);
    Turn { gib_per_s: gibibytes / began.elapsed().as_secs_f64(), cpu_s_per_gib: (cpu() - before) / gibibytes }
}
