//! One person watching or downloading one title.
//!
//! A [`Viewing`] has one [`Route`] at a time, which holds its grant, and any number of [`Reader`]s, which share that
//! rate. When the route fails, is moved or has been given back, readers go on from the same byte on the next.

mod admit;
mod local;
mod reader;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use matinee_model::ladder::Ladder;
use matinee_proto::Record;
use parking_lot::Mutex;

use self::local::Local;
pub use self::reader::Reader;
use super::Delivery;
use super::audience::Counted;
use super::home::{Account, Offer, Track};
use crate::cluster::Booking;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// A player's requests for ranges and files, at the rate of what it plays, and faster where capacity is lent.
    Player,
    /// One stream of all that is stored, at the title's rate. Unless it is steady, it too goes faster on loans.
    Stream { is_steady: bool },
    /// On lent capacity alone.
    Download,
    /// The same for a response that is no viewing. What `is_kept` stays as parts, for whoever asks next.
    Glance { is_kept: bool },
}

pub struct Viewing {
    delivery: Arc<Delivery>,
    pub title: Arc<Record>,
    usage: Use,
    /// Viewings are ranked in the order in which they began.
    rank: u64,
    /// Known once a player has had the index of a folder title.
    ladder: OnceLock<Arc<Ladder>>,
    route: Mutex<Option<Arc<Route>>>,
    /// Held while the route is being replaced, so that readers who stumble together replace it once.
    changing: tokio::sync::Mutex<()>,
    offer: Mutex<Option<Offer>>,
    has_begun: AtomicBool,
    /// A reader is waiting for a source or a grant to come back.
    is_cut_off: AtomicBool,
    /// Names its request, and its claim if that is refused, until the request is granted.
    request_id: Mutex<u64>,
    /// The viewer's address, and their place in its count while they have a grant.
    address: Mutex<(Option<IpAddr>, Option<Counted>)>,
}

enum Route {
    /// A whole replica on this node, which needs no decisions.
    Replica(Local),
    /// With the track for whatever is in no rendition.
    Parts(Account, Track),
}

impl Route {
    fn booking(&self) -> Option<Arc<Booking>> {
        match self {
            Self::Replica(local) => local.booking.clone(),
            Self::Parts(account, _) => account.booking(),
        }
    }
}

impl Viewing {
    /// One that has asked for nothing yet.
    pub fn new(
        delivery: Arc<Delivery>,
        title: Arc<Record>,
        usage: Use,
        address: Option<IpAddr>,
    ) -> Arc<Self> {
        let (ladder, route, changing, offer, has_begun, is_cut_off) = Default::default();
        Arc::new(Self {
            rank: delivery.next_rank(matches!(usage, Use::Player | Use::Stream { .. })),
            delivery,
            title,
            usage,
            ladder,
            route,
            changing,
            offer,
            has_begun,
            is_cut_off,
            request_id: Mutex::new(rand::random()),
            address: Mutex::new((address, None)),
        })
    }

    /// For someone else at the same address, who has turned out to be watching the same title.
    pub fn another(&self, usage: Use) -> Arc<Self> {
        let other = Self::new(self.delivery.clone(), self.title.clone(), usage, self.address.lock().0);
        self.ladder.get().into_iter().for_each(|ladder| other.set_ladder(ladder));
        other
    }

    pub fn set_ladder(&self, ladder: &Arc<Ladder>) {
        self.ladder.get_or_init(|| ladder.clone());
    }

    /// Keeps an offer for the first reader. It is given back if the viewing turns out not to need it.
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

    pub fn is_download(&self) -> bool {
        matches!(self.usage, Use::Download | Use::Glance { .. })
    }

    /// Whether it needs nothing from the link for now.
    pub fn is_local(&self) -> bool {
        self.current().is_some_and(|route| match &*route {
            Route::Replica(_) => true,
            Route::Parts(account, _) => account.is_local(),
        })
    }

    /// Gives the grant back. A reader that goes on later asks for another.
    pub fn release(&self) {
        let granted = (self.route.lock().take(), self.offer.lock().take());
        drop(granted);
        self.address.lock().1 = None;
    }

    fn is_returning(&self) -> bool {
        self.has_begun.load(Ordering::Relaxed)
    }

    fn is_steady(&self) -> bool {
        self.usage == Use::Stream { is_steady: true }
    }

    /// Whether it is granted the renditions that it plays, and not the title's rate.
    fn picks_renditions(&self) -> bool {
        self.usage == Use::Player && self.title.has_renditions()
    }

    fn ladder(&self) -> Option<&Ladder> {
        self.ladder.get().map(Arc::as_ref).filter(|_| self.picks_renditions())
    }

    fn current(&self) -> Option<Arc<Route>> {
        self.route.lock().clone()
    }

    fn install(self: &Arc<Self>, route: Route) -> Arc<Route> {
        let route = Arc::new(route);
        route.booking().iter().for_each(|booking| self.delivery.owners.set(booking, self));
        self.resume();
        let old = (self.route.lock().replace(route.clone()), self.offer.lock().take());
        drop(old);
        route
    }
}
