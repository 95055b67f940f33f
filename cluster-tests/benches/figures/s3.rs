//! The S3 API beside Garage, which must be on the `PATH`. Each has one node, one disk and one copy, and syncs its data and
//! its metadata before it answers. They take turns, with presigned requests from the same client.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, Process, Shell, memory, noise, repository, until};
use futures::future::join_all;

use crate::client::Server;
use crate::median;

const LARGE_BYTES: usize = 512 << 20;
const SMALL_BYTES: usize = 100_000;
const SMALL_OBJECTS: usize = 1000;
const ROUNDS: usize = 5;
const AT_ONCE: usize = 16;

struct Store {
    shell: Shell,
    url: String,
}

pub async fn measure() {
    let (cluster, matinee) = start_matinee(Shell::default()).await;
    let (_garage, garage) = start_garage(&cluster).await;
    let (large, small) = (noise("large", LARGE_BYTES), noise("small", SMALL_BYTES));

    println!("| Request | Matinee | Garage | Ratio |\n|---|--:|--:|--:|");
    let rows: [(&str, &str, &[u8], usize); 6] = [
        ("PUT of 512 MiB", "put_object large", &large, 1),
        ("GET of 512 MiB", "get_object large", &[], 1),
        ("PUT of 100 kB, one at a time", "put_object one", &small, 1),
        ("GET of 100 kB, one at a time", "get_object one", &[], 1),
        ("PUT of 100 kB, 16 at once", "put_object many", &small, AT_ONCE),
        ("GET of 100 kB, 16 at once", "get_object many", &[], AT_ONCE),
    ];
    for (label, request, body, at_once) in rows {
        let (count, size) =
            if request.ends_with("large") { (1, LARGE_BYTES) } else { (SMALL_OBJECTS / ROUNDS, SMALL_BYTES) };
        let mut spans = [Vec::new(), Vec::new()];
        for round in 0..ROUNDS {
            for (store, spans) in [&matinee, &garage].into_iter().zip(&mut spans) {
                let paths = store.presign(&format!("{request}-{round}- {count}")).await;
                let (span, received) = store.send(&paths, body, at_once).await;
                assert_eq!(received, if body.is_empty() { count * size } else { 0 });
                spans.push(span);
            }
        }
        let [own, other] =
            spans.map(|spans| (count * size) as f64 / 1e6 / median(spans).unwrap().as_secs_f64());
        println!("| {label} | {own:.1} MB/s | {other:.1} MB/s | {:.2} |", own / other);
    }
}

/// In memory, since only the number of keys matters.
pub async fn listing(keys: usize) {
    let (_cluster, store) = start_matinee(Shell::in_memory()).await;
    for (prefix, count, all) in [("a", keys / 10, keys / 10), ("b", keys - keys / 10, keys)] {
        store.send(&store.presign(&format!("put_object {prefix} {count}")).await, b"x", 64).await;
        let mut spans = Vec::new();
        for path in store.presign("list_objects_v2 a 41").await {
            let (span, received) = store.send(&[path], &[], 1).await;
            assert!(received > 100_000);
            spans.push(span);
        }
        println!("a page of 1,000 of {all} keys: {}", crate::spread(spans));
    }
}

/// By `aws` with its defaults, which must be on the `PATH`.
pub async fn large(gibibytes: u64) {
    let mut cluster = Plan::new(2, "", "--link unlimited").disks(1).start().await;
    let url = cluster.serve_s3().await.remove(0);
    let script = format!(
        "truncate -s {gibibytes}G large; aws --endpoint-url {url} s3 mb s3://bench; aws --endpoint-url {url} s3 cp --quiet large s3://bench"
    );
    let began = Instant::now();
    assert!(cluster.shell.command(&["sh", "-ec", &script]).status().unwrap().success());
    assert_eq!(cluster.client().info("bench/large").await.unwrap().size_bytes, gibibytes << 30);
    println!("{gibibytes} GiB in {:.0?}", began.elapsed());
    for name in ["n1", "n2", "c1"] {
        println!("{name}: at most {} MiB", memory(cluster.pid(name), "VmHWM") >> 20);
    }
}

async fn start_matinee(shell: Shell) -> (Cluster, Store) {
    let mut cluster = Plan::new(1, "--bandwidth unlimited", "--copies 1").disks(1).launch(shell).await;
    let url = cluster.serve_s3().await.remove(0);
    cluster.put("bench/first", 1, crate::MBIT, "n1").await;
    let shell = cluster.shell.clone();
    (cluster, Store { shell, url })
}

async fn start_garage(beside: &Cluster) -> (Process, Store) {
    let (mut shell, ip) = (Shell::default(), beside.address("n1").ip());
    let (url, key, secret) = (format!("http://{ip}:3900"), format!("GK{}", "0".repeat(24)), "1".repeat(64));
    let settings = format!(
        "metadata_dir = 'meta'\ndata_dir = 'data'\nreplication_factor = 1\nmetadata_fsync = true\ndata_fsync = true\n\
         compression_level = 'none'\nrpc_bind_addr = '{ip}:3901'\nrpc_public_addr = '{ip}:3901'\nrpc_secret = '{secret}'\n\
         [s3_api]\ns3_region = 'us-east-1'\napi_bind_addr = '{ip}:3900'\n"
    );
    shell.write("garage.toml", settings);
    let variables = [
        ("GARAGE_CONFIG_FILE", "garage.toml"),
        ("RUST_LOG", "warn"),
        ("AWS_ACCESS_KEY_ID", &key),
        ("AWS_SECRET_ACCESS_KEY", &secret),
        ("S3_URLS", &url),
        ("MATINEE_SERVER", ""),
    ];
    shell.variables = variables.map(|(name, value)| (name.into(), value.into())).into();

    let process = shell.start("garage", &["garage".into(), "server".into()]);
    until("Garage is up", async || {
        shell.run_program(&["garage", "status"]).await.status.filter(|&status| status == 0)
    })
    .await;
    let set_up = format!(
        "garage layout assign -z here -c 100G $(garage node id -q | cut -c1-16); garage layout apply --version 1
         garage key import --yes {key} {secret}; garage bucket create bench; garage bucket allow --read --write bench --key {key}"
    );
    shell.script(&set_up).await;
    (process, Store { shell, url })
}

impl Store {
    async fn presign(&self, request: &str) -> Vec<String> {
        let root = repository().display();
        let line = format!(
            "{root}/target/python/bin/python -B {root}/cluster-tests/tests/s3/presign.py '{request}'"
        );
        self.shell.script(&line).await.lines().map(String::from).collect()
    }

    /// A `PUT` if there is a body. Returns how long they all took, and the bytes of the answers.
    async fn send(&self, paths: &[String], body: &[u8], at_once: usize) -> (Duration, usize) {
        let share = async |paths: &[String], mut body: Vec<u8>| {
            let (mut connection, mut received) = (Server::plain(&self.url).connect().await, 0);
            for path in paths {
                // Garage stores equal blocks once.
                body.chunks_exact_mut(SMALL_BYTES / 2).for_each(|block| rand::fill(&mut block[..8]));
                received +=
                    connection.request(if body.is_empty() { "GET" } else { "PUT" }, path, &body).await;
            }
            received
        };
        let shares: Vec<_> =
            paths.chunks(paths.len().div_ceil(at_once)).map(|paths| share(paths, body.to_vec())).collect();
        let began = Instant::now();
        let received = join_all(shares).await.into_iter().sum();
        (began.elapsed(), received)
    }
}
