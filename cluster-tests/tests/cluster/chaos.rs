//! A short run of the fault harness. The long one is a benchmark.

use std::time::Duration;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_invariants_hold_through_fifty_faults() {
    let Some(history) = cluster_tests::chaos::run(3, 50, Duration::from_secs(20)).await else { return };
    println!("{history}");
    assert!(history.acknowledged_puts() > 0 && history.whole_viewings() > 0, "{history}");
}
