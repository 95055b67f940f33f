//! The measured figures of the docs: `cargo bench -p cluster-tests -- NAME`.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed benchmark")]

mod admission;
mod client;
mod disks;
mod faults;
mod films;
mod large;
mod leader;
mod library;
mod lines;
mod mirror;
mod plan;
mod rebuild;
mod s3;
mod scale;
mod soak;
mod speed;
mod stand_in;
mod viewers;

use std::time::Duration;

const MBIT: u64 = 1_000_000;

#[tokio::main]
async fn main() {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    cluster_tests::allow_many_files();
    let number = |index: usize, usual: u64| words.get(index).map_or(usual, |word| word.parse().unwrap());
    match words.first().map_or("", String::as_str) {
        "admission" => admission::measure().await,
        "large" => large::measure(number(1, 5)).await,
        "slow-disks" => disks::slow().await,
        "lost-disk" => disks::lost(words.get(1).map_or("", String::as_str)).await,
        "rebuild" => rebuild::on_a_node().await,
        "mend" => rebuild::across_lines().await,
        "soak" => soak::measure(Duration::from_secs(60 * number(1, 60))).await,
        "plan" => plan::measure(number(1, 20)).await,
        "failover" => faults::failover().await,
        "calm" => faults::calm(Duration::from_secs(number(1, 300))).await,
        "chaos" => faults::chaos(number(1, 1), number(2, 2000) as usize).await,
        "speed" => speed::measure(&words[1..]).await,
        "viewers" => viewers::measure(number(1, 20_000) as usize, Duration::from_secs(number(2, 60))).await,
        "titles" => scale::titles(number(1, 100_000) as usize).await,
        "leader" => {
            leader::admissions(number(1, 100_000), words.get(2).map_or("demand", String::as_str)).await
        }
        "burst" => leader::burst(number(1, 100_000)).await,
        "edges" => leader::resting_edges(number(1, 500) as u32).await,
        "mirror" => mirror::measure(number(1, 100_000) as usize).await,
        "lines" => lines::measure(&words[1..]).await,
        "library" => library::measure(number(1, 100_000) as usize).await,
        "timeline" => films::put().await,
        "scenes" => films::scenes().await,
        "scan" => films::scan(number(1, 500) as usize).await,
        "s3" => s3::measure().await,
        "s3-listing" => s3::listing(number(1, 50_000) as usize).await,
        "s3-large" => s3::large(number(1, 5)).await,
        "idle" => scale::idle().await,
        _ => println!("name a benchmark; docs/reference/figures.md lists them"),
    }
}

fn spread(mut spans: Vec<Duration>) -> String {
    spans.sort();
    format!("median {:.1?}, worst {:.1?} of {}", spans[spans.len() / 2], spans[spans.len() - 1], spans.len())
}

/// The upper of the middle two, where the count is even.
fn median<T: Ord>(mut values: Vec<T>) -> Option<T> {
    values.sort();
    let middle = values.len() / 2;
    values.into_iter().nth(middle)
}
