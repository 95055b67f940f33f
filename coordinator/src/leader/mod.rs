//! One spell of leading: a plain [`State`] behind a thin asynchronous shell.
//!
//! Loads, grants and demand live only here. A new leader rebuilds them from the nodes' inventories, and
//! grants nothing until those are in.

mod actions;
mod backup;
mod edges;
mod edits;
mod forecasts;
mod mirrors;
mod notices;
mod outlook;
mod pins;
mod queries;
mod reconcile;
mod reports;
mod roster;
mod session;
mod sites;
mod state;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use matinee_model::consensus::fitting;
use matinee_proto::internal::command::Kind;
use matinee_proto::{Failure, Wire, internal};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tokio::time::{Instant, MissedTickBehavior, sleep, sleep_until};

use self::state::{Receipt, State};
use crate::catalog::schema::{self, SCHEMA};
use crate::raft::Group;
use crate::{Coordinator, unix_ms};

/// How often the leader tells the nodes their loans.
const BEAT: Duration = Duration::from_millis(250);
/// A leader that has had no lease for this long lets the nodes go and look for another.
const ABDICATE_AFTER: Duration = Duration::from_millis(1000);
/// The least time between two sharings of the link.
const LENDING_PAUSE: Duration = Duration::from_millis(5);
/// An entry cannot be split on its way to a follower, so it is well under the size of a batch.
const ENTRY_BYTES: usize = 32 * 1024;
/// The state is locked while an entry's outcomes are taken in.
const COMMANDS_PER_ENTRY: usize = 256;

pub struct Leader {
    state: Mutex<State>,
    commands_waiting: Notify,
    loans_stale: Notify,
    /// Wakes whoever waits for the nodes to report something.
    progress: Notify,
}

/// Leads whenever this coordinator is elected. Never returns.
pub async fn lead_when_elected(coordinator: &Coordinator) {
    loop {
        let term = coordinator.group.elected().await;
        let office = tokio::select! {
            office = Leader::take_office(coordinator, term) => office,
            () = until_out_of_office(&coordinator.group, term) => {
                Err(Failure::Unavailable("no majority answers".into()))
            }
        };
        match office {
            Ok(leader) => {
                coordinator.leader.send_replace(Some(leader.clone()));
                tokio::select! {
                    () = until_out_of_office(&coordinator.group, term) => {}
                    () = leader.write_commands(coordinator) => {}
                    () = leader.keep_house() => {}
                }
                tracing::warn!(term, "no longer leading");
                coordinator.leader.send_replace(None);
                leader.update(State::resign);
            }
            Err(cause) => {
                tracing::debug!(term, %cause, "cannot lead yet");
                sleep(BEAT).await;
            }
        }
    }
}

/// Returns when another has been elected, or a majority has been out of reach for too long.
async fn until_out_of_office(group: &Group, term: u64) {
    let began = Instant::now();
    let lapsed = async {
        loop {
            let lease = group.lease(term).map_or(began, |until| until.max(began));
            let deadline = lease + group.farthest_voter().patience(ABDICATE_AFTER);
            if Instant::now() >= deadline {
                return;
            }
            sleep_until(deadline).await;
        }
    };
    tokio::select! {
        () = group.deposed(term) => {}
        () = lapsed => {}
    }
}

/// A new cluster has no earlier release to go back to, so it takes the newest schema if its coordinators can.
async fn found_cluster(group: &Group, begin: Kind) -> Result<(), Failure> {
    let commands = match group.check_all_upgraded("--ahead") {
        Ok(()) => vec![begin, Kind::RaiseSchema(SCHEMA)],
        Err(cause) => {
            let plain = schema::without_additions(begin.clone());
            if plain.as_ref() != Some(&begin) {
                tracing::warn!(%cause, "the cluster starts with the default");
            }
            plain.into_iter().collect()
        }
    };
    group
        .write(commands.into_iter().map(|kind| internal::Command { kind: Some(kind) }).collect())
        .await
        .map(drop)
}

impl Leader {
    async fn take_office(coordinator: &Coordinator, term: u64) -> Result<Arc<Self>, Failure> {
        let Coordinator { config, group, events, .. } = coordinator;
        group.leased(term).await;

        group.apply_whole_log().await?;

        // A new cluster's catalog is empty until this is applied. In any other it only starts an epoch, so it
        // is enough that it comes before this leader's other commands, and the nodes need not wait for it.
        let head = internal::CatalogHead {
            cluster: config.credentials.founding_id().to_vec().into(),
            epoch: unix_ms(),
            settings: Some(config.settings.to_wire()),
            ..Default::default()
        };
        let begin = Kind::Begin(head);
        let is_new_cluster = group.catalog().cluster.is_empty();
        if is_new_cluster {
            found_cluster(group, begin.clone()).await?;
        }

        let (group, events) = (group.clone(), events.clone());
        let built = tokio::task::spawn_blocking(move || State::new(group, term, events)).await;
        let mut state = built.map_err(|cause| Failure::Internal(cause.to_string()))?;
        // Its first settings are no longer of use, and must not raise the schema.
        if let Some(begin) = schema::without_additions(begin).filter(|_| !is_new_cluster) {
            state.propose(begin, Receipt::default());
        }
        Ok(Arc::new(Self {
            state: state.into(),
            commands_waiting: Notify::new(),
            loans_stale: Notify::new(),
            progress: Notify::new(),
        }))
    }

    pub fn has_lease(&self) -> bool {
        self.read(State::has_lease)
    }

    pub fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.state.lock())
    }

    /// Changes the state, carries out what the engine decided, and wakes whoever that concerns.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.carry_out_actions();

        if !state.commands.is_empty() {
            self.commands_waiting.notify_one();
        }
        if state.loans_stale {
            self.loans_stale.notify_one();
        }
        self.progress.notify_waiters();
        result
    }

    /// Waits until the nodes that are alive have had time to report.
    pub async fn settled(&self) -> Result<&Self, Failure> {
        let settled = self.when(|state| state.is_settled).await;
        settled.then_some(self).ok_or_else(|| Failure::Unavailable("the leader has stepped down".into()))
    }

    /// Says whether `condition` came true before the leader resigned.
    async fn when(&self, condition: impl Fn(&State) -> bool) -> bool {
        loop {
            let progress = self.progress.notified();
            match self.read(|state| (condition(state), state.has_resigned)) {
                (false, false) => progress.await,
                (met, _) => return met,
            }
        }
    }

    /// Writes commands to the log in order, many to an entry. Returns when one cannot be written.
    async fn write_commands(&self, coordinator: &Coordinator) {
        loop {
            self.commands_waiting.notified().await;
            let (commands, receipts): (Vec<_>, Vec<_>) = self.update(|state| {
                let sizes = state.commands.iter().map(|(command, _)| command.encoded_len());
                let count = fitting(sizes.take(COMMANDS_PER_ENTRY), ENTRY_BYTES);
                state.commands.drain(..count).unzip()
            });
            if commands.is_empty() {
                continue;
            }
            let Ok(outcomes) = coordinator.group.write(commands).await else { return };
            self.update(|state| {
                receipts
                    .into_iter()
                    .zip(outcomes)
                    .for_each(|(receipt, outcome)| state.applied(receipt, outcome))
            });
        }
    }

    /// Never returns.
    async fn keep_house(&self) {
        let mut beats = tokio::time::interval(BEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = beats.tick() => self.update(State::beat),
                () = self.loans_stale.notified() => {
                    self.update(|state| state.lend(false));
                    sleep(LENDING_PAUSE).await;
                }
            }
        }
    }
}
