//! Getting a title's bytes to this node at a granted rate, from wherever they are.
//!
//! A [`Supply`] serves one viewing, copy or download. It has one [`Feed`] at a time, which is a grant and
//! the tap that goes with it, and any number of [`Reader`]s, which share that feed's rate. When the feed
//! fails or is moved, readers go on from the same byte on the next.

mod admit;
mod mend;
mod reader;
mod ride;
mod tap;

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use matinee_model::cluster::Purpose;
use matinee_model::{MemberName, Refusal, RoundTrip};
use matinee_proto::{Failure, Record};
use matinee_store::Need;
use parking_lot::Mutex;

pub use self::admit::is_a_seek;
pub use self::reader::{OUTAGE_PATIENCE, Reader};
pub use self::ride::Ride;
use self::tap::RemoteTap;
use crate::cluster::{Booking, Granted};
use crate::counters::METRICS;
use crate::delivery::Delivery;
use crate::delivery::audience::Counted;
use crate::delivery::paced::PacedReplica;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// Under a grant for this purpose, and faster where capacity is lent.
    Granted(Purpose),
    /// At exactly the rate of its grant.
    Steady(Purpose),
    /// A download on lent capacity.
    Bulk,
}

impl Use {
    fn purpose(self) -> Option<Purpose> {
        match self {
            Self::Granted(purpose) | Self::Steady(purpose) => Some(purpose),
            Self::Bulk => None,
        }
    }

    /// Whether someone is waiting for these bytes.
    fn is_watched(self) -> bool {
        matches!(self.purpose(), Some(Purpose::Viewing | Purpose::Keeping))
    }

    fn borrows(self) -> bool {
        !matches!(self, Self::Steady(_))
    }
}

/// What the leader said when the title was looked up, and so need not be asked again.
pub enum Offer {
    /// With the id of the request.
    Verdict(u64, Result<Granted, Refusal>),
    Sources(Vec<MemberName>),
}

pub struct Supply {
    delivery: Arc<Delivery>,
    pub title: Arc<Record>,
    usage: Use,
    /// Viewings in the order in which they began, and then the copies that nobody watches.
    rank: u64,
    feed: Mutex<Option<Arc<Feed>>>,
    /// Held while the feed is being replaced, so that readers who stumble together replace it once.
    changing: tokio::sync::Mutex<()>,
    /// The nodes that had the whole title when last heard of.
    sources: Mutex<Vec<MemberName>>,
    offer: Mutex<Option<Offer>>,
    has_begun: AtomicBool,
    /// A reader is waiting for a source to come back.
    is_cut_off: AtomicBool,
    /// Names this supply's request, and its claim if it is refused, until the request is granted.
    request_id: Mutex<u64>,
    /// The viewer's address, and their place in its count while they have a grant.
    address: Mutex<(Option<IpAddr>, Option<Counted>)>,
}

pub struct Feed {
    tap: Tap,
    /// None for bulk work, and for a viewer who rides on the grant of the copy that they started.
    booking: Option<Arc<Booking>>,
}

enum Tap {
    Local(PacedReplica),
    /// On the copy that the viewer's own stream fills.
    Riding(PacedReplica, Ride),
    Remote(Box<RemoteTap>),
}

impl Supply {
    /// A supply that has asked for nothing yet.
    pub fn new(delivery: Arc<Delivery>, title: Arc<Record>, usage: Use) -> Arc<Self> {
        static BEGUN: AtomicU64 = AtomicU64::new(0);
        let rank = BEGUN.fetch_add(1, Ordering::Relaxed) + if usage.is_watched() { 0 } else { 1 << 62 };
        let (feed, changing, sources, offer, has_begun, address) = Default::default();
        Arc::new(Self {
            delivery,
            title,
            usage,
            rank,
            feed,
            changing,
            sources,
            offer,
            has_begun,
            is_cut_off: AtomicBool::new(false),
            address,
            request_id: Mutex::new(rand::random()),
        })
    }

    pub fn viewing(delivery: Arc<Delivery>, title: Arc<Record>) -> Arc<Self> {
        Self::new(delivery, title, Use::Granted(Purpose::Viewing))
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.address.lock().0
    }

    pub fn set_address(&self, address: Option<IpAddr>) {
        self.address.lock().0 = address;
    }

    /// Keeps an offer for the first reader. It is given back if the supply turns out not to need it.
    pub fn take_up(&self, offer: Option<Offer>) {
        let is_granted =
            self.current().is_some() || matches!(*self.offer.lock(), Some(Offer::Verdict(_, Ok(_))));
        if let (Some(offer), false) = (offer, is_granted) {
            if let Offer::Verdict(id, _) = offer {
                *self.request_id.lock() = id;
            }
            *self.offer.lock() = Some(offer);
        }
    }

    /// Has the viewer count as one who was already watching.
    pub fn resume(&self) {
        self.has_begun.store(true, Ordering::Relaxed);
    }

    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off.load(Ordering::Relaxed)
    }

    pub fn is_bulk(&self) -> bool {
        self.usage == Use::Bulk
    }

    pub fn is_local(&self) -> bool {
        self.current().is_some_and(|feed| matches!(feed.tap, Tap::Local(_)))
    }

    /// To the present source.
    pub fn round_trip(&self) -> RoundTrip {
        match self.current().as_deref() {
            Some(Feed { tap: Tap::Remote(tap), .. }) => self.delivery.lines.to(&tap.source).round_trip(),
            _ => RoundTrip::default(),
        }
    }

    /// Gives the grant back. A reader that goes on later asks for another.
    pub fn release(&self) {
        let granted = (self.feed.lock().take(), self.offer.lock().take());
        drop(granted);
        self.address.lock().1 = None;
    }

    /// Starts from a grant that the leader has already made.
    pub async fn start_with(self: &Arc<Self>, granted: Granted) -> Result<(), Failure> {
        let feed = self.granted_feed(granted, 0..self.title.size.0).await?;
        self.install(feed);
        Ok(())
    }

    /// Follows the leader's order to change source. If that fails, the new grant is what is given back.
    pub async fn move_to(self: &Arc<Self>, from: u64, granted: Granted) -> Result<(), Failure> {
        let _changing = self.changing.lock().await;
        if self.current().is_none_or(|feed| feed.booking.as_ref().is_none_or(|booking| booking.id != from)) {
            return Ok(());
        }
        let feed = if granted.sources.first() == Some(&self.delivery.name) {
            let tap = self.local_tap(0, Need::Complete).await?.ok_or_else(Failure::version_gone)?;
            Feed { tap: Tap::Local(tap), booking: Some(granted.booking) }
        } else {
            self.granted_feed(granted, 0..0).await?
        };
        self.install(feed);
        Ok(())
    }

    fn current(&self) -> Option<Arc<Feed>> {
        self.feed.lock().clone()
    }

    /// The present feed, or a new one that starts on `range`.
    async fn feed(self: &Arc<Self>, range: &Range<u64>) -> Result<Arc<Feed>, Failure> {
        if let Some(feed) = self.current() {
            return Ok(feed);
        }
        let _changing = self.changing.lock().await;
        match self.current() {
            Some(feed) => Ok(feed),
            None if self.usage.purpose() == Some(Purpose::Viewing) => self.admit_viewer(range).await,
            None => Ok(self.install(self.admit(range).await?)),
        }
    }

    async fn admit_viewer(self: &Arc<Self>, range: &Range<u64>) -> Result<Arc<Feed>, Failure> {
        let (is_returning, viewing) = (self.is_returning(), *self.request_id.lock());
        let admit = async {
            let counted = self
                .address()
                .map(|address| self.delivery.audience.enter(address, is_returning))
                .transpose()?;
            let feed = self.install(self.admit(range).await?);
            self.address.lock().1 = counted;
            Ok(feed)
        };
        let feed = admit.await;

        let result = match &feed {
            Ok(_) if self.is_local() => "local",
            Ok(_) => "remote",
            Err(Failure::Refused(_)) => "refused",
            Err(_) => "failed",
        };
        tracing::debug!(%viewing, title = self.title.name.as_str(), is_returning, result, "a viewer has asked");
        if !is_returning {
            METRICS.count_admission(result);
            self.delivery
                .access_log
                .iter()
                .for_each(|log| log.record(&self.title, &self.delivery.name, result, viewing));
        }
        feed
    }

    /// Makes one attempt to replace `failed`, by any node but those to `avoid`.
    async fn replace(
        self: &Arc<Self>,
        failed: &Arc<Feed>,
        range: &Range<u64>,
        avoid: &[MemberName],
    ) -> Result<(), Failure> {
        let _changing = self.changing.lock().await;
        if self.current().is_some_and(|feed| Arc::ptr_eq(&feed, failed)) {
            self.install(self.another_feed(failed, range, avoid).await?);
        }
        Ok(())
    }

    fn install(self: &Arc<Self>, feed: impl Into<Arc<Feed>>) -> Arc<Feed> {
        let feed = feed.into();
        feed.booking.iter().for_each(|booking| self.delivery.owners.set(booking, self));
        self.resume();
        let old = (self.feed.lock().replace(feed.clone()), self.offer.lock().take());
        drop(old);
        feed
    }

    fn source_of<'a>(&'a self, feed: &'a Feed) -> &'a MemberName {
        match &feed.tap {
            Tap::Local(_) | Tap::Riding(..) => &self.delivery.name,
            Tap::Remote(tap) => &tap.source,
        }
    }
}
