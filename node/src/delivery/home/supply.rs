//! Keeping a feed supplied: a hold on some source, at the feed's rate, through failures and moves.
//!
//! The grant belongs to the home, so changing source needs no leader.

use std::sync::Arc;
use std::time::Duration;

use matinee_model::home::FeedId;
use matinee_model::home::line::Terms;
use matinee_model::{MemberName, Refusal};
use matinee_proto::internal::hold_request::Priority;
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::{Failure, Record, Wire};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep};

use super::Home;
use super::account::Entry;
use super::hold::{Hold, Way};
use super::state::will_pass;
use crate::counters::METRICS;

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// What the model and the leader want of a hold.
pub(super) struct Wishes {
    pub terms: Terms,
    /// Names it in the source's log and claims.
    pub grant: u64,
    /// The source that the leader chose when it last moved the viewer, and the grant that it made for that.
    pub move_to: Option<(MemberName, u64)>,
}

/// A pump's side of a supply: it hears of each turn, and says when one has failed.
#[derive(Clone)]
pub(super) struct Turns {
    /// `None` while there is no source to ask.
    pub current: watch::Receiver<Option<Turn>>,
    pub complaints: mpsc::UnboundedSender<Complaint>,
}

/// One try at fetching. A pump that fails complains once, and then waits for the next.
#[derive(Clone)]
pub(super) struct Turn {
    pub number: u64,
    pub way: Way,
    pub follows: bool,
}

pub(super) struct Complaint {
    pub turn: u64,
    pub feed: FeedId,
    pub cause: Failure,
    /// Whether any bytes came in that turn.
    pub had_bytes: bool,
}

pub(super) struct Supply {
    home: Arc<Home>,
    feed: FeedId,
    title: Arc<Record>,
    priority: Priority,
    is_viewing: bool,
    sources: Vec<MemberName>,
    wishes: watch::Receiver<Wishes>,
    last_move: Option<u64>,
    turn: watch::Sender<Option<Turn>>,
    complaints: mpsc::UnboundedReceiver<Complaint>,
}

/// One spell without bytes.
struct Search {
    began: Instant,
    /// The sources that have been found unable to give the next bytes.
    avoid: Vec<MemberName>,
    /// There is no other source, so this one is waited for, however slow.
    follows: bool,
}

impl Supply {
    pub fn new(
        home: Arc<Home>,
        feed: FeedId,
        account: &Entry,
        priority: Priority,
        wishes: watch::Receiver<Wishes>,
    ) -> (Self, Turns) {
        let ((turn, turns), (complain, complaints)) = (watch::channel(None), mpsc::unbounded_channel());
        let (title, sources, is_viewing) =
            (account.title.clone(), account.sources.clone(), account.is_viewing());
        let supply = Self {
            home,
            feed,
            title,
            priority,
            is_viewing,
            sources,
            wishes,
            last_move: None,
            turn,
            complaints,
        };
        (supply, Turns { current: turns, complaints: complain })
    }

    /// Returns when the feed has ended.
    pub async fn run(mut self) {
        let mut hold = match self.first_hold().await {
            Ok(hold) => hold,
            Err(cause) => return self.home.fail_feed(self.feed, self.feed, cause),
        };
        if self.is_viewing {
            self.priority = Priority::Returning;
        }

        let mut search = None;
        loop {
            self.home.note_hold(self.feed, &hold);
            tokio::select! {
                Some(Complaint { turn, feed, cause, had_bytes }) = self.complaints.recv() => {
                    if self.turn.borrow().as_ref().is_none_or(|present| present.number != turn) {
                        continue;
                    }
                    search.take_if(|_| had_bytes);
                    if let Err(cause) = self.recover(&mut hold, cause, &mut search).await {
                        return self.home.fail_feed(self.feed, feed, cause);
                    }
                    self.wishes.mark_changed();
                }
                changed = self.wishes.changed() => match changed {
                    Ok(()) => self.follow_wishes(&mut hold).await,
                    Err(_) => return,
                },
            }
        }
    }

    async fn first_hold(&mut self) -> Result<Hold, Failure> {
        if self.sources.is_empty() {
            self.sources = self.home.leader.lookup(Key::Version(self.title.version.to_wire())).await?.sources;
        }
        match self.hold_any(&self.sources, self.is_viewing && self.priority == Priority::New).await {
            Ok(hold) => Ok(hold),
            Err(cause) => Err(self.home.explain(self.title.version, cause).await),
        }
    }

    /// The old hold goes only once there is a new one.
    async fn follow_wishes(&mut self, hold: &mut Hold) {
        let (terms, move_to) = {
            let wishes = self.wishes.borrow_and_update();
            (wishes.terms, wishes.move_to.clone())
        };
        let is_new = |(_, grant): &(MemberName, u64)| self.last_move.replace(*grant) != Some(*grant);
        let move_to = move_to.filter(is_new).map(|(source, _)| source);
        let must_replace = !hold.can_resize() && terms.floor > hold.rate();
        let outcome = match move_to.or_else(|| must_replace.then(|| hold.source().clone())) {
            Some(source) => self.hold_on(&source, false, |_| ()).await.map(|new| {
                self.begin_turn(&new.way, false);
                *hold = new;
            }),
            None => hold.set_terms(terms).await,
        };
        if let Err(cause) = outcome {
            tracing::debug!(source = %hold.source(), %cause, "a hold stays as it is");
            self.home.update(|state, _| state.model.limit_feed(self.feed, hold.rate()));
        }
    }

    /// Returns when the pumps have something new to try, or fails if nothing is going to help.
    async fn recover(
        &mut self,
        hold: &mut Hold,
        cause: Failure,
        search: &mut Option<Search>,
    ) -> Result<(), Failure> {
        // Only bulk work is refused in mid-stream, and no other source would feed it better.
        if matches!(cause, Failure::Refused(_)) {
            return Err(cause);
        }
        tracing::debug!(source = %hold.source(), %cause, "a feed has failed");
        self.turn.send_replace(None);
        // A source may go on giving holds while its line is down.
        if let (Some(search), Failure::Unavailable(_)) = (&search, &cause) {
            self.pause(search, &cause).await;
        }
        let search =
            search.get_or_insert_with(|| Search { began: Instant::now(), avoid: Vec::new(), follows: false });
        if matches!(cause, Failure::Damaged(_) | Failure::OutOfRange(_)) {
            search.avoid.push(hold.source().clone());
        }

        loop {
            let obstacle = match self.another_hold(hold.source(), &search.avoid).await {
                Ok(new) => {
                    self.note_failover(&cause);
                    *hold = new;
                    return Ok(());
                }
                Err(obstacle) => obstacle,
            };
            let is_last_holder = obstacle == Refusal::NO_HOLDER.into() || !will_pass(&obstacle);
            let is_overdue = search.began.elapsed() > self.home.patience();
            let retries_old_hold = match cause {
                Failure::OutOfRange(_) if !std::mem::replace(&mut search.follows, true) => break,
                Failure::OutOfRange(_) if is_last_holder && is_overdue => return Err(cause),
                // A copy there may have come far enough meanwhile.
                Failure::OutOfRange(_) => true,
                Failure::Damaged(_) if is_last_holder || is_overdue => return Err(cause),
                Failure::Damaged(_) => false,
                _ if !will_pass(&obstacle) && is_overdue => return Err(cause),
                // The source may be back, and full only because it still has this very hold. And a title that has
                // been deleted can be read under no other.
                _ => !matches!(obstacle, Failure::Unavailable(_)),
            };
            self.pause(search, &cause).await;
            if retries_old_hold {
                break;
            }
        }
        self.begin_turn(&hold.way, search.follows);
        Ok(())
    }

    async fn pause(&self, search: &Search, cause: &Failure) {
        self.home.note_trouble(self.feed, cause);
        sleep((search.began.elapsed() / 20).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }

    fn note_failover(&self, cause: &Failure) {
        if !matches!(cause, Failure::OutOfRange(_)) {
            METRICS.failovers.inc();
            let (viewing, title) = (self.wishes.borrow().grant, self.title.name.as_str());
            tracing::info!(%viewing, title, %cause, "a stream has failed over");
        }
    }

    async fn another_hold(&mut self, failed: &MemberName, avoid: &[MemberName]) -> Result<Hold, Failure> {
        let mut gone = None;
        if self.home.leader.is_in_touch() {
            match self.home.look_up_quickly(self.title.version).await {
                Some(Ok(listing)) if !listing.sources.is_empty() => self.sources = listing.sources,
                Some(Err(cause @ Failure::NoSuchTitle(_))) => gone = Some(cause),
                _ => {}
            }
        }

        // The source that failed comes last, in case it has only been restarted.
        let mut sources = self.sources.clone();
        sources.retain(|source| !avoid.contains(source));
        sources.sort_by_key(|source| source == failed);
        self.hold_any(&sources, false).await.map_err(|cause| gone.unwrap_or(cause))
    }

    /// A hold on the first of `sources` that will have it.
    async fn hold_any(&self, sources: &[MemberName], must_fit: bool) -> Result<Hold, Failure> {
        let mut failure = None;
        for source in sources.iter().filter(|source| **source != self.home.name) {
            match self.hold_on(source, must_fit, |way| self.begin_turn(way, false)).await {
                Ok(hold) => return Ok(hold),
                Err(cause) => failure = failure.or(Some(cause)),
            }
            self.turn.send_replace(None);
        }
        Err(failure.unwrap_or(Refusal::NO_HOLDER.into()))
    }

    async fn hold_on(
        &self,
        source: &MemberName,
        must_fit: bool,
        show: impl Fn(&Way),
    ) -> Result<Hold, Failure> {
        let (terms, grant) = {
            let wishes = self.wishes.borrow();
            (wishes.terms, wishes.grant)
        };
        let request = internal::HoldRequest {
            version: self.title.version.to_wire(),
            home: self.home.name.to_string(),
            priority: self.priority.into(),
            grant,
            ..Default::default()
        };
        Hold::take(&self.home, source, request, terms, must_fit, show).await
    }

    fn begin_turn(&self, way: &Way, follows: bool) {
        self.turn.send_replace(Some(Turn { number: rand::random(), way: way.clone(), follows }));
    }
}
