use std::time::Duration;

use matinee_model::stripe::{Layout, ParityUse};
use matinee_model::{Rate, Share};

use super::streams::Streams;
use super::{Node, Service};

/// Eight disks that carry ten streams each. A low rate makes short titles, which are quick to deal.
fn node(layout: Layout, load: f64) -> Node {
    let (rate, disk_rate, buffer) = (Rate(16_000), Rate(160_000), Duration::from_secs(60));
    Node { disks: 8, layout, rate, disk_rate, buffer, reads: 6000, ..Node::USUAL }.at_load(load)
}

fn service(node: Node) -> Option<Service> {
    node.forecast(1).unwrap().service
}

#[test]
fn a_lone_viewer_waits_for_one_read_and_holds_its_buffer() {
    let node = Node { viewers: 1, reads: 500, ..node(Layout::Mirror, 0.0) };
    let read = node.disk_rate.time_for(node.block().0).as_secs_f64();
    assert!((service(node).unwrap().buffer_needed - read).abs() < 1e-4);

    let node = Node { rate: Rate::mbit(1), disk_rate: Rate::mbit(100), layout: Layout::Segment, ..node };
    let buffered = service(Node { buffer: Duration::from_secs(600), ..node }).unwrap().buffered;
    assert!(buffered.0.abs_diff(75_000_000) <= 2 * node.block().0, "{buffered}");
}

#[test]
fn a_seed_repeats_a_run() {
    let node = Node { reads: 0, ..node(Layout::Auto, 0.5) };
    assert_eq!(node.forecast(1), node.forecast(1));
    assert_ne!(node.forecast(1), node.forecast(2));
}

#[test]
fn blocks_are_lost_only_when_more_disks_fail_than_a_layout_survives() {
    for layout in Layout::ALL {
        for failed in [1, 2] {
            let forecast = Node { failed, reads: 0, ..node(layout, 0.4) }.forecast(1).unwrap();
            assert_eq!(forecast.unreadable_share > 0.0, failed > forecast.tolerance, "{layout}, {failed}");
        }
    }
}

#[test]
fn a_slow_disk_is_read_round_in_time_but_not_by_birks_rule() {
    let slow = |layout| Node { slow: Some(Share(0.25)), ..node(layout, 0.7) };
    for layout in [Layout::Parity, Layout::Mirror] {
        assert_eq!(service(slow(layout)).unwrap().late_share, 0.0, "{layout}");
    }
    let node = Node { reads: 30_000, ..slow(Layout::Parity) };
    let birk = Streams { parity_use: ParityUse::Selective, ..node.streams().unwrap() };
    assert_eq!(node.forecast_for(&birk, 1).unwrap().service, None);
}

#[test]
fn more_load_than_the_working_disks_can_carry_never_keeps_up() {
    assert_eq!(service(Node { failed: 1, reads: 0, ..node(Layout::Parity, 0.89) }), None);
}
