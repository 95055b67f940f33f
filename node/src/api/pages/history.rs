//! The last hour of admissions and link use, so that the charts are full when the page opens.
//!
//! It is sampled from the leader's status: slowly at all times, and faster while a page asks anyway.
//! A time with no leader has no samples.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use matinee_proto::v1;
use parking_lot::Mutex;
use serde::Serialize;

use crate::api::status::ClusterStatus;

const KEPT_MS: u64 = 3_600_000;
/// However many pages ask.
const LEAST_GAP_MS: u64 = 800;
const UNWATCHED_GAP: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sample {
    time_ms: u64,
    /// These three count the new viewers since the sample before.
    local: u64,
    remote: u64,
    refused: u64,
    reserved_bps: u64,
    used_bps: u64,
}

pub struct History {
    started: Instant,
    started_unix: Duration,
    series: Mutex<Series>,
}

#[derive(Default)]
struct Series {
    samples: VecDeque<Sample>,
    /// Who led at the last sample, and what it had counted since its election.
    counted: Option<(String, v1::Admissions)>,
}

impl History {
    pub fn new() -> Self {
        let started_unix = UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { started: Instant::now(), started_unix, series: Mutex::default() }
    }

    /// Unix time that never steps back.
    pub fn now_ms(&self) -> u64 {
        (self.started_unix + self.started.elapsed()).as_millis() as u64
    }

    /// Never returns.
    pub async fn keep(self: Arc<Self>, status: Arc<ClusterStatus>) {
        loop {
            tokio::time::sleep(UNWATCHED_GAP).await;
            status.get_unless_metered().await.inspect(|status| self.record(status));
        }
    }

    pub fn record(&self, status: &v1::StatusResponse) {
        let mut series = self.series.lock();
        series.record(self.now_ms(), status);
    }

    pub fn after(&self, time_ms: u64) -> Vec<Sample> {
        let samples = &self.series.lock().samples;
        samples.range(samples.partition_point(|sample| sample.time_ms <= time_ms)..).copied().collect()
    }
}

impl Series {
    fn record(&mut self, time_ms: u64, status: &v1::StatusResponse) {
        let Some(leader) = &status.leader else { return };
        if self.samples.back().is_some_and(|last| time_ms < last.time_ms + LEAST_GAP_MS) {
            return;
        }

        let now = status.admissions.unwrap_or_default();
        let before = match self.counted.replace((leader.clone(), now)) {
            Some((same, before)) if same == *leader => before,
            Some(_) => v1::Admissions::default(),
            None => now,
        };
        self.samples.push_back(Sample {
            time_ms,
            local: now.local.saturating_sub(before.local),
            remote: now.remote.saturating_sub(before.remote),
            refused: now.refused.saturating_sub(before.refused),
            reserved_bps: status.link.unwrap_or_default().reserved_bps,
            used_bps: status.link_used_bps,
        });
        self.samples.drain(..self.samples.partition_point(|sample| sample.time_ms + KEPT_MS < time_ms));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(leader: Option<&str>, local: u64) -> v1::StatusResponse {
        let admissions = Some(v1::Admissions { local, ..Default::default() });
        v1::StatusResponse { leader: leader.map(String::from), admissions, ..Default::default() }
    }

    #[test]
    fn each_viewer_is_counted_once_across_an_election() {
        let mut series = Series::default();
        let readings = [(Some("c1"), 50), (Some("c1"), 53), (None, 53), (Some("c2"), 2), (Some("c2"), 6)];
        for (second, (leader, local)) in (0..).zip(readings) {
            series.record(1000 * second, &status(leader, local));
        }
        assert_eq!(series.samples.iter().map(|sample| sample.local).collect::<Vec<_>>(), [0, 3, 2, 4]);
    }

    #[test]
    fn the_history_is_bounded_however_often_it_is_asked() {
        let mut series = Series::default();
        for time_ms in (0..2 * KEPT_MS).step_by(100) {
            series.record(time_ms, &status(Some("c1"), time_ms));
        }
        assert_eq!(series.samples.len() as u64, KEPT_MS / LEAST_GAP_MS + 1);
    }
}
