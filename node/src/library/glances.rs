//! Responses that are no viewing: a subtitle, a poster, or a media server's look at a title's head and tail.
//!
//! They run on lent capacity, and so take no viewer's place and count as no demand. `model::scanning` says who is scanning.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_media::names::Kind;
use matinee_model::scanning::{Habit, is_a_probe};
use matinee_model::{Time, TitleName};
use matinee_proto::{Failure, Record};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::viewer::Program;
use super::{Library, Playback, Viewer};
use crate::delivery::{Reader, Use, Viewing};

/// A scan is asked for in steps that double from the first to the last, so little crosses the link that it does not read.
const STEP_BYTES: (u64, u64) = (256 * 1024, 1024 * 1024);

/// A scan that is lent nothing gives up before it counts as starved, and would claim capacity ahead of new viewers.
const PATIENCE: Duration = Duration::from_secs(2);
const SIDECAR_PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE_TRIPS: u32 = 10;

const MAX_CLIENTS: usize = 4096;

pub struct Habits {
    origin: Instant,
    by_client: Mutex<HashMap<blake3::Hash, Habit>>,
}

/// One response's bytes, whichever way they come.
pub struct Body {
    source: Source,
    visit: Visit,
}

enum Source {
    Viewing(Box<Playback>),
    Glance(Box<Glance>),
}

struct Glance {
    reader: Reader,
    began: Instant,
    /// When it may next ask to become a viewing. A sidecar never does.
    next_try: Option<Instant>,
}

/// Notes in the client's habit, when it is dropped, how the response went.
struct Visit {
    library: Arc<Library>,
    viewer: Viewer,
    title: Arc<Record>,
    start: u64,
    /// What is still to be sent.
    rest: Range<u64>,
}

impl Habits {
    pub fn new() -> Self {
        Self { origin: Instant::now(), by_client: Mutex::default() }
    }

    fn with<T>(&self, viewer: Viewer, look: impl FnOnce(&mut Habit, Time) -> T) -> Option<T> {
        let client = viewer.client.filter(|_| viewer.program != Program::Browser)?;
        let (habits, now) = (&mut *self.by_client.lock(), Time::ORIGIN + self.origin.elapsed());
        if habits.len() >= MAX_CLIENTS && !habits.contains_key(&client) {
            habits.retain(|_, habit| !habit.is_stale(now));
            // Forgetting only makes a scan count as viewers for a moment.
            if habits.len() >= MAX_CLIENTS / 2 {
                habits.clear();
            }
        }
        Some(look(habits.entry(client).or_default(), now))
    }
}

impl Library {
    /// Whether a request for `name` will be served with no grant, unless that turns out to be a folder title.
    pub fn would_glance(&self, viewer: Viewer, name: &TitleName) -> bool {
        Kind::of(name.as_str()).is_sidecar()
            || self.habits.with(viewer, |habit, now| habit.would_glance(now, name)) == Some(true)
    }

    /// A range of a title's stored bytes. The viewer is admitted, if that is what they are.
    pub async fn respond(
        self: &Arc<Self>,
        viewer: Viewer,
        title: Arc<Record>,
        range: Range<u64>,
        is_part: bool,
    ) -> Result<Body, Failure> {
        let is_glance = title.folder.is_none()
            && self.would_glance(viewer, &title.name)
            && !self.viewings.is_mid_title(viewer, &title);
        let source = if is_glance {
            let is_kept = Kind::of(title.name.as_str()).is_sidecar();
            let viewing = Viewing::new(self.delivery.clone(), title.clone(), Use::Glance { is_kept }, None);
            let first = if is_kept { range.clone() } else { step(range.start, &range) };
            let (reader, began) = (Reader::open(viewing, first).await?, Instant::now());
            Source::Glance(Glance { reader, began, next_try: (!is_kept).then_some(began) }.into())
        } else {
            Source::Viewing(
                Playback::start(self.viewings.clone(), viewer, title.clone(), range.clone(), is_part)
                    .await?
                    .into(),
            )
        };

        self.habits.with(viewer, |habit, now| habit.begin_response(now, &title.name, range.start, is_glance));
        Ok(Body {
            source,
            visit: Visit { library: self.clone(), viewer, title, start: range.start, rest: range },
        })
    }
}

impl Body {
    /// Whether it needs nothing from the link.
    pub fn is_local(&self) -> bool {
        match &self.source {
            Source::Viewing(playback) => playback.is_local(),
            Source::Glance(glance) => glance.reader.viewing().is_local(),
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if let Source::Glance(glance) = &mut self.source
            && let Some(playback) = Box::pin(glance.turn_into_viewing(&self.visit)).await
        {
            self.source = Source::Viewing(playback.into());
        }
        let bytes = match &mut self.source {
            Source::Viewing(playback) => playback.next().await?,
            Source::Glance(glance) => Box::pin(glance.next(&self.visit)).await?,
        };
        self.visit.rest.start += bytes.as_ref().map_or(0, Bytes::len) as u64;
        Ok(bytes)
    }
}

impl Glance {
    async fn next(&mut self, visit: &Visit) -> Result<Option<Bytes>, Failure> {
        if self.reader.remaining().is_empty() && !visit.rest.is_empty() {
            self.reader = Reader::open(self.reader.viewing().clone(), step(visit.start, &visit.rest)).await?;
        }
        let least = if self.next_try.is_some() { PATIENCE } else { SIDECAR_PATIENCE };
        let patience = visit.library.delivery.home.round_trip().allow(least, PATIENCE_TRIPS);
        let full = |_| {
            Failure::Unavailable("viewers have all of the link just now, and none is spare for this".into())
        };
        timeout(patience, self.reader.next()).await.map_err(full)?
    }

    /// While that is refused, it goes on as it is.
    async fn turn_into_viewing(&mut self, visit: &Visit) -> Option<Playback> {
        let Visit { library, viewer, title, start, rest } = visit;
        if rest.is_empty()
            || is_a_probe(rest.start - start, self.began.elapsed())
            || Instant::now() < self.next_try?
        {
            return None;
        }
        self.next_try = Some(Instant::now() + PATIENCE);
        Playback::start(library.viewings.clone(), *viewer, title.clone(), rest.clone(), true).await.ok()
    }
}

/// The next step of a response that began at `start`.
fn step(start: u64, rest: &Range<u64>) -> Range<u64> {
    rest.start..rest.end.min(rest.start + (rest.start - start).clamp(STEP_BYTES.0, STEP_BYTES.1))
}

impl Drop for Visit {
    fn drop(&mut self) {
        // A short title fits in the sockets' buffers, so it is sent whole however little of it is read.
        let is_dropped = !self.rest.is_empty() || self.viewer.program == Program::Prober;
        let sent = self.start..self.rest.start;
        self.library
            .habits
            .with(self.viewer, |habit, now| habit.end_response(now, &self.title.name, sent, is_dropped));
    }
}
