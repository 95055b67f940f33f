//! What this node has counted since it started. Any layer counts here, and the metrics page shows it.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    pub admissions: Family<Labels, Counter>,
    pub copies: Family<Labels, Counter>,
    pub stalls: Counter,
    pub failovers: Counter,
    pub delivered_bytes: Counter,
    pub link_bytes: Counter,
    pub fetched_bytes: Counter,
    pub refetched_bytes: Counter,
    pub leader_losses: Counter,
    pub block_waits: Histogram,
}

impl Metrics {
    fn new() -> Self {
        let (admissions, copies, stalls, failovers, delivered_bytes, link_bytes, leader_losses) =
            Default::default();
        let block_waits = Histogram::new(exponential_buckets(0.001, 1.5, 22));
        let metrics = Self {
            admissions,
            copies,
            stalls,
            failovers,
            delivered_bytes,
            link_bytes,
            fetched_bytes: Counter::default(),
            refetched_bytes: Counter::default(),
            leader_losses,
            block_waits,
        };

        // A series that is there from the start has a rate from its first count.
        ["local", "remote", "refused", "failed"]
            .into_iter()
            .for_each(|result| drop(metrics.admissions.get_or_create(&label("result", result))));
        ["complete", "abandoned"]
            .into_iter()
            .for_each(|result| drop(metrics.copies.get_or_create(&label("result", result))));
        metrics
    }

    pub fn count_admission(&self, result: &str) {
        self.admissions.get_or_create(&label("result", result)).inc();
    }

    pub fn count_copy(&self, is_complete: bool) {
        self.copies.get_or_create(&label("result", if is_complete { "complete" } else { "abandoned" })).inc();
    }
}

/// The encoder writes a value as it is, so what would end it is escaped here.
pub fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))]
}
