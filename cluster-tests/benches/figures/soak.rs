//! Two nodes under churn, one with a disk that hangs throughout. Nothing may grow after the first sixth of the time.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, Shell, disk_use, http, memory, noise, read_all};
use matinee_client::Upload;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use tokio::time::sleep;

use crate::MBIT;

const NAMES: u64 = 40;
const SIZE: usize = 1_000_000;
/// For viewings and connections to end.
const SETTLING: Duration = Duration::from_secs(70);

pub async fn measure(span: Duration) {
    let cluster = Plan::new(2, "--disk-rate 2Gbit", "--copies 1 --policy static")
        .disks(7)
        .launch(Shell::in_memory())
        .await;
    cluster.ready().await;
    for number in 0..NAMES {
        cluster.put(&number.to_string(), SIZE, 20 * MBIT, &holder_of(number)).await;
    }
    cluster.shell.write("n1/disk1/rate", "0bit");

    let mut samples = Vec::new();
    for (seed, part) in [(1, span / 6), (2, span / 6 * 5)] {
        let done =
            futures::future::join_all((0..4).map(|client| churn(&cluster, 10 * seed + client, part))).await;
        sleep(SETTLING).await;
        samples.push(["n1", "n2", "c1"].map(|name| usage(&cluster, name)));
        println!("after {part:?} more, and {} more operations", done.iter().sum::<u64>());
        for (name, [descriptors, memory, disk]) in ["n1", "n2", "c1"].iter().zip(samples[samples.len() - 1]) {
            println!(
                "  {name}: {descriptors} descriptors, {} KiB of memory, {} KiB on disk",
                memory >> 10,
                disk >> 10
            );
        }
    }
    let mut pairs = samples[0].iter().flatten().zip(samples[1].iter().flatten());
    assert!(pairs.all(|(&first, &last)| last <= first + first / 10), "something has grown by over a tenth");
}

fn holder_of(number: u64) -> String {
    format!("n{}", 1 + number % 2)
}

/// Returns how many operations succeeded. Each name is left holding a title.
async fn churn(cluster: &Cluster, seed: u64, span: Duration) -> u64 {
    let (mut random, began, mut done) = (Pcg64::seed_from_u64(seed), Instant::now(), 0);
    let (homes, film) =
        (["n1", "n2"].map(|node| (cluster.url(node), cluster.client_at(node))), noise("film", SIZE));
    while began.elapsed() < span {
        let (number, (url, client)) = (random.random_range(0..NAMES), &homes[random.random_range(0..2)]);
        let name = number.to_string();
        let put = || {
            client.put(Upload::new(&name, SIZE as u64).rate_bps(20 * MBIT).node(holder_of(number)), &film[..])
        };
        let is_done = match random.random_range(0..5) {
            0 => put().await.is_ok(),
            1 => {
                let deleted = client.delete(&name).await;
                while put().await.is_err() {}
                deleted.is_ok()
            }
            2 => read_all(client.play(&name, 0).await).await.is_ok_and(|bytes| bytes == film),
            // A viewer who leaves at once.
            3 => client.play(&name, 0).await.is_ok(),
            _ => {
                let range = format!("bytes={}-", random.random_range(0..SIZE));
                http::try_send("GET", &format!("{url}/v/{name}"), &[("range", &range)], &[])
                    .await
                    .is_ok_and(|reply| reply.status == 206)
            }
        };
        done += u64::from(is_done);
        sleep(Duration::from_millis(400)).await;
    }
    done
}

/// Its descriptors, its memory, and what its files take, with those that are deleted and still open.
fn usage(cluster: &Cluster, name: &str) -> [u64; 3] {
    let pid = cluster.pid(name);
    let open: Vec<_> =
        std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().map(|entry| entry.path()).collect();
    let deleted = open
        .iter()
        .filter(|path| path.read_link().is_ok_and(|target| target.to_string_lossy().ends_with("(deleted)")));
    let held: u64 = deleted.flat_map(|path| path.metadata()).map(|file| file.len()).sum();
    [open.len() as u64, memory(pid, "VmRSS"), held + disk_use(&cluster.shell.path(name))]
}
