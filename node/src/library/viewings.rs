//! One grant for one person watching one title, however many requests their player makes.
//!
//! A viewing outlives its responses. It keeps its grant for as long as the player should still have
//! something buffered, and is remembered for a while after that, so that on its return it comes before
//! new viewers.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::playback::Playhead;
use matinee_model::{Rate, Time, TitleName};
use matinee_proto::{Failure, Record};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::folder::{Index, Indexes};
use super::{Found, Viewer};
use crate::delivery::home::OUTAGE_PATIENCE;
use crate::delivery::{Delivery, Reader, Use, Viewing};

const SWEEP_EVERY: Duration = Duration::from_millis(500);
/// How long a viewing without a grant is remembered.
const MEMORY: Duration = Duration::from_secs(3600);
/// Beyond this many, viewings without a grant are forgotten early.
const MAX_REMEMBERED: usize = 50_000;
/// A player that seeks may overlap two responses for a moment. Two that go on for longer are two people.
const OVERLAP: Duration = Duration::from_secs(2);
/// How often a response that is waiting for bytes shows that its viewer is still there.
const STIR_EVERY: Duration = Duration::from_millis(500);

impl Viewer {
    fn viewing(self, delivery: &Arc<Delivery>, title: &Arc<Record>) -> Arc<Viewing> {
        Viewing::new(delivery.clone(), title.clone(), Use::Player, self.address)
    }
}

pub struct Viewings {
    delivery: Arc<Delivery>,
    known: Mutex<HashMap<(blake3::Hash, TitleName), Arc<Player>>>,
    /// By viewer and top folder, the first requests that are at the leader. Each sender goes when it has its answer.
    opening: Mutex<HashMap<(blake3::Hash, String), watch::Receiver<()>>>,
}

/// A viewing, and what its player is thought to be doing.
struct Player {
    viewing: Arc<Viewing>,
    began: Instant,
    /// It is one gRPC stream, and ends with it.
    is_alone: bool,
    state: Mutex<State>,
}

struct State {
    playhead: Playhead,
    /// When each open response last delivered, oldest response first.
    responses: BTreeMap<u64, Instant>,
    last_response: u64,
}

/// One response's share of a viewing.
pub struct Playback {
    viewings: Arc<Viewings>,
    reader: Reader,
    seat: Seat,
    /// It has had to leave its viewing, and has no grant of its own yet.
    is_on_loan: bool,
    next_review: Instant,
}

struct Seat {
    player: Arc<Player>,
    number: u64,
}

impl Viewings {
    pub(super) fn new(delivery: Arc<Delivery>) -> Self {
        Self { delivery, known: Mutex::default(), opening: Mutex::default() }
    }

    /// Runs `find`, and hands any grant that it brings to the viewer's viewing, whose sweep gives that back if
    /// it is not used. It runs to its end even if the request is dropped, as the player may well ask again.
    pub async fn open(
        self: &Arc<Self>,
        viewer: Viewer,
        turn: Option<watch::Sender<()>>,
        find: impl Future<Output = Result<Found, Failure>> + Send + 'static,
    ) -> Result<Arc<Record>, Failure> {
        let viewings = self.clone();
        let open = async move {
            let (_turn, Found { title, offer }) = (turn, find.await?);
            if offer.is_some() {
                viewings.seat(viewer, &title).player.viewing.take_up(offer);
            }
            Ok(title)
        };
        // A title that is held here is found at once, and needs no task.
        let mut open = Box::pin(open);
        match futures::poll!(&mut open) {
            Poll::Ready(title) => title,
            Poll::Pending => {
                tokio::spawn(open).await.map_err(|cause| Failure::Internal(cause.to_string()))?
            }
        }
    }

    /// Waits for any request of the same player that is asking the leader for a grant, since two that come
    /// together must share one. Others wait in turn until the result is dropped.
    pub async fn turn_to_open(&self, viewer: Viewer, path: &TitleName) -> Option<watch::Sender<()>> {
        // Until it is looked up, any folder along the path may be the title.
        let top = path.as_str().split('/').next().unwrap_or_default();
        let (key, (turn, waiting)) = ((viewer.hash, top.to_owned()), watch::channel(()));
        let mut earlier = {
            let mut opening = self.opening.lock();
            match opening.get(&key).filter(|earlier| earlier.has_changed().is_ok()) {
                Some(earlier) => earlier.clone(),
                None => {
                    opening.insert(key, waiting);
                    return Some(turn);
                }
            }
        };
        earlier.changed().await.ok();
        None
    }

    /// The version that a viewer is watching of the title at `path`, or of the folder title that it is in.
    pub fn title_of(&self, viewer: Viewer, path: &TitleName) -> Option<Arc<Record>> {
        let viewings = self.known.lock();
        let title = &path.lineage().find_map(|name| viewings.get(&(viewer.hash, name)))?.viewing.title;
        (title.name == *path || title.folder.is_some()).then(|| title.clone())
    }

    /// Whether a viewer has begun this title and not finished it, with or without a grant just now.
    pub fn has_begun(&self, viewer: Viewer, title: &Record) -> bool {
        self.known
            .lock()
            .get(&(viewer.hash, title.name.clone()))
            .is_some_and(|player| player.state.lock().playhead.is_mid_title())
    }

    /// Whether a viewer has a grant on this title, and should still be playing.
    pub fn is_mid_title(&self, viewer: Viewer, title: &Record) -> bool {
        self.known.lock().get(&(viewer.hash, title.name.clone())).is_some_and(|player| {
            let state = player.state.lock();
            state.playhead.is_mid_title()
                && player.now() < state.playhead.release_at(!state.responses.is_empty())
        })
    }

    /// A folder title's index, read on the viewing's own grant if it is not at hand.
    pub async fn index(
        &self,
        indexes: &Indexes,
        viewer: Viewer,
        title: &Arc<Record>,
    ) -> Result<Arc<Index>, Failure> {
        let seat = self.seat(viewer, title);
        indexes.through(&seat.player.viewing).await
    }

    /// Never returns.
    pub async fn release_quiet_ones(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            self.opening.lock().retain(|_, turn| turn.has_changed().is_ok());
            let mut viewings = self.known.lock();
            let memory = if viewings.len() > MAX_REMEMBERED { Duration::ZERO } else { MEMORY };
            viewings.retain(|_, player| player.sweep(memory));
        }
    }

    pub fn has_open_responses(&self) -> bool {
        self.known.lock().values().any(|player| !player.state.lock().responses.is_empty())
    }

    fn seat(&self, viewer: Viewer, title: &Arc<Record>) -> Seat {
        let mut viewings = self.known.lock();
        let new = || Player::new(viewer.viewing(&self.delivery, title), false);
        let player = viewings.entry((viewer.hash, title.name.clone())).or_insert_with(new);
        if player.viewing.title.version != title.version || !player.sweep(MEMORY) {
            *player = new();
        }
        player.seat()
    }
}

impl Player {
    fn seat(self: &Arc<Self>) -> Seat {
        let state = &mut *self.state.lock();
        state.last_response += 1;
        state.responses.insert(state.last_response, Instant::now());
        state.playhead.stir(self.now());
        Seat { player: self.clone(), number: state.last_response }
    }

    fn new(viewing: Arc<Viewing>, is_alone: bool) -> Arc<Self> {
        let title = &viewing.title;
        let mean_rate =
            title.duration.map_or(title.rate, |duration| Rate::of(title.size.0, duration).min(title.rate));
        let playhead = Playhead::new(Time::ORIGIN, title.size, mean_rate);
        let state = State { playhead, responses: BTreeMap::new(), last_response: 0 };
        Arc::new(Self { viewing, is_alone, began: Instant::now(), state: state.into() })
    }

    fn now(&self) -> Time {
        Time::ORIGIN + self.began.elapsed()
    }

    /// Gives the grant back if it is time to, and says whether the viewing is worth remembering.
    fn sweep(&self, memory: Duration) -> bool {
        let (state, now) = (self.state.lock(), self.now());
        let is_open = !state.responses.is_empty();
        let release_at = state.playhead.release_at(is_open);
        if now < release_at && (is_open || !self.is_alone) {
            return true;
        }
        self.viewing.release();
        is_open || (!self.is_alone && state.playhead.is_mid_title() && now - release_at < memory)
    }
}

impl Seat {
    /// Whether the older responses that are still flowing are as many as one player needs. That of a folder
    /// title fetches its picture, its sound and its subtitles side by side.
    fn is_crowded(&self) -> bool {
        let (state, needed) =
            (self.player.state.lock(), if self.player.viewing.title.folder.is_some() { 3 } else { 1 });
        state
            .responses
            .range(..self.number)
            .filter(|(_, delivered)| delivered.elapsed() < OVERLAP / 2)
            .count()
            >= needed
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.player.state.lock().responses.remove(&self.number);
        self.player.sweep(MEMORY);
    }
}

impl Playback {
    /// Joins the viewer's viewing, which is admitted if it has no grant. A request for all of the
    /// title, beside another that flows, is a second person, unless that other soon ends.
    pub async fn start(
        viewings: Arc<Viewings>,
        viewer: Viewer,
        title: Arc<Record>,
        range: Range<u64>,
        is_part: bool,
    ) -> Result<Self, Failure> {
        let seat = viewings.seat(viewer, &title);
        if !is_part && seat.is_crowded() {
            let refusal = match Self::alone(
                viewings.clone(),
                viewer.viewing(&viewings.delivery, &title),
                range.clone(),
            )
            .await
            {
                Err(refusal @ Failure::Refused(_)) => refusal,
                outcome => return outcome,
            };
            let older_ends = async {
                while seat.is_crowded() {
                    sleep(OVERLAP / 40).await;
                }
            };
            timeout(OVERLAP / 2, older_ends).await.map_err(|_| refusal)?;
        }
        Self::seated(viewings, seat, range).await
    }

    /// A viewing of one response. Like any other, it gives its grant back while it is not being read.
    pub(super) async fn alone(
        viewings: Arc<Viewings>,
        viewing: Arc<Viewing>,
        range: Range<u64>,
    ) -> Result<Self, Failure> {
        let key = (blake3::Hash::from_bytes(rand::random()), viewing.title.name.clone());
        let seat = Player::new(viewing, true).seat();
        // A download has no grant to give back.
        if !seat.player.viewing.is_download() {
            viewings.known.lock().insert(key, seat.player.clone());
        }
        Self::seated(viewings, seat, range).await
    }

    async fn seated(viewings: Arc<Viewings>, seat: Seat, range: Range<u64>) -> Result<Self, Failure> {
        let reader = Reader::open(seat.player.viewing.clone(), range).await?;
        Ok(Self { viewings, reader, seat, is_on_loan: false, next_review: Instant::now() + OVERLAP })
    }

    pub fn viewing(&self) -> Arc<Viewing> {
        self.reader.viewing().clone()
    }

    pub fn is_local(&self) -> bool {
        self.reader.viewing().is_local()
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if Instant::now() >= self.next_review && !self.reader.remaining().is_empty() {
            self.review().await;
        }

        let mut starved_since = None;
        let bytes = loop {
            match self.read().await {
                Err(Failure::Refused(_))
                    if self.is_on_loan
                        && starved_since.get_or_insert_with(Instant::now).elapsed() < OUTAGE_PATIENCE =>
                {
                    sleep(STIR_EVERY).await;
                    self.leave_viewing(true).await;
                }
                bytes => break bytes?,
            }
        };
        if let (Seat { player, number }, Some(bytes)) = (&self.seat, &bytes) {
            let mut state = player.state.lock();
            state.playhead.deliver(player.now(), bytes.len() as u64, self.reader.remaining().start);
            state.responses.insert(*number, Instant::now());
        }
        Ok(bytes)
    }

    /// A viewer who is kept waiting has not gone quiet, and keeps their grant.
    async fn read(&mut self) -> Result<Option<Bytes>, Failure> {
        let (mut next, player) = (std::pin::pin!(self.reader.next()), &self.seat.player);
        loop {
            match timeout(STIR_EVERY, &mut next).await {
                Ok(bytes) => return bytes,
                Err(_) => player.state.lock().playhead.stir(player.now()),
            }
        }
    }

    /// A response that keeps flowing beside an older one gets a grant of its own. While there is none to
    /// be had it runs on lent capacity, and so takes nothing from the person who came first.
    async fn review(&mut self) {
        self.next_review = Instant::now() + OVERLAP;
        if self.is_on_loan || self.seat.is_crowded() {
            self.leave_viewing(!self.is_on_loan).await;
        }
    }

    async fn leave_viewing(&mut self, needs_new_loan: bool) {
        let (old, rest) = (self.reader.viewing().clone(), self.reader.remaining());
        let viewings = self.viewings.clone();
        let leave_for = |usage| Self::alone(viewings.clone(), old.another(usage), rest.clone());
        match leave_for(Use::Player).await {
            Ok(playback) => *self = playback,
            Err(_) if !needs_new_loan => {}
            Err(_) => {
                if let Ok(playback) = leave_for(Use::Download).await {
                    *self = Self { is_on_loan: true, ..playback };
                }
            }
        }
    }
}
