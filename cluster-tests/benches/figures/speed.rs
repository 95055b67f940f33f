//! Matinee beside nginx. The servers share the first core, the client has the second, and they take turns.

use std::cell::Cell;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, Process, cpu_seconds, noise, until};
use futures::future::join_all;
use matinee_client::Upload;

use crate::client::Server;

const TITLE_BYTES: usize = 128 << 20;
/// Together four times the node's cache.
const TITLES: usize = 8;
const RANGE_BYTES: usize = 64 * 1024;
const ROUNDS: usize = 7;
const TURN: Duration = Duration::from_millis(1200);

/// Our turn and then nginx's.
type Round = [(f64, f64); 2];

#[derive(Clone, Copy)]
enum Work {
    /// Four connections read so many titles, whole and in turn.
    Whole(usize),
    /// Each reads its own quarter of one title, again and again, so that a home has nothing to share among them.
    Quarters,
    /// 64 connections read small ranges of one title.
    Ranges,
}

struct Stage {
    cluster: Cluster,
    /// What serves files, and the proxy in front of it.
    nginx: [Process; 2],
    host: String,
}

pub async fn measure(only: &str) {
    let mut stage = Stage::set().await;
    let Stage { cluster, host, .. } = &stage;
    let (nginx, local, remote) = (
        Server::plain(&format!("{host}:8080")),
        Server::plain(&cluster.url("n1")),
        Server::plain(&cluster.url("n2")),
    );
    let (proxy, certificate) = (Server::plain(&format!("{host}:8081")), cluster.shell.path("cert.pem"));
    let secure = Server::plain(&format!("{host}:8443")).trusting(&certificate);

    println!(
        "work: Matinee, nginx, and the median ratio (least to most) of {ROUNDS} rounds; CPU seconds for each GiB"
    );
    let rows = [
        ("popular", &local, &nginx, Work::Whole(1)),
        ("beyond-the-cache", &local, &nginx, Work::Whole(TITLES)),
        ("remote", &remote, &proxy, Work::Quarters),
        ("ranges", &local, &nginx, Work::Ranges),
    ];
    for (name, ours, theirs, work) in rows.into_iter().filter(|(name, ..)| name.contains(only)) {
        stage.compare(name, async || load(ours, work).await, async || load(theirs, work).await).await;
    }
    if "grpc".contains(only) {
        stage
            .compare("grpc", async || play(cluster).await, async || load(&nginx, Work::Whole(1)).await)
            .await;
    }
    if "put".contains(only) {
        let copy = async |line: &[&str]| {
            cluster.shell.run_program(line).await.ok().status.map_or(0, |_| TITLE_BYTES)
        };
        let binary = cluster_tests::Shell::binary();
        let put =
            [binary.to_str().unwrap(), "put", "v/0", "--name", "put", "--node", "n1", "--rate", "10Mbit"];
        stage
            .compare(
                "put, beside cp and sync",
                async || copy(&put).await,
                async || copy(&["sh", "-c", "cp v/0 copy && sync copy"]).await,
            )
            .await;
    }
    if "first-byte".contains(only) {
        first_byte("local", &local).await;
        first_byte("remote", &remote).await;
    }
    if "https".contains(only) {
        stage.cluster.relaunch("n1", "--tls-cert cert.pem --tls-key key.pem");
        until("it is back", async || stage.cluster.shell.log("n1").matches("in touch").nth(1).map(drop))
            .await;
        let ours = local.trusting(&certificate);
        stage
            .compare(
                "https",
                async || load(&ours, Work::Whole(1)).await,
                async || load(&secure, Work::Whole(1)).await,
            )
            .await;
    }
}

impl Stage {
    async fn set() -> Self {
        let on_first_core = ["taskset", "--cpu-list", "0"].map(String::from);
        let plan =
            Plan::new(2, "--bandwidth unlimited", "--link unlimited --policy static --copies 1").disks(4);
        let cluster = Plan { wrapper: on_first_core.to_vec(), has_relays: false, ..plan }.start().await;
        let (shell, host) = (&cluster.shell, cluster.address("n1").ip().to_string());
        for title in 0..TITLES {
            let data = noise(&title.to_string(), TITLE_BYTES);
            shell.write(&format!("v/{title}"), &data);
            let upload = Upload::new(title.to_string(), data.len() as u64).rate_bps(10_000_000).node("n1");
            cluster.client_at("n1").put(upload, &data[..]).await.unwrap();
        }
        // Titles in demand are mirrored in the background, which is over before anything is measured.
        for title in (0..TITLES).map(|title| title.to_string()) {
            until("it is mirrored", async || {
                drop(cluster.client_at("n1").play(&title, 0).await);
                let info = cluster.client().info(&title).await.unwrap();
                (info.replicas[0].layout.as_deref() == Some("mirror")).then_some(())
            })
            .await;
        }
        shell.certify(&host).await;
        shell.run_program(&["sync"]).await.ok();

        let files = format!(
            "server {{ listen {host}:8080; listen {host}:8443 ssl; root .; ssl_protocols TLSv1.3; ssl_certificate cert.pem; ssl_certificate_key key.pem; }}"
        );
        let proxy = format!(
            "upstream files {{ server {host}:8443; keepalive 16; }} server {{ listen {host}:8081; location / {{ proxy_pass https://files; \
             proxy_http_version 1.1; proxy_set_header Connection ''; proxy_ssl_protocols TLSv1.3; proxy_max_temp_file_size 0; \
             proxy_buffer_size 256k; proxy_buffers 8 256k; }} }}"
        );
        let nginx = [("files", files), ("proxy", proxy)]
            .map(|(name, server)| cluster_tests::nginx::start(shell, name, &on_first_core, &server));
        for port in [8080, 8081] {
            until("nginx listens", async || std::net::TcpStream::connect((host.as_str(), port)).ok()).await;
        }
        shell
            .run_program(&[
                "taskset",
                "--all-tasks",
                "--cpu-list",
                "--pid",
                "1",
                &std::process::id().to_string(),
            ])
            .await
            .ok();
        Self { cluster, nginx, host }
    }

    /// Each side returns the bytes that it has moved. A first round warms both up, and is not counted.
    async fn compare(&self, name: &str, ours: impl AsyncFn() -> usize, theirs: impl AsyncFn() -> usize) {
        let (nodes, nginx) =
            (["n1", "n2"].map(|node| self.cluster.pid(node)), self.nginx.each_ref().map(Process::id));
        let mut rounds = Vec::new();
        for _ in 0..=ROUNDS {
            rounds.push([turn(nodes, &ours).await, turn(nginx, &theirs).await]);
        }
        let sorted = |figure: &dyn Fn(&Round) -> f64| {
            let mut figures: Vec<_> = rounds[1..].iter().map(figure).collect();
            figures.sort_by(f64::total_cmp);
            figures
        };
        let median = |figure: &dyn Fn(&Round) -> f64| sorted(figure)[ROUNDS / 2];
        let ratios = sorted(&|[ours, theirs]| ours.0 / theirs.0);
        println!(
            "{name}: {:.2} and {:.2} GiB/s, {:.2} ({:.2} to {:.2}); {:.2} and {:.2} s",
            median(&|round| round[0].0),
            median(&|round| round[1].0),
            ratios[ROUNDS / 2],
            ratios[0],
            ratios[ROUNDS - 1],
            median(&|round| round[0].1),
            median(&|round| round[1].1),
        );
    }
}

/// GiB each second, and the servers' CPU seconds for each GiB.
async fn turn(servers: [u32; 2], work: impl AsyncFn() -> usize) -> (f64, f64) {
    let cpu = || servers.into_iter().map(cpu_seconds).sum::<f64>();
    let (began, before) = (Instant::now(), cpu());
    let gibibytes = work().await as f64 / f64::from(1 << 30);
    (gibibytes / began.elapsed().as_secs_f64(), (cpu() - before) / gibibytes)
}

async fn load(server: &Server, work: Work) -> usize {
    let (end, total) = (Instant::now() + TURN, Cell::new(0));
    let viewer = async |number: usize| {
        let mut connection = server.connect().await;
        let arrived = |count| {
            total.set(total.get() + count);
            Instant::now() < end
        };
        while match work {
            Work::Whole(titles) => {
                connection.get(&rand::random_range(0..titles).to_string(), 0..TITLE_BYTES, arrived).await
            }
            Work::Quarters => {
                connection.get("0", number * TITLE_BYTES / 4..(number + 1) * TITLE_BYTES / 4, arrived).await
            }
            Work::Ranges => {
                let start = rand::random_range(0..TITLE_BYTES - RANGE_BYTES);
                connection.get("0", start..start + RANGE_BYTES, arrived).await
            }
        } {}
    };
    join_all((0..if matches!(work, Work::Ranges) { 64 } else { 4 }).map(viewer)).await;
    total.get()
}

async fn play(cluster: &Cluster) -> usize {
    let end = Instant::now() + TURN;
    let viewer = async || {
        let (client, mut total) = (cluster.client_at("n1"), 0);
        while Instant::now() < end {
            let mut stream = client.play("0", 0).await.unwrap();
            while let Some(bytes) = stream.next().await.unwrap().filter(|_| Instant::now() < end) {
                total += bytes.len();
            }
        }
        total
    };
    join_all((0..4).map(|_| viewer())).await.into_iter().sum()
}

/// New viewers start at random places, while others take half of what the server can give.
async fn first_byte(name: &str, server: &Server) {
    const STEP: usize = 1 << 20;
    const OTHERS: usize = 16;

    let most = load(server, Work::Whole(TITLES)).await as f64 / TURN.as_secs_f64();
    let other = async |number: usize| {
        let (mut connection, period) =
            (server.connect().await, Duration::from_secs_f64((STEP * OTHERS * 2) as f64 / most));
        let mut ticks = tokio::time::interval_at(
            tokio::time::Instant::now() + period * number as u32 / OTHERS as u32,
            period,
        );
        for start in (0..TITLE_BYTES).step_by(STEP).cycle() {
            ticks.tick().await;
            connection.get(&(number % TITLES).to_string(), start..start + STEP, |_| true).await;
        }
    };
    let newcomers = async {
        let (mut connection, mut waits) = (server.connect().await, Vec::new());
        for _ in 0..1000 {
            tokio::time::sleep(Duration::from_millis(3)).await;
            let (start, asked, mut first) =
                (rand::random_range(0..TITLE_BYTES - RANGE_BYTES), Instant::now(), None);
            let arrived = |_| *first.get_or_insert(asked.elapsed()) < Duration::MAX;
            connection
                .as_new_viewer()
                .get(&rand::random_range(0..TITLES).to_string(), start..start + RANGE_BYTES, arrived)
                .await;
            waits.extend(first);
        }
        waits.sort();
        println!(
            "first byte, {name}, at half load: median {:.1?}, 99th percentile {:.1?}",
            waits[499], waits[989]
        );
    };
    tokio::select! {
        _ = join_all((0..OTHERS).map(other)) => {}
        () = newcomers => {}
    }
}
