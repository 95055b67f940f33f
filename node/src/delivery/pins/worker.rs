//! The task that starts, stops and gives up the titles of this site's pins.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use matinee_model::Version;
use matinee_model::site::pins::{self, Stock};
use matinee_proto::Failure;
use tokio::time::{Instant, sleep};

use super::fill::{Fill, Spell};
use super::{Filler, LOOK_EVERY};

/// Drawing up the queue visits every pinned title. That is done no more often than the first of these, and no less
/// often than the second, so that a replica which has been lost is fetched again.
const REDRAW: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));
/// After a failure nothing is begun for a while, which doubles with each in a row from the first of these to the second.
const PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

#[derive(Default)]
struct Worker {
    queue: VecDeque<Stock>,
    running: HashSet<Version>,
    spells: FuturesUnordered<BoxFuture<'static, (Version, Spell)>>,
    /// Begun, and not being fetched just now.
    stopped: HashMap<Version, Fill>,
    /// They have failed, and so wait until the others have had a try.
    put_off: HashSet<Version>,
    setback: Option<(Instant, Duration)>,
}

impl Filler {
    /// Never returns.
    pub async fn keep_filling(self: Arc<Self>) {
        let mut worker = Worker::default();
        for (title, writer) in self.delivery.store.resume_all().await {
            self.shared.lock().begun.insert(title.version, writer.written());
            worker.stopped.insert(title.version, Fill::of(title, writer));
        }

        let (mut pins, mut catalog) = (self.delivery.site.pins(), self.mirror.changes());
        let mut drawn = None::<Instant>;
        loop {
            let has_changed = pins.has_changed().unwrap_or(false) || catalog.has_changed().unwrap_or(false);
            if drawn.is_none_or(|drawn| drawn.elapsed() >= if has_changed { REDRAW.0 } else { REDRAW.1 }) {
                catalog.mark_unchanged();
                let pins = pins.borrow_and_update().clone();
                (worker.queue, drawn) = (self.backlog(&pins).queue.into(), Some(Instant::now()));
            }
            worker.give_up_unwanted(&self);
            worker.start_those_due(&self);

            let (began, is_fetching) = (Instant::now(), !worker.running.is_empty());
            tokio::select! {
                Some((version, spell)) = worker.spells.next() => worker.take(&self, version, spell),
                () = sleep(LOOK_EVERY) => {}
            }
            self.note_time_spent(if is_fetching { began.elapsed() } else { Duration::ZERO });
        }
    }
}

impl Worker {
    fn give_up_unwanted(&mut self, filler: &Filler) {
        let (pins, shared) = (filler.delivery.site.pins(), &mut *filler.shared.lock());
        let is_unwanted = |version: &Version, fill: &mut Fill| {
            let is_deleted = filler.mirror.is_current() && filler.mirror.title_at(*version).is_none();
            let is_pinned = pins.borrow().cover(fill.title.name.as_str());
            // One of which nothing has come would only hold room and files.
            is_deleted
                || !is_pinned
                || fill.writer.is_removed()
                || fill.writer.written() == 0
                || shared.spared.contains(version)
        };
        for (version, fill) in self.stopped.extract_if(is_unwanted).collect::<Vec<_>>() {
            fill.writer.abandon();
            shared.begun.remove(&version);
        }
    }

    fn start_those_due(&mut self, filler: &Arc<Filler>) {
        let may_fill = !self.queue.is_empty() && filler.may_fill() && !filler.leader.is_draining();
        let mut shared = filler.shared.lock();
        let has_turn = |title: &&Stock| {
            !self.put_off.contains(&title.version) && !shared.spared.contains(&title.version)
        };
        let due = if may_fill { pins::due(self.queue.iter().filter(has_turn)) } else { Vec::new() };
        if due.is_empty() {
            self.put_off.clear();
        }
        shared.due.clone_from(&due);

        let is_pausing = self.setback.is_some_and(|(failed, pause)| failed.elapsed() < pause);
        for version in due.into_iter().filter(|_| !is_pausing) {
            let title =
                filler.mirror.title_at(version).filter(|_| !filler.delivery.store.has_complete(version));
            let Some(title) = title else {
                self.cross_off(version);
                continue;
            };
            if !self.running.insert(version) {
                continue;
            }
            shared.begun.entry(version).or_default();
            let (filler, fill) = (filler.clone(), self.stopped.remove(&version));
            self.spells.push(Box::pin(async move {
                let fill = match fill {
                    Some(fill) => fill,
                    None => match Fill::begin(&filler.delivery, title).await {
                        Ok(fill) => fill,
                        Err(cause) => return (version, Spell::Failed(cause)),
                    },
                };
                (version, fill.run(&filler.delivery, |bytes| filler.note_progress(version, bytes)).await)
            }));
        }
    }

    fn take(&mut self, filler: &Filler, version: Version, spell: Spell) {
        self.running.remove(&version);
        match spell {
            Spell::Stopped(fill, cause) => {
                self.stopped.insert(version, *fill);
                return cause.into_iter().for_each(|cause| self.note_failure(filler, version, &cause));
            }
            Spell::Failed(cause) => self.note_failure(filler, version, &cause),
            Spell::Complete => {
                self.cross_off(version);
                // What was put off is tried again in its turn, unless it would fail over and over at no pause.
                if self.setback.take().is_some_and(|(failed, _)| failed.elapsed() >= PAUSES.1) {
                    self.put_off.clear();
                }
            }
        }
        filler.shared.lock().begun.remove(&version);
    }

    /// An outage is no fault of the title's, which keeps its turn.
    fn note_failure(&mut self, filler: &Filler, version: Version, cause: &Failure) {
        if !filler.leader.is_in_touch() {
            return;
        }
        let pause = self.setback.map_or(PAUSES.0, |(_, pause)| PAUSES.1.min(2 * pause));
        if pause < PAUSES.1 {
            let title = filler.mirror.title_at(version).map(|title| title.name.to_string());
            tracing::warn!(title, %cause, "a pinned title cannot be fetched for now");
        }
        self.setback = Some((Instant::now(), pause));
        self.put_off.insert(version);
    }

    fn cross_off(&mut self, version: Version) {
        if let Some(place) = self.queue.iter().position(|title| title.version == version) {
            self.queue.remove(place);
        }
    }
}
