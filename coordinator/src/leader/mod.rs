//! One spell of leading: a plain [`State`] behind a thin asynchronous shell.
//!
//! Loads, grants and demand live only here. A new leader rebuilds them from the nodes' inventories, and
//! grants nothing until those are in.

mod actions;
mod backup;
mod notices;
mod queries;
mod reconcile;
mod reports;
mod session;
mod state;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use matinee_proto::internal::command::Kind;
use matinee_proto::{Failure, Wire, internal};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, MissedTickBehavior, sleep, timeout};

use self::state::State;
use crate::{Coordinator, unix_ms};

/// How often the leader confirms its lease, and tells the nodes their loans.
const BEAT: Duration = Duration::from_millis(250);
/// A leader that no majority has confirmed for this long lets the nodes go and look for another.
const ABDICATE_AFTER: Duration = Duration::from_millis(1000);
/// The least time between two sharings of the link.
const LENDING_PAUSE: Duration = Duration::from_millis(5);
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
        match Leader::take_office(coordinator).await {
            Ok(leader) => {
                coordinator.leader.send_replace(Some(leader.clone()));
                tokio::select! {
                    () = leader.keep_lease(coordinator, term) => {}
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

impl Leader {
    async fn take_office(coordinator: &Coordinator) -> Result<Arc<Self>, Failure> {
        let Coordinator { config, group, events, .. } = coordinator;
        let no_majority = || Failure::Unavailable("no majority answers".into());
        group.confirm().await.ok_or_else(no_majority)?;

        // Once this is applied, so is everything that any earlier leader could still have had under way.
        let head = internal::CatalogHead {
            cluster: config.credentials.founding_id().to_vec().into(),
            epoch: unix_ms(),
            settings: Some(config.settings.to_wire()),
            ..Default::default()
        };
        let begun = group.write(vec![internal::Command { kind: Some(Kind::Begin(head)) }]);
        timeout(10 * BEAT, begun).await.map_err(|_| no_majority())??;

        let (group, events) = (group.clone(), events.clone());
        let built = tokio::task::spawn_blocking(move || State::new(group, events)).await;
        let mut state = built.map_err(|cause| Failure::Internal(cause.to_string()))??;
        state.lease = state.group.confirm().await.ok_or_else(no_majority)?;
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
        let settled = self.wait_until(state::SETTLING + 2 * BEAT, |state| state.is_settled).await;
        settled.then_some(self).ok_or_else(|| Failure::Unavailable("the leader is not ready".into()))
    }

    /// Says whether `condition` came true within `patience`.
    async fn wait_until(&self, patience: Duration, condition: impl Fn(&State) -> bool) -> bool {
        let wait = async {
            loop {
                let progress = self.progress.notified();
                match self.read(|state| (condition(state), state.has_resigned)) {
                    (false, false) => progress.await,
                    (met, _) => return met,
                }
            }
        };
        timeout(patience, wait).await.unwrap_or(false)
    }

    /// Returns when the lease is lost.
    async fn keep_lease(&self, coordinator: &Coordinator, term: u64) {
        while coordinator.group.leading_term() == Some(term) {
            let next = Instant::now() + BEAT;
            match coordinator.group.confirm().await {
                Some(lease) => self.update(|state| state.lease = lease),
                None if self.read(|state| state.lease.elapsed() > ABDICATE_AFTER) => return,
                None => {}
            }
            tokio::time::sleep_until(next).await;
        }
    }

    /// Writes commands to the log in order, many to an entry. Returns when one cannot be written.
    async fn write_commands(&self, coordinator: &Coordinator) {
        loop {
            self.commands_waiting.notified().await;
            let (commands, receipts): (Vec<_>, Vec<_>) = self.update(|state| {
                let count = state.commands.len().min(COMMANDS_PER_ENTRY);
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
