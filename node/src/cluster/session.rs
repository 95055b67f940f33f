//! Finding the leader, staying in touch with it, and handing its orders up.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use matinee_model::MemberName;
use matinee_proto::internal::control_client::ControlClient;
use matinee_proto::internal::{self, order, report};
use matinee_proto::peer::{self, Health};
use matinee_proto::{Failure, frame};
use matinee_store::Store;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::transport::Channel;

use super::{LeaderClient, Reporter, Site};
use crate::counters::METRICS;
use crate::lines::Peers;

/// A leader that says nothing for this long is lost. It speaks four times a second, unless this node is resting.
const SILENCE: Duration = Duration::from_millis(1500);
/// A leader may take a while over a large inventory.
const INVENTORY_PATIENCE: Duration = Duration::from_secs(10);
const KNOCK_EVERY: Duration = Duration::from_millis(100);
/// Once there has been time for an election, knocking slows down to this.
const SLOWEST_KNOCK: Duration = Duration::from_millis(800);
/// And to this on an edge that is resting, until something needs the leader.
const RESTING_KNOCK: Duration = Duration::from_secs(10);
const STRANGER_PAUSE: Duration = Duration::from_secs(3);
const COMPLAIN_EVERY: Duration = Duration::from_secs(10);
/// How long another process may go on holding this node's name. One that has died is missed sooner.
const RIVAL_PATIENCE: Duration = Duration::from_secs(10);
const RIVAL_TRIPS: u32 = 12;
const MAX_QUEUED_REPORTS: usize = 1 << 18;

/// The part of the node that does what the leader says.
pub trait Follower: Send + Sync {
    /// Takes each order that is not about the session itself, in the order in which they were given. It must not
    /// wait. An error ends the session.
    fn obey(&self, order: order::Kind) -> Result<(), Failure>;

    /// The inventory is on its way, and no order has been heard.
    fn session_began(&self);

    /// Runs for as long as a session does, and ends the session if it returns.
    fn send_pulses(&self) -> impl Future<Output = ()> + Send;

    fn session_ended(&self);
}

/// This node, as it joins the cluster.
pub struct Member {
    pub name: MemberName,
    /// Where other nodes reach it.
    pub advertise: String,
    /// Where clients reach it.
    pub url: Option<String>,
    pub is_edge: bool,
    pub coordinators: Vec<String>,
    pub leader: Arc<LeaderClient>,
    pub reporter: Arc<Reporter>,
    pub peers: Arc<Peers>,
    pub site: Arc<Site>,
    pub store: Arc<Store>,
}

struct Session {
    client: ControlClient<Channel>,
    health: Health,
    welcome: internal::Welcome,
    reports: mpsc::Sender<internal::Report>,
    orders: Streaming<internal::Order>,
}

impl Member {
    /// Keeps up a session with whichever coordinator leads. Returns only if the cluster will not have this node.
    pub async fn attend(self, follower: impl Follower) -> Failure {
        let instance = rand::random();
        loop {
            let addresses = self.leader.gather_coordinators(&self.coordinators);
            let mut doors: FuturesUnordered<_> =
                addresses.iter().map(|address| self.keep_knocking(address, instance)).collect();
            let session = match doors.next().await {
                Some(Ok(session)) => session,
                Some(Err(fatal)) => return fatal,
                None => return Failure::Invalid("a node needs at least one --coordinator".into()),
            };
            drop(doors);

            if let Err(cause) = self.store.join(session.welcome.cluster.clone()).await {
                return Failure::Internal(cause.to_string());
            }
            let cause = self.run(session, &follower).await;
            tracing::warn!(%cause, "lost the leader");

            METRICS.leader_losses.inc();
            self.reporter.detach();
            follower.session_ended();
            // An edge's connections have no pings that would find them dead, as they are if its address has changed.
            if self.is_edge {
                self.peers.coordinators.forget_all();
            }
            if self.leader.is_in_touch() {
                self.leader.lose_contact();
            } else {
                sleep(KNOCK_EVERY).await;
            }
        }
    }

    async fn keep_knocking(&self, address: &str, instance: u64) -> Result<Session, Failure> {
        let mut complain_at = Instant::now() + COMPLAIN_EVERY;
        let (mut turned_away, mut pause) = (None, KNOCK_EVERY);
        loop {
            let (health, stirred) = (self.peers.coordinators.health(address), self.leader.rest.stirred());
            let silent = || Failure::Unavailable("it does not answer".into());
            let answer = health.patiently(INVENTORY_PATIENCE, self.knock(address, instance)).await;
            if answer.is_none() && self.is_edge {
                self.peers.coordinators.forget(address);
            }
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
            let slowest = if self.leader.rest.is_resting() { RESTING_KNOCK } else { SLOWEST_KNOCK };
            sleep(pause.min(SLOWEST_KNOCK)).await;
            timeout(pause.min(slowest).saturating_sub(SLOWEST_KNOCK), stirred).await.ok();
            if self.leader.is_cut_off() {
                pause = slowest.min(2 * pause);
            }
        }
    }

    async fn knock(&self, address: &str, instance: u64) -> Result<Session, Failure> {
        let join = internal::Join {
            node: self.name.to_string(),
            address: self.advertise.clone(),
            instance,
            cluster: self.store.cluster(),
            format: frame::FORMAT,
            url: self.url.clone().unwrap_or_default(),
            is_edge: self.is_edge,
            stands_alone: true,
            release: matinee_proto::RELEASE.into(),
            zone: self.site.own_zone.iana_name().unwrap_or_default().into(),
        };
        let (reports, queue) = mpsc::channel(MAX_QUEUED_REPORTS);
        reports.try_send(internal::Report { kind: Some(report::Kind::Join(join)) }).ok();

        let mut client = ControlClient::new(self.peers.coordinators.to(address)?)
            .max_decoding_message_size(peer::MAX_MESSAGE);
        let mut orders = client.attend(ReceiverStream::new(queue)).await?.into_inner();
        match orders.message().await?.and_then(|order| order.kind) {
            // A leader enrolls a node only on its inventory, so one that leaves now has changed nothing.
            Some(order::Kind::Welcome(welcome)) if self.is_edge && !welcome.is_edge => {
                Err(Failure::Conflict(format!(
                    "--edge needs every coordinator to be upgraded, and the one at {address} runs an earlier release"
                )))
            }
            Some(order::Kind::Welcome(welcome)) => Ok(Session {
                client,
                health: self.peers.coordinators.health(address),
                welcome,
                reports,
                orders,
            }),
            _ => Err(Failure::malformed("the leader's welcome")),
        }
    }

    /// Returns why the session ended.
    async fn run(&self, session: Session, follower: &impl Follower) -> Failure {
        let Session { client, health, welcome, reports, mut orders } = session;
        self.leader.welcomed(&welcome, health.clone());
        welcome.unix_s.into_iter().for_each(|unix_s| self.site.hear_leaders_clock(unix_s));
        let rest = &self.leader.rest;
        rest.wake();
        rest.note_pulse(false);
        self.store.reopen_all();
        self.reporter.attach(reports);
        follower.session_began();

        let listen = async {
            loop {
                let patience = if self.leader.is_in_touch() { SILENCE } else { INVENTORY_PATIENCE };
                let silence = async {
                    rest.word_is_due().await;
                    health.patiently(patience, std::future::pending::<()>()).await
                };
                let order = tokio::select! {
                    biased;
                    order = orders.message() => order?,
                    _ = silence => Err(Failure::Unavailable("it fell silent".into()))?,
                };
                rest.note_order();
                match order.ok_or_else(|| Failure::Unavailable("it ended the session".into()))?.kind {
                    None | Some(order::Kind::Welcome(_)) => {}
                    Some(order::Kind::CaughtUp(_)) => {
                        tracing::info!("in touch with the leader");
                        self.leader.make_contact(client.clone());
                    }
                    Some(order::Kind::Roster(roster)) => self.leader.set_roster(roster),
                    Some(order::Kind::Verdict(verdict)) => self.reporter.answer(verdict)?,
                    Some(order) => follower.obey(order)?,
                }
            }
        };
        tokio::select! {
            Err::<std::convert::Infallible, _>(cause) = listen => cause,
            () = follower.send_pulses() => Failure::Unavailable("it takes no more reports".into()),
        }
    }
}
