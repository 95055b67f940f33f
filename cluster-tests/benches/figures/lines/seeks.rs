//! The round trips that a viewer waits for the first byte, at the start and at each later seek.

use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;

use super::rows::Row;
use super::stage::Stage;
use crate::median;

pub const HEADING: &str = "Round trips to the first byte at a start: Matinee, nginx | At a seek";
const SEEKS: usize = 5;
/// Further than a home reads ahead between two seeks.
const STEP_BYTES: usize = 9_000_000;
const RANGE_BYTES: usize = 1000;
const BETWEEN_SEEKS: Duration = Duration::from_millis(300);

pub async fn compare(row: &Row) -> Vec<String> {
    let [matinee, nginx] = Stage::set_both(row, row.link_bps(), 1, (SEEKS + 1) * STEP_BYTES).await;
    let (ours, theirs) = tokio::join!(start_and_seek(&matinee), start_and_seek(&nginx));

    let trips = |wait: Duration| wait.div_duration_f64(row.line.round_trip);
    ours.into_iter()
        .zip(theirs)
        .map(|(ours, theirs)| format!("{:.1}, {:.1}", trips(ours), trips(theirs)))
        .collect()
}

/// The wait at the start, and the median wait at a seek.
async fn start_and_seek(stage: &Stage) -> [Duration; 2] {
    let start = first_byte(stage, 0).await;
    let mut seeks = Vec::new();
    for step in 1..=SEEKS {
        tokio::time::sleep(BETWEEN_SEEKS).await;
        seeks.push(first_byte(stage, step * STEP_BYTES).await);
    }
    [start, median(seeks).unwrap()]
}

async fn first_byte(stage: &Stage, offset: usize) -> Duration {
    let (asked, mut bytes) = (Instant::now(), [0; RANGE_BYTES]);
    let mut body = stage.front.get(0, Some((offset, offset + RANGE_BYTES - 1))).await.unwrap();
    bytes[0] = body.read_u8().await.unwrap();
    let wait = asked.elapsed();

    body.read_exact(&mut bytes[1..]).await.unwrap();
    assert!(stage.titles[0][offset..].starts_with(&bytes), "wrong bytes at {offset}");
    wait
}
