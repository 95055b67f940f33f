//! Finding out whether other nodes can be reached where they say that they can, and how far away they are.
//!
//! A node with a wrong `--advertise`, or behind a firewall, still reaches the leader. So each node calls the few
//! that follow it by name, and the leader trusts a node's replicas only once some other node has got through.
//! It also keeps connections ready to some more, so that no viewer waits for a handshake. Nobody calls an edge, and an
//! edge calls nobody while it rests.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use matinee_model::home::line::WARM_LINES;
use matinee_model::{MemberName, Rate};
use matinee_proto::{internal, v1};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::{LeaderClient, Reporter};
use crate::lines::{Lines, Peers};

const NEIGHBOURS: usize = 3;
const CALL_EVERY: Duration = Duration::from_secs(5);
const MEASURE_EVERY: Duration = Duration::from_secs(1);
/// A node that is nearer than this is connected to when it is needed.
const NEAR: Duration = Duration::from_millis(5);

pub struct Neighbours {
    leader: Arc<LeaderClient>,
    peers: Arc<Peers>,
    lines: Arc<Lines>,
    downlink: Rate,
    last_calls: Mutex<Vec<internal::pulse::Call>>,
}

impl Neighbours {
    pub fn new(leader: Arc<LeaderClient>, peers: Arc<Peers>, lines: Arc<Lines>, downlink: Rate) -> Self {
        Self { leader, peers, lines, downlink, last_calls: Mutex::default() }
    }

    pub fn last_calls(&self) -> Vec<internal::pulse::Call> {
        self.last_calls.lock().clone()
    }

    /// Goes by the last call if that was answered, and else makes one.
    pub async fn is_reachable(&self, name: &MemberName) -> bool {
        let has_answered =
            self.last_calls.lock().iter().any(|call| call.node == name.as_str() && call.is_answered);
        has_answered || self.greet(name).await.is_some()
    }

    /// Where to send a player, who can follow only one redirect. The roster may list a node that has died or is
    /// stopping, so the few that it has as up are greeted side by side, and the first that is running wins.
    pub async fn url_of_one_that_is_running(&self) -> Option<String> {
        let ask = |(name, url): (MemberName, String)| async move {
            self.greet(&name).await.filter(|greeting| !greeting.is_stopping).map(|_| url)
        };
        let mut answers: FuturesUnordered<_> = self.leader.urls_of_others_up().into_iter().map(ask).collect();
        while let Some(answer) = answers.next().await {
            if answer.is_some() {
                return answer;
            }
        }
        None
    }

    /// Never returns.
    pub async fn keep_calling(self: Arc<Self>) {
        let (rest, mut rosters) = (&self.leader.rest, self.leader.rosters());
        loop {
            while let stirred = rest.stirred()
                && rest.is_resting()
            {
                self.peers.channels.forget_all();
                self.lines.rest();
                stirred.await;
            }
            self.leader.edges().iter().for_each(|edge| self.peers.hang_up(edge));

            let names = self.leader.others_in_touch(WARM_LINES);
            let link = self.leader.link_capacity().map_or(self.downlink, |link| link.min(self.downlink));
            self.lines.keep_warm(names.clone(), link);

            let (neighbours, others) = names.split_at(names.len().min(NEIGHBOURS));
            let far = others.iter().filter(|name| self.lines.to(name).round_trip().median() >= Some(NEAR));
            let mut calls = join_all(neighbours.iter().chain(far).map(|name| self.call(name))).await;
            calls.truncate(NEIGHBOURS);
            *self.last_calls.lock() = calls;
            timeout(CALL_EVERY, rosters.changed()).await.ok();
        }
    }

    async fn call(&self, name: &MemberName) -> internal::pulse::Call {
        internal::pulse::Call { node: name.to_string(), is_answered: self.greet(name).await.is_some() }
    }

    /// An address such as 127.0.0.1 may lead to another node than the one that gave it, whose answer does not count.
    async fn greet(&self, name: &MemberName) -> Option<internal::Greeting> {
        let callee = self.peers.callee(name).ok()?;
        let greeting =
            callee.answer(callee.client().greet(internal::GreetRequest {})).await.ok()?.into_inner();
        (greeting.node == name.as_str()).then_some(greeting)
    }
}

/// Tells the leader what has been measured of this site's line. Never returns.
pub async fn keep_measuring(lines: Arc<Lines>, leader: Arc<LeaderClient>, reporter: Arc<Reporter>) {
    loop {
        lines.share_connections();
        let round_trip = lines.round_trip().unwrap_or_else(|| leader.round_trip()).median();
        let line = v1::Line {
            rtt_ms: round_trip.map(|trip| trip.as_secs_f64().mul_add(1000.0, 0.5) as u32),
            measured_downlink_bps: lines.capacity().map(|rate| rate.0),
            quota_left_bytes: None,
        };
        if !leader.rest.is_resting() {
            reporter.set_line(line);
        }
        sleep(MEASURE_EVERY).await;
    }
}
