//! Reading one range from what the home has, and waiting for what it has not.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::home::{ReaderId, Role};
use matinee_model::stripe::Class;
use matinee_model::{Rate, Time};
use matinee_proto::Failure;
use matinee_store::{Pace, Reading, Replica};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::seats::Request;
use super::state::{State, will_pass};
use super::{Account, Home, Track};
use crate::delivery::Flow;

/// How long a viewer's stream waits for a line, a source or capacity to come back.
pub const OUTAGE_PATIENCE: Duration = Duration::from_secs(15 * 60);
/// How long anyone else does, and a viewer whose response has yet to begin waits for capacity.
const PATIENCE: Duration = Duration::from_secs(10);
/// On a slow line, that is time to try a few sources, or to see an election through.
const FAILOVER_TRIPS: u32 = 30;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Where a part cannot be read, this much of the track is fetched again.
const REFETCH: Duration = Duration::from_secs(4);

/// It must not be read after its account has been dropped.
pub struct Cursor {
    home: Arc<Home>,
    request: Request,
    news: Arc<Notify>,
    /// What has been read from the store and not yet handed on, and what paces that.
    unsent: (Bytes, Option<Arc<Flow>>),
    /// Its way through the replica, while it reads from that.
    reading: Reading,
    has_begun: bool,
    obstructed_since: Option<Instant>,
    /// The parts from here on are kept for others, though it has read them.
    kept_from: u64,
}

pub enum Step {
    Bytes(Bytes),
    /// It has waited a moment in vain. It is cut off if that is for want of a source or a grant.
    Waited {
        is_cut_off: bool,
    },
}

/// Where a cursor's next bytes are.
enum Found {
    Here { end: u64, replica: Option<Arc<Replica>>, flow: Option<Arc<Flow>>, is_steady: bool },
    OnTheirWay,
    Obstructed { cause: Failure, outlasts_outage: bool },
}

impl Account {
    pub fn cursor(&self, track: Track, range: Range<u64>) -> Cursor {
        let request = Request { account: self.id, cursor: self.home.state.lock().next_id(), track, range };
        let (news, unsent, reading) = Default::default();
        let home = self.home.clone();
        Cursor {
            home,
            request,
            news,
            unsent,
            reading,
            has_begun: false,
            obstructed_since: None,
            kept_from: u64::MAX,
        }
    }
}

impl Home {
    /// How long an obstacle is waited for by whoever does not outlast an outage.
    pub fn patience(&self) -> Duration {
        self.round_trip().allow(PATIENCE, FAILOVER_TRIPS)
    }

    fn find(self: &Arc<Self>, state: &mut State, now: Time, cursor: &Cursor) -> Result<Found, Failure> {
        let Request { account, track, range, .. } = &cursor.request;
        let reader = state.place(now, &cursor.request).ok_or_else(Failure::version_gone)?;
        // After a seek, it does not wait for the next review.
        if !cursor.has_begun && cursor.obstructed_since.is_none() && state.model.is_short(reader) {
            self.ask_on_the_side(state, reader);
        }

        let end = state.model.readable(reader).end.min(range.end);
        if range.start < end {
            let entry = state.accounts.get(account).ok_or_else(Failure::version_gone)?;
            let replica = state.in_use.get(&track.id.version).and_then(|title| title.replica.as_ref());
            let replica = replica.filter(|_| range.start < state.model.in_replica(reader));
            let replica = replica.map(|(replica, _)| replica.clone());
            return Ok(Found::Here { end, replica, flow: entry.flow.clone(), is_steady: entry.is_steady });
        }
        state.wait_for(track.id, &cursor.news);
        self.wait(state, now, reader, cursor)
    }

    fn wait(
        self: &Arc<Self>,
        state: &mut State,
        now: Time,
        reader: ReaderId,
        cursor: &Cursor,
    ) -> Result<Found, Failure> {
        state.model.wait(now, reader);
        let (role, obstacle) = (state.model.role(reader), state.places[&reader].obstacle.clone());
        if let Some(obstacle) = obstacle.as_ref().filter(|obstacle| obstacle.is_final) {
            return Err(obstacle.cause.clone());
        }
        // A download has no grant, and so nothing of the quota has been set aside for it.
        if role == Role::Download {
            self.site.check_quota()?;
        }
        let is_rested = now >= state.places[&reader].next_try;
        if matches!(role, Role::Aside | Role::Download) && state.feed_of(reader).is_none() && is_rested {
            state.places.entry(reader).and_modify(|place| place.next_try = now + RETRY_PAUSE);
            self.fund(state, now, reader, Rate::ZERO);
        }

        let is_watched = !matches!(role, Role::Copy | Role::Download);
        Ok(match (obstacle, state.troubles.get(&cursor.request.track.id)) {
            (Some(obstacle), _) => {
                // A response that has not begun can still be refused, and the player told so.
                let is_refused = !cursor.has_begun && matches!(obstacle.cause, Failure::Refused(_));
                let outlasts_outage = is_watched && will_pass(&obstacle.cause) && !is_refused;
                Found::Obstructed { cause: obstacle.cause, outlasts_outage }
            }
            (None, Some(cause)) => Found::Obstructed { cause: cause.clone(), outlasts_outage: is_watched },
            (None, None) => Found::OnTheirWay,
        })
    }
}

impl Cursor {
    /// The next bytes, however long they take. The range must not be at its end.
    ///
    /// It is safe to cancel: the position moves only as bytes are returned.
    pub async fn read(&mut self) -> Result<Bytes, Failure> {
        loop {
            if let Step::Bytes(bytes) = self.step().await? {
                return Ok(bytes);
            }
        }
    }

    /// The same, but it returns from a wait at least at every review.
    pub async fn step(&mut self) -> Result<Step, Failure> {
        while self.unsent.0.is_empty() {
            match self.home.update(|state, now| self.home.find(state, now, self))? {
                Found::Here { end, replica, flow, is_steady } => {
                    let pace = flow.as_ref().map_or(Pace::Idle(Class::Bulk), |flow| flow.pace());
                    let (bytes, is_from_disk) = match replica {
                        Some(replica) => (self.read_replica(&replica, pace).await?, true),
                        None => self.read_parts(end, pace).await,
                    };
                    self.unsent = (bytes, flow.filter(|_| is_from_disk || is_steady));
                }
                Found::OnTheirWay => return Ok(self.wait(false).await),
                Found::Obstructed { cause, outlasts_outage } => {
                    let patience = if outlasts_outage { OUTAGE_PATIENCE } else { self.home.patience() };
                    if self.obstructed_since.get_or_insert_with(Instant::now).elapsed() > patience {
                        return Err(cause);
                    }
                    return Ok(self.wait(true).await);
                }
            }
        }

        let (unsent, flow) = &mut self.unsent;
        let allowed = match flow {
            Some(flow) => flow.take(unsent.len()).await?,
            None => unsent.len(),
        };
        if allowed < unsent.len() {
            self.reading.slow_down();
        }
        let bytes = unsent.split_to(allowed);
        self.advance(bytes.len() as u64);
        Ok(Step::Bytes(bytes))
    }

    /// For a copy that viewers follow: what it has read stays here until the replica has it too.
    pub fn keep_from(&mut self, offset: u64) {
        self.kept_from = offset;
        self.advance(0);
    }

    async fn wait(&mut self, is_cut_off: bool) -> Step {
        self.news.notified().await;
        Step::Waited { is_cut_off }
    }

    /// Nothing, if they have gone or their disk does not answer. They are then fetched again.
    async fn read_parts(&mut self, end: u64, pace: Pace) -> (Bytes, bool) {
        let (Request { track, range, .. }, parts) = (&self.request, self.home.store.parts());
        self.reading = Reading::default();
        if let Some(read) = parts.read(track.id, range.start..end, pace).await {
            return (read.data, read.is_from_disk);
        }
        let lost = range.start..end.min(range.start + track.rate.bytes_in(REFETCH).max(1));
        self.home.update(|state, now| {
            parts.remove(track.id, lost.clone());
            state.model.lose(now, track.id, lost);
            state.reader_of(now, &self.request).into_iter().for_each(|reader| state.wake_feed_of(reader));
        });
        Default::default()
    }

    /// Nothing, if the replica fails. It is then done without.
    async fn read_replica(&mut self, replica: &Replica, pace: Pace) -> Result<Bytes, Failure> {
        let Request { track, range, .. } = &self.request;
        let stored = track.stored(range.clone()).next().ok_or_else(|| Failure::malformed("the range"))?;
        Ok(self.reading.next(replica, stored, pace, true).await.unwrap_or_else(|cause| {
            tracing::debug!(%cause, "a new replica cannot be read");
            self.home.update(|state, _| state.set_replica(track.id.version, None));
            Bytes::new()
        }))
    }

    fn advance(&mut self, bytes: u64) {
        self.request.range.start += bytes;
        if bytes > 0 {
            (self.has_begun, self.obstructed_since) = (true, None);
        }
        self.home.update(|state, now| {
            let Some(reader) = state.reader_of(now, &self.request) else { return };
            state.model.advance(now, reader, self.request.range.start.min(self.kept_from));
            state.places.entry(reader).and_modify(|place| _ = place.obstacle.take_if(|own| !own.is_final));
            state.wake_feed_of(reader);
        });
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.home.update(|state, now| state.leave(now, &self.request));
    }
}
