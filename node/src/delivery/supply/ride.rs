//! Keeping what is relayed: the viewer's stream fills a new replica, and the viewer reads from that.
//!
//! Such a copy should cost the link nothing, so it stays just ahead of its readers, gives way when its viewer
//! seeks past it, and is given up if they all leave early.

use std::sync::{Arc, Weak};
use std::time::Duration;

use matinee_model::cluster::Purpose;
use matinee_proto::Failure;
use matinee_store::{Need, Writer};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::{Feed, Supply, Tap, Use};
use crate::delivery::copy;
use crate::delivery::paced::PacedReplica;

/// How far the copy runs ahead of the furthest reader.
const AHEAD_BYTES: u64 = 1024 * 1024;
/// How long the copy's other readers wait for a viewer who is using its grant elsewhere in the title.
const DETOUR_PATIENCE: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Ride {
    copy: Weak<Supply>,
    /// Each reader that is on a detour holds a receiver.
    detours: watch::Sender<()>,
}

impl Ride {
    /// The copy's own feed, for a reader who wants what the copy has not reached. It holds the copy up.
    pub(super) fn detour(&self) -> Option<(Arc<Feed>, watch::Receiver<()>)> {
        Some((self.copy.upgrade()?.current()?, self.detours.subscribe()))
    }

    /// Resolves if the copy is waiting out an outage for nobody.
    pub async fn abandoned(copy: &Supply, writer: &Writer) -> Failure {
        while writer.has_readers() || !copy.is_cut_off() {
            sleep(LOOK_EVERY).await;
        }
        Failure::Unavailable("its viewers left while its source was gone".into())
    }

    /// Returns when the copy should take its next bytes, or fails if it should be given up.
    pub async fn turn(&self, writer: &Writer, is_folder: bool) -> Result<(), Failure> {
        let mut wanted = writer.replica().wanted();
        loop {
            let (written, size) = (writer.written(), writer.replica().size());
            if !writer.has_readers() && written < size / 2 {
                return Err(Failure::Unavailable("its viewers left early".into()));
            }
            // A folder's viewer reads only some of its renditions, so its copy takes what they leave over.
            if is_folder
                || !writer.has_readers()
                || written == size
                || written < *wanted.borrow_and_update() + AHEAD_BYTES
            {
                let free = timeout(DETOUR_PATIENCE, self.detours.closed()).await;
                return free.map_err(|_| {
                    Failure::Unavailable("its viewer needs the grant elsewhere in the title".into())
                });
            }
            timeout(LOOK_EVERY, wanted.changed()).await.ok();
        }
    }
}

impl Supply {
    /// Turns `relay` into a copy, and returns a feed that follows that copy.
    pub(super) fn ride(self: &Arc<Self>, relay: Feed, writer: Writer) -> Feed {
        let pace = if self.usage.borrows() { Use::Granted } else { Use::Steady };
        let copy = Self::new(self.delivery.clone(), self.title.clone(), pace(Purpose::Keeping));
        copy.sources.lock().clone_from(&self.sources.lock());
        copy.install(relay);

        let ride = Ride { copy: Arc::downgrade(&copy), detours: watch::Sender::default() };
        let tap = PacedReplica {
            replica: writer.replica().clone(),
            flow: self.delivery.throttle.relayed(self.title.rate),
        };
        let feed = Feed { tap: Tap::Riding(tap, ride.clone()), booking: None };

        let viewer = Arc::downgrade(self);
        tokio::spawn(async move {
            if let Err(cause) = copy::fill(&copy, writer, Some(&ride)).await {
                tracing::debug!(%cause, "a relayed title was not kept");
            }
            if let Some(viewer) = viewer.upgrade() {
                viewer.dismount(&copy).await;
            }
        });
        feed
    }

    /// For a viewer whose copy has ended, well or badly: they go local, or else take over its grant.
    async fn dismount(self: &Arc<Self>, copy: &Self) {
        let _changing = self.changing.lock().await;
        if !self.current().is_some_and(|feed| matches!(feed.tap, Tap::Riding(..))) {
            return;
        }
        if let Ok(Some(feed)) = self.local_feed(0, Need::Complete).await {
            self.install(feed);
        } else if let Some(feed) = copy.current() {
            feed.booking.iter().for_each(|booking| booking.set_purpose(Purpose::Viewing));
            self.install(feed);
        }
    }
}
