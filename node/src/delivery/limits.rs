//! Holding this node to what the rules of its line allow from one moment to the next, and keeping it awake while the
//! line is in use.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::Rate;
use matinee_model::site::Stage;
use tokio::time::timeout;

use super::Delivery;
use super::serving::Holds;
use crate::cluster::Rest;
use crate::lines::Lines;

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// `own_uplink` is the one that the node was started with. Never returns.
pub async fn keep_to_rules(delivery: Arc<Delivery>, own_uplink: Rate) {
    let Delivery { site, home, throttle, reporter, .. } = &*delivery;
    let mut rules = site.pins();
    loop {
        if site.usage().is_some() {
            site.set_owed(home.owed_bytes());
        }
        let limits = site.limits();
        throttle.set_uplink(limits.uplink.min(own_uplink));

        // Those who are being fed from here go on, but the leader is to send no more.
        let offered = if limits.stage == Stage::NoNewViewers { Rate::ZERO } else { limits.uplink };
        reporter.set_limits(limits.downlink, offered, limits.may_fill);
        timeout(LOOK_EVERY, rules.changed()).await.ok();
    }
}

/// Never returns.
pub async fn keep_awake(delivery: Arc<Delivery>, lines: Arc<Lines>, holds: Arc<Holds>, rest: Arc<Rest>) {
    loop {
        if lines.is_busy() || !holds.is_empty() || delivery.throttle.is_sending() {
            rest.wake();
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
