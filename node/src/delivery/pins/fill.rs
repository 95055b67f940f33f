//! Fetching one pinned title on loans, in as many spells as that takes.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::cluster::Purpose;
use matinee_model::home::Role;
use matinee_model::stripe::Class;
use matinee_proto::{Failure, Record};
use matinee_store::{Origin, Pace, Reading, Writer};
use tokio::time::Instant;

use crate::counters::METRICS;
use crate::delivery::Delivery;
use crate::delivery::home::{Opening, Step, Track, will_pass};

/// A crash costs what has come in this long, and the rest of a parity group.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);

/// A replica that has been begun.
pub(super) struct Fill {
    pub title: Arc<Record>,
    pub writer: Writer,
    /// Of all that the writer has been given. After a restart it is behind, until that has been read back.
    hasher: blake3::Hasher,
}

/// How a spell has ended.
pub(super) enum Spell {
    Complete,
    /// It can go on later. With no cause, it was told to stop.
    Stopped(Box<Fill>, Option<Failure>),
    /// Nothing is left of it.
    Failed(Failure),
}

impl Fill {
    pub fn of(title: Arc<Record>, writer: Writer) -> Self {
        Self { title, writer, hasher: blake3::Hasher::new() }
    }

    pub async fn begin(delivery: &Delivery, title: Arc<Record>) -> Result<Self, Failure> {
        if delivery.store.is_mending(title.version) {
            return Err(Failure::Unavailable("what is left of it is being mended".into()));
        }
        delivery.reporter.ask_for_room(title.size);
        if !delivery.home.make_room_for(&title) {
            return Err(Failure::Unavailable("viewers have been promised its room for now".into()));
        }
        let origin = Origin::Copy { title: title.clone(), usable_bytes: None };
        Ok(Self::of(title.clone(), delivery.store.create(title.version, title.size, origin).await?))
    }

    /// `may_go_on` is told how many bytes are here, several times a second.
    pub async fn run(mut self, delivery: &Delivery, may_go_on: impl Fn(u64) -> bool) -> Spell {
        let poured = self.pour(delivery, may_go_on).await;
        let is_whole = self.hasher.count() == self.title.size.0;
        let outcome = match poured {
            Ok(()) if is_whole && self.hasher.finalize() == self.title.hash => {
                self.writer.finish(self.title.clone()).await
            }
            Ok(()) if is_whole => {
                self.writer.abandon();
                Err(Failure::Damaged("what has come does not match the title's hash".into()))
            }
            Err(cause) if !will_pass(&cause) || self.writer.is_broken() => {
                self.writer.abandon();
                Err(cause)
            }
            stopped => {
                let saved = self.writer.save_checkpoint(&self.title).await;
                return Spell::Stopped(self.into(), stopped.and(saved).err());
            }
        };

        METRICS.count_copy(outcome.is_ok());
        outcome
            .inspect(|()| delivery.home.forget(self.title.version))
            .map_or_else(Spell::Failed, |()| Spell::Complete)
    }

    async fn pour(&mut self, delivery: &Delivery, may_go_on: impl Fn(u64) -> bool) -> Result<(), Failure> {
        self.read_back().await?;
        let (track, rest) = (Track::whole(&self.title), self.hasher.count()..self.title.size.0);
        if rest.is_empty() {
            return Ok(());
        }
        let account = delivery.home.open(Opening {
            title: self.title.clone(),
            track: track.clone(),
            range: rest.clone(),
            role: Role::Download,
            purpose: Purpose::Keeping,
            rank: delivery.next_rank(false),
            is_steady: false,
            is_timed: false,
            is_new_viewer: false,
        })?;
        account.begin();

        let (mut cursor, mut last_saved) = (account.cursor(track, rest), Instant::now());
        while self.hasher.count() < self.title.size.0 && may_go_on(self.hasher.count()) {
            if self.writer.is_removed() {
                return Err(Failure::version_gone());
            }
            // Viewers here read what has come, and so fetch only the rest.
            account.set_replica(Some((self.writer.replica().clone(), self.writer.written())));
            if let Step::Bytes(bytes) = cursor.step().await? {
                self.hasher.update(&bytes);
                self.writer.append(bytes).await?;
            }
            if last_saved.elapsed() >= CHECKPOINT_EVERY {
                self.writer.save_checkpoint(&self.title).await?;
                last_saved = Instant::now();
            }
        }
        account.set_replica(Some((self.writer.replica().clone(), self.writer.written())));
        Ok(())
    }

    async fn read_back(&mut self) -> Result<(), Failure> {
        let (mut reading, replica) = (Reading::default(), self.writer.replica());
        while self.hasher.count() < self.writer.written() {
            let rest = self.hasher.count()..self.writer.written();
            self.hasher.update(&reading.next(replica, rest, Pace::Idle(Class::Bulk), true).await?);
        }
        Ok(())
    }
}
