use proptest::prelude::*;

use crate::Rate;
use crate::cluster::{Capacity, NodeId};
use crate::engine::Want;
use crate::engine::bench::Bench;
use crate::pacing::Appetite;
use crate::policy::PolicyKind::Static;

fn want(source: usize, home: usize, streams: u32, ceiling: Rate) -> Want {
    Want { source: NodeId(source), home: NodeId(home), appetite: Appetite { streams, ceiling, starved: 0 } }
}

#[test]
fn what_is_not_reserved_is_lent_equally_among_streams() {
    let mut bench = Bench::new(Static, 4, &[(9, 1); 3], &[&[0]]);
    bench.watch(0, 1).unwrap();
    let wants = [want(0, 1, 2, Rate::UNLIMITED), want(1, 2, 1, Rate::UNLIMITED)];
    assert_eq!(bench.engine.lend(bench.now, &wants), [Rate::mbit(8), Rate::mbit(4)]);
}

#[test]
fn what_one_cannot_use_goes_to_the_others() {
    let mut bench = Bench::new(Static, 4, &[(9, 1); 3], &[]);
    bench.engine.set_capacity(
        NodeId(2),
        Capacity { downlink: Rate::mbit(2), ..Capacity::new(Rate::UNLIMITED, Bench::SIZE) },
    );
    let wants =
        [want(0, 1, 1, Rate::mbit(1)), want(0, 2, 1, Rate::UNLIMITED), want(1, 0, 1, Rate::UNLIMITED)];
    assert_eq!(bench.engine.lend(bench.now, &wants), [1, 2, 13].map(Rate::mbit));
}

#[test]
fn starved_bulk_work_keeps_freed_capacity_from_new_viewers() {
    let mut bench = Bench::new(Static, 1, &[(9, 1); 2], &[&[0]]);
    let viewing = bench.watch(0, 1).unwrap();
    let mut starved = want(1, 0, 1, Rate::UNLIMITED);
    starved.appetite.starved = 1;
    assert_eq!(bench.engine.lend(bench.now, &[starved]), [Rate::ZERO]);

    bench.engine.close(bench.now, viewing.id);
    assert!(bench.watch(0, 1).is_err());
    assert_eq!(bench.engine.lend(bench.now, &[starved]), [Bench::RATE]);
}

fn capacity() -> impl Strategy<Value = Rate> {
    prop_oneof![Just(Rate::UNLIMITED), Just(Rate::ZERO), (1..100_000_000_u64).prop_map(Rate)]
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn loans_exceed_no_budget_and_leave_each_want_at_a_full_one(
        link in capacity(),
        lines in prop::array::uniform4((capacity(), capacity())),
        wants in prop::collection::vec((0..4_usize, 0..4_usize, 0..5_u32, capacity()), 0..12),
    ) {
        let mut bench = Bench::new(Static, 0, &[(9, 1); 4], &[]);
        bench.configure(|settings| settings.link = link);
        for (node, (uplink, downlink)) in lines.into_iter().enumerate() {
            bench.engine.set_capacity(NodeId(node), Capacity { uplink, downlink, ..Capacity::new(Rate::UNLIMITED, Bench::SIZE) });
        }
        let wants: Vec<_> = wants.into_iter().map(|(source, home, streams, ceiling)| want(source, home, streams, ceiling)).collect();
        let loans = bench.engine.lend(bench.now, &wants);

        let total = |counts: &dyn Fn(&Want) -> bool| {
            wants.iter().zip(&loans).filter(|(want, _)| counts(want)).fold(0_u64, |sum, (_, loan)| sum.saturating_add(loan.0))
        };
        for want in &wants {
            let budgets = [
                (total(&|_| true), link),
                (total(&|other| other.source == want.source), lines[want.source.0].0),
                (total(&|other| other.home == want.home), lines[want.home.0].1),
            ];
            prop_assert!(budgets.iter().all(|(lent, capacity)| *lent <= capacity.0));
            prop_assert!(budgets.iter().any(|(lent, capacity)| lent.saturating_add(20) >= capacity.0));
        }
    }
}
