//! A viewing of a whole replica on this node. The node grants it by itself, and tells the leader afterwards.

use std::ops::Range;
use std::sync::Arc;

use matinee_model::Rate;
use matinee_model::budget::{Ask, Priority};
use matinee_model::cluster::Purpose;
use matinee_model::ladder::Kind;
use matinee_proto::Failure;
use matinee_store::{Need, Replica};
use parking_lot::Mutex;

use super::Viewing;
use crate::cluster::Booking;
use crate::delivery::paced::PacedReplica;

pub(super) struct Local {
    pub paced: PacedReplica,
    /// A download has none.
    pub booking: Option<Arc<Booking>>,
    /// The rates of the picture and the sound that were last asked for, of a ladder.
    played: Mutex<(Rate, Rate)>,
}

impl Viewing {
    pub(super) async fn replica(&self) -> Result<Option<Arc<Replica>>, Failure> {
        self.delivery.store.replica(self.title.version, Need::Complete).await
    }

    /// It is booked anew, unless the leader has made a `booking` for it.
    pub(super) fn admit_locally(
        &self,
        replica: Arc<Replica>,
        booking: Option<Arc<Booking>>,
    ) -> Result<Local, Failure> {
        let (delivery, version) = (&self.delivery, self.title.version);
        if self.is_download() {
            let paced = PacedReplica { replica, flow: delivery.throttle.bulk(None) };
            return Ok(Local { paced, booking: None, played: Mutex::default() });
        }

        let is_new = !self.is_returning();
        let ask = Ask {
            asker: *self.request_id.lock(),
            priority: if is_new { Priority::New } else { Priority::Returning },
            rate: if self.picks_renditions() { self.title.least_rate() } else { self.title.rate },
        };
        let flow = delivery.throttle.reserve(ask, !self.is_steady(), None)?;
        if is_new {
            delivery.store.note_viewer(version);
        }
        let book =
            || delivery.reporter.book_local(version, &delivery.name, ask.rate, Purpose::Viewing, is_new);
        let booking = booking.inspect(|booking| booking.set_shares(&delivery.name, ask.rate, Rate::ZERO));
        Ok(Local {
            paced: PacedReplica { replica, flow },
            booking: Some(booking.unwrap_or_else(book)),
            played: Mutex::default(),
        })
    }

    /// Fits the grant to the rendition that `range` is of. A faster one is granted only from what is spare.
    pub(super) fn note_request(&self, local: &Local, range: &Range<u64>) {
        let rendition =
            self.ladder().and_then(|ladder| ladder.rendition(ladder.rendition_at(range.start)?.0));
        let (Some(rendition), Some(booking)) = (rendition, &local.booking) else { return };
        let (picture, sound) = &mut *local.played.lock();
        match rendition.kind {
            Kind::Video => *picture = rendition.rate,
            Kind::Audio => *sound = rendition.rate,
            Kind::Subtitles => return,
        }

        let rate = picture.plus(*sound).max(self.title.least_rate()).min(self.title.rate);
        if local.paced.flow.resize(self.rank, Priority::New, rate).is_ok() {
            local.paced.flow.set_floor(rate);
            booking.set_shares(&self.delivery.name, rate, Rate::ZERO);
        }
    }
}
