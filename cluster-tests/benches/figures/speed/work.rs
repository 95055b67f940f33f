//! What the client does in one turn. Each kind returns the bytes that it has moved.

use std::cell::Cell;
use std::time::{Duration, Instant};

use cluster_tests::Cluster;
use futures::future::join_all;

use super::stage::{TITLE_BYTES, TITLES};
use crate::client::Server;

const RANGE_BYTES: usize = 64 * 1024;
const TURN: Duration = Duration::from_millis(1200);

#[derive(Clone, Copy)]
pub enum Work {
    /// Four connections read so many titles, whole and in turn.
    Whole(usize),
    /// Each reads its own quarter of one title, again and again, so that a home has nothing to share among them.
    Quarters,
    /// 64 connections read small ranges of one title.
    Ranges,
}

pub async fn load(server: &Server, work: Work) -> usize {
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

pub async fn play(cluster: &Cluster) -> usize {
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
pub async fn first_byte(name: &str, server: &Server) {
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
