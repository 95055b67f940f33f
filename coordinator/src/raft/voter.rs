//! This coordinator's promises and its right to vote, and the file in which they outlast a restart.
//!
//! openraft knows of neither. So whatever checks them and then acts on openraft, or the other way round, does
//! both in one [`Turn`]: no vote can then slip in between a leader's message and the promise that it earns.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use matinee_model::Time;
use matinee_model::consensus::{Loyalty, Readiness, Settling};
use matinee_proto::durable::{self, FileError};
use matinee_proto::internal::VoterRecord;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, OwnedMutexGuard};
use tokio::time::Instant;

use super::codec::millis;

pub struct Voter {
    state: Mutex<State>,
    file: Arc<tokio::sync::Mutex<RecordFile>>,
    started: Instant,
    /// These two tell of a leader that calls while it is still asking the others, and of their answers.
    pub leader_called: Notify,
    pub surveyed: Notify,
}

pub struct State {
    pub loyalty: Loyalty,
    pub readiness: Readiness,
    /// The round trip from the leader, or the last one, to its farthest node.
    pub farthest_node: Duration,
    pub gives_up_majority: bool,
}

struct RecordFile {
    path: PathBuf,
    saved: VoterRecord,
}

/// Only one is held at a time.
pub struct Turn(OwnedMutexGuard<RecordFile>);

impl Voter {
    pub fn open(folder: &Path, has_log: bool) -> Result<Self, FileError> {
        let path = folder.join("voter");
        let mut saved: VoterRecord = durable::load(&path)?.unwrap_or_default();
        if !has_log {
            saved.may_have_forgotten = true;
            durable::save(&path, &saved)?;
        }

        let resumed = Loyalty::resumed(Time::ORIGIN, Duration::from_millis(saved.loyalty_ms));
        let state = State {
            loyalty: if has_log { resumed } else { Loyalty::default() },
            readiness: if saved.may_have_forgotten { Readiness::Asking } else { Readiness::Ready },
            farthest_node: Duration::from_millis(saved.farthest_node_ms),
            gives_up_majority: false,
        };
        Ok(Self {
            state: state.into(),
            file: Arc::new(RecordFile { path, saved }.into()),
            started: Instant::now(),
            leader_called: Notify::new(),
            surveyed: Notify::new(),
        })
    }

    pub fn now(&self) -> Time {
        Time::ORIGIN + self.started.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.started + (time - Time::ORIGIN)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn readiness(&self) -> Readiness {
        self.state().readiness
    }

    pub fn misses_leader_at(&self) -> Time {
        self.state().loyalty.misses_leader_at()
    }

    /// Starts and encourages no election for `span`.
    pub fn hold(&self, span: Duration) {
        self.state().loyalty.hold_until(self.now() + span);
    }

    pub async fn turn(&self) -> Turn {
        Turn(self.file.clone().lock_owned().await)
    }

    /// Ends a turn by bringing the file up to date. The turn lasts until then even if this is cancelled.
    pub async fn save(&self, Turn(mut file): Turn) -> Result<(), FileError> {
        let record = self.record(&file.saved);
        if record == file.saved {
            return Ok(());
        }
        let path = file.path.clone();
        let write = move || durable::save(&file.path, &record).map(|()| file.saved = record);
        let written = tokio::task::spawn_blocking(write).await;
        written.map_err(|cause| FileError::Io { path, cause: cause.into() })?
    }

    fn record(&self, saved: &VoterRecord) -> VoterRecord {
        let state = self.state();
        let loyalty = state.loyalty.to_record(self.now(), Duration::from_millis(saved.loyalty_ms));
        let farthest_node =
            Settling::to_record(state.farthest_node, Duration::from_millis(saved.farthest_node_ms));
        VoterRecord {
            may_have_forgotten: state.readiness.may_have_forgotten(),
            loyalty_ms: millis(loyalty),
            farthest_node_ms: millis(farthest_node),
        }
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    #[tokio::test]
    async fn a_restart_neither_ends_a_promise_nor_gives_a_vote_to_one_that_has_not_caught_up() {
        let folder = TempDir::new().unwrap();
        let voter = Voter::open(folder.path(), false).unwrap();
        voter.state().loyalty.promise(voter.now(), Duration::from_secs(20));
        voter.save(voter.turn().await).await.unwrap();

        let voter = Voter::open(folder.path(), true).unwrap();
        assert_eq!(voter.readiness(), Readiness::Asking);
        assert!(!voter.state().loyalty.may_vote(Time::from_secs(10.0)));

        voter.state().readiness = Readiness::Ready;
        voter.save(voter.turn().await).await.unwrap();
        assert_eq!(Voter::open(folder.path(), true).unwrap().readiness(), Readiness::Ready);
    }
}
