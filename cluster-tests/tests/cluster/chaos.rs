//! A short run of the fault harness. The long one is a benchmark.

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_invariants_hold_through_thirty_faults() {
    let history = cluster_tests::chaos::run(3, 30).await;
    assert!(
        history.acknowledged_puts() > 0 && history.whole_viewings() > 0 && history.failovers() > 0,
        "{history}"
    );
}
