//! Finding out whether other nodes can be reached where they say that they can, and how far away they are.
//!
//! A node with a wrong `--advertise`, or behind a firewall, still reaches the leader. So each node calls the few
//! that follow it by name, and the leader trusts a node's replicas only once some other node has got through.
//! It also keeps connections ready to some more, so that no viewer waits for a handshake.

use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use matinee_model::home::WARM_LINES;
use matinee_model::{MemberName, Rate};
use matinee_proto::{internal, v1};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::Node;

const NEIGHBOURS: usize = 3;
const CALL_EVERY: Duration = Duration::from_secs(5);
const MEASURE_EVERY: Duration = Duration::from_secs(1);
/// A node that is nearer than this is connected to when it is needed.
const NEAR: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Neighbours {
    last_calls: Mutex<Vec<internal::pulse::Call>>,
    pub roster_changed: Notify,
}

impl Neighbours {
    pub fn last_calls(&self) -> Vec<internal::pulse::Call> {
        self.last_calls.lock().clone()
    }

    /// Goes by the last call if that was answered, and else makes one.
    pub async fn is_reachable(&self, node: &Node, name: &MemberName) -> bool {
        let has_answered =
            self.last_calls.lock().iter().any(|call| call.node == name.as_str() && call.is_answered);
        has_answered || call(node, name).await.is_answered
    }

    /// Never returns.
    pub async fn keep_calling(&self, node: &Node) {
        loop {
            let names = node.leader.others_in_touch(&node.config.name, WARM_LINES);
            let link = node.leader.last_status().link.and_then(|link| link.capacity_bps);
            let downlink = node.config.store.capacity.downlink;
            node.lines.keep_warm(names.clone(), link.map_or(downlink, |link| Rate(link).min(downlink)));

            let (neighbours, others) = names.split_at(names.len().min(NEIGHBOURS));
            let far = others.iter().filter(|name| node.lines.to(name).round_trip().median() >= Some(NEAR));
            let mut calls = join_all(neighbours.iter().chain(far).map(|name| call(node, name))).await;
            calls.truncate(NEIGHBOURS);
            *self.last_calls.lock() = calls;
            timeout(CALL_EVERY, self.roster_changed.notified()).await.ok();
        }
    }
}

/// Where to send a player, who can follow only one redirect. The roster may list a node that has died or is
/// stopping, so the few that it has as up are greeted side by side, and the first that is running wins.
pub async fn url_of_one_that_is_running(node: &Node) -> Option<String> {
    let ask = |(name, url): (MemberName, String)| async move {
        greet(node, &name).await.filter(|greeting| !greeting.is_stopping).map(|_| url)
    };
    let mut answers: FuturesUnordered<_> =
        node.leader.urls_of_others_up(&node.config.name).into_iter().map(ask).collect();
    while let Some(answer) = answers.next().await {
        if answer.is_some() {
            return answer;
        }
    }
    None
}

async fn call(node: &Node, name: &MemberName) -> internal::pulse::Call {
    internal::pulse::Call { node: name.to_string(), is_answered: greet(node, name).await.is_some() }
}

/// An address such as 127.0.0.1 may lead to another node than the one that gave it, whose answer does not count.
async fn greet(node: &Node, name: &MemberName) -> Option<internal::Greeting> {
    let callee = node.peers.callee(name).ok()?;
    let greeting = callee.answer(callee.client().greet(internal::GreetRequest {})).await.ok()?.into_inner();
    (greeting.node == name.as_str()).then_some(greeting)
}

/// Tells the leader what has been measured of this site's line. Never returns.
pub async fn keep_measuring(node: &Node) {
    loop {
        node.lines.share_connections();
        let round_trip = node.lines.round_trip().unwrap_or_else(|| node.leader.round_trip()).median();
        node.reporter.set_line(v1::Line {
            rtt_ms: round_trip.map(|trip| trip.as_secs_f64().mul_add(1000.0, 0.5) as u32),
            measured_downlink_bps: node.lines.capacity().map(|rate| rate.0),
        });
        sleep(MEASURE_EVERY).await;
    }
}
