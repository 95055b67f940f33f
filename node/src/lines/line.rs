//! The line to one source: its fetcher, and the tasks that carry out what that decides.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use matinee_model::home::line::{
    self, Arrival, AskId, Command, ConnectionId, Fetcher, PoolLimits, Trouble, WantId,
};
use matinee_model::pacing::MIN_BULK_RATE;
use matinee_model::{Limit, MemberName, Rate, Refusal, RoundTrip, Time};
use matinee_proto::internal::{self, line_reply, line_request};
use matinee_proto::{Failure, piece_checksum};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::AbortHandle;
use tokio::time::timeout_at;
use tonic::{Code, Status};

use super::fetch::Inbox;
use super::{Measures, Site, frames};
use crate::counters::METRICS;

pub struct Line {
    site: Arc<Site>,
    source: MemberName,
    state: Mutex<State>,
    /// The fetcher is to be polled sooner than was planned.
    hurry: Notify,
    /// The source last turned out to take no asks.
    pub is_shut: AtomicBool,
}

pub(super) struct State {
    pub fetcher: Fetcher,
    pub inboxes: HashMap<WantId, Inbox>,
    connections: HashMap<ConnectionId, (mpsc::UnboundedSender<internal::LineRequest>, AbortHandle)>,
    next_poll: Option<Time>,
    /// Why a connection last ended.
    last_trouble: String,
    is_source_busy: bool,
}

impl Line {
    pub(super) fn start(site: Arc<Site>, source: MemberName, limits: PoolLimits) -> Arc<Self> {
        let (inboxes, connections, next_poll, last_trouble, is_source_busy) = Default::default();
        let fetcher = Fetcher::new(site.now(), limits);
        let state = State { fetcher, inboxes, connections, next_poll, last_trouble, is_source_busy }.into();
        let (hurry, is_shut) = Default::default();
        let line = Arc::new(Self { site, source, state, hurry, is_shut });
        tokio::spawn(line.clone().keep_time());
        line
    }

    pub fn round_trip(&self) -> RoundTrip {
        self.state.lock().fetcher.round_trip()
    }

    pub fn may_take_asks(&self) -> bool {
        !self.is_shut.load(Relaxed)
    }

    pub(super) fn reserve(&self, floor: Rate) {
        self.site.capacity.lock().reserve(&self.source, floor);
    }

    pub(super) fn reserve_if_it_fits(&self, floor: Rate) -> Result<(), Refusal> {
        let mut capacity = self.site.capacity.lock();
        let Rate(spare) = capacity.spare(self.site.now(), &self.source);
        if spare < floor.0 {
            return Err(Refusal {
                limit: Limit::Downlink,
                node: Some(self.site.name.clone()),
                needed: floor.0,
                spare,
            });
        }
        capacity.reserve(&self.source, floor);
        Ok(())
    }

    pub(super) fn release(&self, floor: Rate) {
        self.site.capacity.lock().release(&self.source, floor);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.lock().fetcher.is_busy()
    }

    pub(super) fn set_limits(self: &Arc<Self>, limits: PoolLimits) {
        self.update(|state, _| state.fetcher.set_limits(limits));
    }

    pub(super) fn measures(&self) -> Measures {
        let fetcher = &self.state.lock().fetcher;
        Measures {
            source: self.source.clone(),
            round_trip: fetcher.round_trip(),
            queue: fetcher.queue(self.site.now()),
            connections: fetcher.connections(),
        }
    }

    /// For a question, which is no event and so gives the fetcher nothing new to decide.
    pub(super) fn read<T>(&self, question: impl FnOnce(&State) -> T) -> T {
        question(&self.state.lock())
    }

    /// Tells the fetcher of an event, and carries out what follows from it.
    pub(super) fn update<T>(self: &Arc<Self>, event: impl FnOnce(&mut State, Time) -> T) -> T {
        let state = &mut *self.state.lock();
        let now = self.site.now();
        let outcome = event(state, now);

        let (commands, next) = state.fetcher.poll(now);
        commands.into_iter().for_each(|command| self.obey(state, command));
        if next.is_some_and(|next| state.next_poll.is_none_or(|planned| next < planned)) {
            state.next_poll = next;
            self.hurry.notify_one();
        }
        outcome
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let next = self.state.lock().next_poll;
            match next.map(|next| self.site.origin + (next - Time::ORIGIN)) {
                None => self.hurry.notified().await,
                Some(next) if timeout_at(next, self.hurry.notified()).await.is_ok() => {}
                Some(_) => self.update(|state, _| state.next_poll = None),
            }
        }
    }

    fn obey(self: &Arc<Self>, state: &mut State, command: Command) {
        let (connection, request) = match command {
            Command::Dial(id) => {
                let (requests, queue) = mpsc::unbounded_channel();
                let task = tokio::spawn(self.clone().connect(id, queue, state.fetcher.round_trip()));
                state.connections.insert(id, (requests, task.abort_handle()));
                return;
            }
            Command::HangUp(id) => {
                state.last_trouble = "it does not answer".into();
                return state.connections.remove(&id).into_iter().for_each(|(_, task)| task.abort());
            }
            Command::Fail(want, trouble) => {
                let failure = self.explain(state, trouble);
                return state
                    .inboxes
                    .get_mut(&want)
                    .into_iter()
                    .for_each(|inbox| inbox.fail(0, failure.clone()));
            }
            Command::Ask(id, line::Ask { id: ask, hold, want, extent, rest, is_lent }) => {
                let inbox = state.inboxes.get(&want);
                let ask = internal::Ask {
                    id: ask.0,
                    hold: hold.0,
                    want: want.0,
                    start: extent.start,
                    end: extent.end,
                    rest_start: rest.start,
                    rest_end: rest.end.max(inbox.map_or(0, |inbox| inbox.horizon)),
                    is_lent,
                    follow: inbox.is_some_and(|inbox| inbox.follows),
                };
                (id, line_request::Kind::Ask(ask))
            }
            Command::Probe(id, appetite) => {
                let probe = internal::Probe {
                    home: self.site.name.to_string(),
                    streams: appetite.streams,
                    ceiling_bps: appetite.ceiling.0,
                    starved: appetite.starved,
                };
                (id, line_request::Kind::Probe(probe))
            }
        };
        // A connection that has just ended is about to say so.
        if let Some((requests, _)) = state.connections.get(&connection) {
            requests.send(internal::LineRequest { kind: Some(request) }).ok();
        }
    }

    fn explain(&self, state: &State, trouble: Trouble) -> Failure {
        let source = &self.source;
        match trouble {
            Trouble::Unreachable => {
                Failure::Unavailable(format!("{source} cannot be reached: {}", state.last_trouble))
            }
            Trouble::Silent => Failure::Unavailable(format!("{source} does not answer")),
            Trouble::Starved(Rate(spare)) => {
                let (limit, node) = if state.is_source_busy {
                    (Limit::Bandwidth, Some(source.clone()))
                } else {
                    (Limit::Link, None)
                };
                Refusal { limit, node, needed: MIN_BULK_RATE.0, spare }.into()
            }
        }
    }

    /// One connection, from its dial to its end.
    async fn connect(
        self: Arc<Self>,
        id: ConnectionId,
        requests: mpsc::UnboundedReceiver<internal::LineRequest>,
        round_trip: RoundTrip,
    ) {
        let cause = match self.site.peers.dial(&self.source, round_trip).await {
            Ok(Some(stream)) => {
                let handshake = stream.get_ref().0.health().round_trip().median().unwrap_or_default();
                self.update(|state, now| state.fetcher.connected(now, id, handshake));
                let hear = |reply: internal::LineReply| {
                    reply
                        .kind
                        .into_iter()
                        .for_each(|reply| self.update(|state, now| self.hear(state, now, id, reply)))
                };
                frames::converse(stream, requests, hear).await.to_string()
            }
            Ok(None) => "it takes no asks".into(),
            Err(cause) => cause.to_string(),
        };
        tracing::debug!(source = %self.source, cause, "a connection of a line has ended");
        self.update(|state, now| {
            state.last_trouble = cause;
            state.connections.remove(&id);
            state.fetcher.lost(now, id);
        });
    }

    fn hear(&self, state: &mut State, now: Time, connection: ConnectionId, reply: line_reply::Kind) {
        match reply {
            line_reply::Kind::Extent(extent) => self.take(state, now, extent),
            line_reply::Kind::Declined(internal::Declined { ask, code, message }) => {
                state.refuse(now, AskId(ask), Status::new(Code::from(code), message).into());
            }
            line_reply::Kind::HeldUp(ask) => state.fetcher.held_up(now, AskId(ask)),
            line_reply::Kind::Echo(internal::Echo { sent_ns, clock, allowance_bps, is_busy }) => {
                state.is_source_busy = is_busy;
                let echo =
                    line::Echo { sent: Time::from_nanos(sent_ns), clock, allowance: Rate(allowance_bps) };
                state.fetcher.echoed(now, connection, echo);
            }
        }
    }

    fn take(&self, state: &mut State, now: Time, extent: internal::Extent) {
        let internal::Extent { ask, checksum, data, window_bytes } = extent;
        let (ask, bytes) = (AskId(ask), data.len() as u64);
        METRICS.fetched_bytes.inc_by(bytes);
        self.site.capacity.lock().note(now, &self.source, bytes, state.fetcher.is_full(now));

        if let Some((want, extent)) = state.fetcher.extent_of(ask)
            && let Some(inbox) = state.inboxes.get(&want)
            && (bytes != extent.end - extent.start
                || checksum != piece_checksum(inbox.version, extent.start, &data))
        {
            let cause = format!("bytes from {} do not match their checksum", self.source);
            return state.refuse(now, ask, Failure::Damaged(cause));
        }
        match state.fetcher.arrived(now, ask, window_bytes) {
            Arrival::Fresh(want, extent) => {
                if let Some(inbox) = state.inboxes.get_mut(&want) {
                    inbox.put(extent.start, data);
                }
            }
            Arrival::Twice => _ = METRICS.refetched_bytes.inc_by(bytes),
            Arrival::Unwanted => {}
        }
    }
}

impl State {
    fn refuse(&mut self, now: Time, ask: AskId, cause: Failure) {
        if let Some((want, offset)) = self.fetcher.refused(now, ask)
            && let Some(inbox) = self.inboxes.get_mut(&want)
        {
            inbox.fail(offset, cause);
        }
    }
}
