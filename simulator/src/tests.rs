//! A few short runs. The command plays many more.

use std::time::Duration;

use crate::{Counts, run};

const LENGTH: Duration = Duration::from_secs(90);

#[test]
fn seeds_of_each_policy_and_with_edges_keep_every_invariant() {
    let mut counts = Counts::default();
    for seed in [0, 1, 2, 3, 12, 14] {
        let outcome = run(seed, LENGTH, false);
        assert_eq!(outcome.violation, None, "replay it with `--seed {seed} --length {}`", LENGTH.as_secs());
        counts.add(&outcome.counts);
    }
    assert!(counts.all_faults() > 50 && counts.owed_s > 200.0, "the runs showed little: {counts:?}");
    for act in ["pinned titles resumed", "viewers of what a cut-off site holds", "viewers refused by a quota"]
    {
        assert!(counts.acts.contains_key(act), "the runs had no {act}");
    }
}

#[test]
fn a_seed_replays_its_run_with_or_without_a_trace() {
    let [first, again, untraced] = [true, true, false].map(|is_traced| run(1, LENGTH / 3, is_traced));
    assert!(first.trace.len() > 50 && first == again);
    assert_eq!(first.counts, untraced.counts);
}
