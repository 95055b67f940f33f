//! Finding a feed: on this node if it can, with no leader; else by the leader's grant; and after a
//! failure from another source under the same grant, which needs no leader either.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use matinee_model::budget::{Ask, Priority};
use matinee_model::cluster::Purpose;
use matinee_model::stripe::PIECE_BYTES;
use matinee_model::{MemberName, Refusal};
use matinee_proto::internal::{self, hold_request, lookup_request::Key};
use matinee_proto::{Failure, Wire};
use matinee_store::{Need, Origin};
use tokio::time::{Instant, sleep, timeout};

use super::tap::{RemoteTap, Standing};
use super::{Feed, Offer, Supply, Tap, Use};
use crate::cluster::{Booking, Granted, no_leader};
use crate::delivery::paced::PacedReplica;

const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A failover does not wait long for a leader, which may have died with the source.
const LOOKUP_PATIENCE: Duration = Duration::from_millis(300);

/// Whether a viewer who starts so far into a title is not watching it from its beginning.
pub fn is_a_seek(offset: u64) -> bool {
    offset > PIECE_BYTES
}

impl Supply {
    pub(super) async fn admit(self: &Arc<Self>, range: &Range<u64>) -> Result<Feed, Failure> {
        let (offset, offer) = (range.start, self.offer.lock().take());
        let need = if self.usage == Use::Bulk { Need::Complete } else { Need::Open };
        let trouble = match self.local_feed(offset, need).await {
            Ok(Some(feed)) => return Ok(feed),
            Ok(None) => None,
            Err(trouble) => Some(trouble),
        };

        let at_home = if let Some(Failure::Refused(refusal)) = &trouble { Some(refusal) } else { None };
        let remote = self.remote_feed(range, offer, at_home).await;
        let Err(cause) = remote else { return remote };

        // A replica that is closed to new viewers is still better than a refusal.
        if let (None, Ok(Some(feed))) = (
            &trouble,
            self.local_feed(offset, Need::Usable).await.map(|feed| feed.filter(|_| need == Need::Open)),
        ) {
            return Ok(feed);
        }
        if cause != Refusal::NO_HOLDER.into() {
            return Err(cause);
        }
        let listing = self.delivery.leader.lookup(Key::Version(self.title.version.to_wire()));
        match timeout(self.lookup_patience(), listing).await {
            Ok(Err(gone @ Failure::NoSuchTitle(_))) => Err(gone),
            _ => Err(trouble.unwrap_or(cause)),
        }
    }

    pub(super) async fn another_feed(
        self: &Arc<Self>,
        failed: &Feed,
        range: &Range<u64>,
        avoid: &[MemberName],
    ) -> Result<Feed, Failure> {
        let (here, is_copy) = (&self.delivery.name, self.usage.purpose().is_some_and(Purpose::fills_replica));
        if !is_copy
            && !avoid.contains(here)
            && let Ok(Some(feed)) = self.local_feed(range.start, Need::Complete).await
        {
            return Ok(feed);
        }

        let booking = match &failed.tap {
            Tap::Remote(_) => failed.booking.clone(),
            _ if self.is_bulk() => None,
            _ => return self.follow(self.ask_leader(true, None).await?, range, true).await,
        };
        let mut gone = None;
        if self.delivery.leader.is_in_touch() {
            let listing = self.delivery.leader.lookup(Key::Version(self.title.version.to_wire()));
            match timeout(self.lookup_patience(), listing).await {
                Ok(Ok(listing)) if !listing.sources.is_empty() => *self.sources.lock() = listing.sources,
                Ok(Err(cause @ Failure::NoSuchTitle(_))) => gone = Some(cause),
                _ => {}
            }
        }

        // The source that failed comes last, in case it has only been restarted.
        let mut sources = self.sources.lock().clone();
        sources.retain(|source| !avoid.contains(source));
        sources.sort_by_key(|source| source == self.source_of(failed));
        self.hold_any(&sources, booking, range.clone()).await.map_err(|cause| gone.unwrap_or(cause))
    }

    /// `None` if this node has no replica that meets `need` and reaches `offset`.
    pub(super) async fn local_feed(&self, offset: u64, need: Need) -> Result<Option<Feed>, Failure> {
        let Some(tap) = self.local_tap(offset, need).await? else { return Ok(None) };
        let book =
            || self.delivery.reporter.book_local(&self.title, &self.delivery.name, !self.is_returning());
        Ok(Some(Feed { tap: Tap::Local(tap), booking: (self.usage != Use::Bulk).then(book) }))
    }

    pub(super) async fn local_tap(&self, offset: u64, need: Need) -> Result<Option<PacedReplica>, Failure> {
        let replica = self.delivery.store.replica(self.title.version, need).await?;
        let Some(replica) = replica.filter(|replica| replica.reaches(offset)) else { return Ok(None) };

        let priority = if self.is_returning() { Priority::Returning } else { Priority::New };
        let ask = Ask { asker: *self.request_id.lock(), priority, rate: self.title.rate };
        let flow = match self.usage {
            Use::Bulk => self.delivery.throttle.bulk(None),
            usage => self.delivery.throttle.reserve(ask, usage.borrows(), None)?,
        };
        if self.usage != Use::Bulk && !self.is_returning() {
            self.delivery.store.note_viewer(self.title.version);
        }
        Ok(Some(PacedReplica { replica, flow }))
    }

    pub(super) async fn granted_feed(&self, granted: Granted, first: Range<u64>) -> Result<Feed, Failure> {
        self.sources.lock().clone_from(&granted.sources);
        self.hold_any(&granted.sources, Some(granted.booking), first).await
    }

    fn lookup_patience(&self) -> Duration {
        self.delivery.leader.round_trip().allow(LOOKUP_PATIENCE, 1)
    }

    pub(super) fn is_returning(&self) -> bool {
        self.has_begun.load(Ordering::Relaxed)
    }

    async fn remote_feed(
        self: &Arc<Self>,
        range: &Range<u64>,
        offer: Option<Offer>,
        at_home: Option<&Refusal>,
    ) -> Result<Feed, Failure> {
        let seeking = is_a_seek(range.start.saturating_sub(self.title.index_bytes()));
        let granted = match offer {
            Some(Offer::Sources(sources)) => return self.bulk_feed(sources, range).await,
            Some(Offer::Verdict(_, verdict)) => verdict?,
            None if self.is_bulk() => {
                let listing = self.delivery.leader.lookup(Key::Version(self.title.version.to_wire())).await?;
                return self.bulk_feed(listing.sources, range).await;
            }
            None => self.ask_leader(seeking, at_home).await?,
        };
        self.follow(granted, range, seeking).await
    }

    async fn bulk_feed(&self, sources: Vec<MemberName>, range: &Range<u64>) -> Result<Feed, Failure> {
        self.sources.lock().clone_from(&sources);
        self.hold_any(&sources, None, range.clone()).await
    }

    async fn ask_leader(&self, seeking: bool, at_home: Option<&Refusal>) -> Result<Granted, Failure> {
        let admit = internal::Admit {
            id: *self.request_id.lock(),
            version: self.title.version.to_wire(),
            returning: self.is_returning(),
            seeking,
            at_home: at_home.map(Wire::to_wire),
            ..Default::default()
        };

        let deadline = self.delivery.leader.deadline();
        loop {
            match (self.delivery.reporter.ask(admit.clone()).await.and_then(|answer| answer.verdict), at_home)
            {
                (Some(verdict), _) => return Ok(verdict?),
                (None, Some(refusal)) => return Err(refusal.clone().into()),
                (None, None) if Instant::now() >= deadline => return Err(no_leader()),
                (None, None) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// The feed for a grant that the leader has just made, which may ask this node to keep what it relays.
    async fn follow(
        self: &Arc<Self>,
        granted: Granted,
        range: &Range<u64>,
        seeking: bool,
    ) -> Result<Feed, Failure> {
        *self.request_id.lock() = rand::random();
        let (keeps, booking) = (granted.purpose == Purpose::Keeping && !seeking, granted.booking.clone());
        let feed =
            self.granted_feed(granted, if keeps { 0..self.title.size.0 } else { range.clone() }).await?;
        if keeps {
            let origin = Origin::Relay { title: self.title.clone() };
            if let Ok(writer) = self.delivery.store.create(self.title.version, self.title.size, origin).await
            {
                return Ok(self.ride(feed, writer));
            }
        }
        booking.set_purpose(Purpose::Viewing);
        Ok(feed)
    }

    /// A hold on the first of `sources` that will have it. A source alone grants its bandwidth, so it may
    /// turn down the leader's choice.
    async fn hold_any(
        &self,
        sources: &[MemberName],
        booking: Option<Arc<Booking>>,
        first: Range<u64>,
    ) -> Result<Feed, Failure> {
        let priority = match self.usage.purpose() {
            Some(Purpose::Repair) => hold_request::Priority::Repair,
            Some(Purpose::Viewing | Purpose::Keeping) if self.is_returning() => {
                hold_request::Priority::Returning
            }
            _ => hold_request::Priority::New,
        };
        let request = internal::HoldRequest {
            version: self.title.version.to_wire(),
            home: self.delivery.name.to_string(),
            rate_bps: booking.as_ref().map_or(0, |booking| booking.rate.0),
            borrows: self.usage.borrows(),
            priority: priority.into(),
            grant: booking.as_ref().map_or(0, |booking| booking.id),
            ..Default::default()
        };

        let standing =
            Standing { rank: self.rank, is_new_viewer: self.usage.is_watched() && !self.is_returning() };
        let mut failure = None;
        for source in sources.iter().filter(|source| **source != self.delivery.name) {
            match RemoteTap::hold(&self.delivery, source, request.clone(), standing, first.clone()).await {
                Ok(tap) => {
                    booking.iter().for_each(|booking| booking.set_source(source));
                    return Ok(Feed { tap: Tap::Remote(tap.into()), booking });
                }
                Err(cause) => failure = failure.or(Some(cause)),
            }
        }
        Err(failure.unwrap_or(Refusal::NO_HOLDER.into()))
    }
}
