//! Finding the leader, staying in touch with it, and following its orders.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use matinee_model::{Rate, Version};
use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::internal::{self, order, report};
use matinee_proto::peer::{self, Health};
use matinee_proto::{Failure, Record, Wire, frame};
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, sleep};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::transport::Channel;

use super::Contact;
use crate::metrics::METRICS;
use crate::{Node, copy};

const PULSE: Duration = Duration::from_millis(250);
/// A leader that says nothing for this long is lost. It speaks four times a second.
const SILENCE: Duration = Duration::from_millis(1500);
/// A leader may take a while over a large inventory.
const INVENTORY_PATIENCE: Duration = Duration::from_secs(10);
const KNOCK_EVERY: Duration = Duration::from_millis(100);
/// Once there has been time for an election, knocking slows down to this.
const SLOWEST_KNOCK: Duration = Duration::from_millis(800);
const STRANGER_PAUSE: Duration = Duration::from_secs(3);
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);
/// How long another process may go on holding this node's name. One that has died is missed sooner.
const RIVAL_PATIENCE: Duration = Duration::from_secs(10);
const RIVAL_TRIPS: u32 = 12;
const MAX_QUEUED_REPORTS: usize = 1 << 18;
/// The pulses over which the rate of sending is averaged.
const SENDING_WINDOW: usize = 4;

struct Session {
    client: ControlClient<Channel>,
    health: Health,
    welcome: internal::Welcome,
    reports: mpsc::Sender<internal::Report>,
    orders: Streaming<internal::Order>,
}

/// Keeps up a session with whichever coordinator leads. Returns only if the cluster will not have this node.
pub async fn attend(node: &Arc<Node>) -> Failure {
    let instance = rand::random();
    loop {
        let mut addresses = node.config.coordinators.clone();
        addresses.extend(node.leader.roster.lock().coordinators.iter().cloned());
        addresses.sort();
        addresses.dedup();
        let healths = addresses.iter().map(|address| node.peers.channels.health(address));
        *node.leader.coordinators.lock() = healths.collect();
        let mut doors: FuturesUnordered<_> =
            addresses.iter().map(|address| keep_knocking(node, address, instance)).collect();
        let session = match doors.next().await {
            Some(Ok(session)) => session,
            Some(Err(fatal)) => return fatal,
            None => return Failure::Invalid("a node needs at least one --coordinator".into()),
        };
        drop(doors);

        if let Err(cause) = node.store.join(session.welcome.cluster.clone()).await {
            return Failure::Internal(cause.to_string());
        }
        let cause = session.run(node).await;
        tracing::warn!(%cause, "lost the leader");

        METRICS.leader_losses.inc();
        node.reporter.detach();
        node.throttle.end_loans();
        if node.leader.is_in_touch() {
            node.leader.contact.send_replace(Contact::Lost { since: Instant::now() });
        } else {
            sleep(KNOCK_EVERY).await;
        }
    }
}

async fn keep_knocking(node: &Node, address: &str, instance: u64) -> Result<Session, Failure> {
    let mut complain_at = Instant::now() + COMPLAIN_EVERY;
    let (mut turned_away, mut pause) = (None, KNOCK_EVERY);
    let health = node.peers.channels.health(address);
    loop {
        let silent = || Failure::Unavailable("it does not answer".into());
        let answer = health.patiently(INVENTORY_PATIENCE, knock(node, address, instance)).await;
        match answer.unwrap_or_else(|| Err(silent())) {
            Ok(session) => return Ok(session),
            Err(cause @ Failure::Conflict(_))
                if turned_away.get_or_insert_with(Instant::now).elapsed()
                    > health.round_trip().allow(RIVAL_PATIENCE, RIVAL_TRIPS) =>
            {
                return Err(cause);
            }
            Err(cause) if cause.to_string().contains("certificate") => {
                tracing::error!(address, %cause, "this coordinator does not have this node's secret");
                sleep(STRANGER_PAUSE).await;
            }
            Err(cause) if Instant::now() > complain_at => {
                complain_at += COMPLAIN_EVERY;
                tracing::warn!(address, %cause, "still looking for the leader");
            }
            Err(_) => {}
        }
        sleep(pause).await;
        if Instant::now() > node.leader.deadline() {
            pause = SLOWEST_KNOCK.min(2 * pause);
        }
    }
}

async fn knock(node: &Node, address: &str, instance: u64) -> Result<Session, Failure> {
    let join = internal::Join {
        node: node.config.name.to_string(),
        address: node.config.advertise.clone(),
        instance,
        cluster: node.store.cluster(),
        format: frame::FORMAT,
        url: node.config.url.clone().unwrap_or_default(),
    };
    let (reports, queue) = mpsc::channel(MAX_QUEUED_REPORTS);
    reports.try_send(internal::Report { kind: Some(report::Kind::Join(join)) }).ok();

    let mut client =
        ControlClient::new(node.peers.channels.to(address)?).max_decoding_message_size(peer::MAX_MESSAGE);
    let mut orders = client.attend(ReceiverStream::new(queue)).await?.into_inner();
    match orders.message().await?.and_then(|order| order.kind) {
        Some(order::Kind::Welcome(welcome)) => {
            Ok(Session { client, health: node.peers.channels.health(address), welcome, reports, orders })
        }
        _ => Err(Failure::malformed("the leader's welcome")),
    }
}

impl Session {
    /// Returns why it ended.
    async fn run(self, node: &Arc<Node>) -> Failure {
        let Self { client, health, welcome, reports, mut orders } = self;
        *node.peers.to_leader.lock() = health.clone();
        node.leader.admits_by_name.store(welcome.admits_by_name, Ordering::Relaxed);
        node.store.reopen_all();
        node.reporter.attach(reports);

        let listen = async {
            loop {
                let patience = if node.leader.is_in_touch() { SILENCE } else { INVENTORY_PATIENCE };
                let order = health
                    .patiently(patience, orders.message())
                    .await
                    .ok_or_else(|| Failure::Unavailable("it fell silent".into()))??;
                let order = order.ok_or_else(|| Failure::Unavailable("it ended the session".into()))?;
                order.kind.map_or(Ok(()), |order| obey(node, &client, order))?;
            }
        };
        tokio::select! {
            Err::<std::convert::Infallible, _>(cause) = listen => cause,
            () = send_pulses(node) => Failure::Unavailable("it takes no more reports".into()),
        }
    }
}

async fn send_pulses(node: &Node) {
    let mut pulses = tokio::time::interval(PULSE);
    pulses.set_missed_tick_behavior(MissedTickBehavior::Delay);
    node.throttle.end_period();
    let mut sent = VecDeque::from([0; SENDING_WINDOW]);
    loop {
        tokio::select! {
            _ = pulses.tick() => {
                sent.pop_front();
                sent.push_back(node.throttle.end_period());
            }
            () = node.throttle.hungry.notified() => {}
        }
        let sending = Rate::of(sent.iter().sum(), PULSE * SENDING_WINDOW as u32);
        if !node.reporter.pulse(internal::Pulse {
            appetites: node.throttle.appetites(),
            sending_bps: sending.0,
            calls: node.neighbours.last_calls(),
        }) {
            return;
        }
    }
}

/// Whatever takes time is done on the side, so that no order waits for another.
fn obey(node: &Arc<Node>, client: &ControlClient<Channel>, order: order::Kind) -> Result<(), Failure> {
    match order {
        order::Kind::Welcome(_) => {}
        order::Kind::CaughtUp(_) => {
            tracing::info!("in touch with the leader");
            node.leader.contact.send_replace(Contact::Made(client.clone()));
        }
        order::Kind::Roster(roster) => {
            node.peers.learn(roster.addresses.clone());
            *node.leader.roster.lock() = roster;
            node.neighbours.roster_changed.notify_one();
        }
        order::Kind::Loans(loans) => node.throttle.set_loans(loans, node.leader.round_trip()),
        order::Kind::Verdict(verdict) => node.reporter.answer(verdict)?,
        order::Kind::Copy(order) => {
            let (granted, title) = (node.reporter.accept(order.granted)?, Record::required(order.title)?);
            let consequence = format!("the copy of {:?} was given up", title.name.as_str());
            on_the_side(consequence, copy::run(node.clone(), title.into(), granted, order.usable_bytes));
        }
        order::Kind::Mark(title) => {
            let (store, title) = (node.store.clone(), Record::from_wire(title)?);
            tokio::spawn(async move { store.mark(title.into()).await });
        }
        order::Kind::Remove(version) => node.store.remove(Version::from_wire(version)?),
        order::Kind::Close(order) => node.store.set_closed(Version::from_wire(order.version)?, order.closed),
        order::Kind::Move(order) => {
            let granted = node.reporter.accept(order.to)?;
            if let Some(viewing) = node.reporter.owner(order.from) {
                on_the_side("a viewer stays where they are".into(), async move {
                    viewing.move_to(order.from, granted).await
                });
            }
        }
        order::Kind::Scrub(order) => node.store.scrub_all(order),
        order::Kind::Describe(version) => {
            node.store.title_at(Version::from_wire(version)?).inspect(|title| node.reporter.describe(title));
        }
    }
    Ok(())
}

fn on_the_side(consequence: String, work: impl Future<Output = Result<(), Failure>> + Send + 'static) {
    tokio::spawn(async move { work.await.inspect_err(|cause| tracing::warn!(%cause, "{consequence}")) });
}
