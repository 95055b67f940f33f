//! Filling a new replica, from this home's parts and from other nodes.

use std::sync::Arc;

use matinee_model::budget::{Ask, Priority};
use matinee_model::cluster::Purpose;
use matinee_model::home::Role;
use matinee_proto::{Failure, Record};
use matinee_store::{Origin, Writer};
use parking_lot::Mutex;

use super::Delivery;
use super::home::{Account, Admission, Cursor, Offer, Opening, Step, Track};
use crate::cluster::Granted;
use crate::counters::METRICS;

struct Copy {
    delivery: Arc<Delivery>,
    title: Arc<Record>,
    account: Account,
    cursor: Cursor,
    role: Role,
    purpose: Purpose,
    /// Viewers may follow it once it has so much.
    usable_bytes: Option<u64>,
}

/// Makes a copy that the leader has ordered. The grant is given back however it ends.
pub async fn run(
    delivery: Arc<Delivery>,
    title: Arc<Record>,
    granted: Granted,
    usable_bytes: Option<u64>,
) -> Result<(), Failure> {
    let (purpose, rate) = (granted.purpose, granted.booking.rate);
    let priority = if purpose == Purpose::Repair { Priority::Repair } else { Priority::New };
    let _bandwidth = delivery.throttle.reserve(Ask { asker: 0, priority, rate }, false, None)?;

    let track =
        if usable_bytes.is_some() { Track::whole(&title) } else { delivery.home.track_for_all_of(&title) };
    let copy = Copy::open(&delivery, &title, track, Role::Copy, purpose, usable_bytes)?;
    let offer = Some(Offer::Verdict(granted.booking.id, Ok(granted)));
    copy.account
        .admit(Admission { offer, request_id: &Mutex::default(), is_seek: true, at_home: None })
        .await?;
    copy.fill(Origin::Copy { title, usable_bytes }).await
}

/// Starts to keep a title that a viewer here is beginning to watch. The leader is told of the copy at once.
///
/// It costs the link nothing, since it is made of what the viewers fetch, and it is given up if they leave early. The
/// viewers of a folder title pick among its files, so that is copied on loans, and only where parts are not kept.
pub fn keep(delivery: &Arc<Delivery>, title: &Arc<Record>) {
    let role = match title.folder {
        None => Role::Keeper,
        Some(_) if delivery.home.keeps_parts() || !delivery.site.limits().may_fill => return,
        Some(_) => Role::Download,
    };
    let Ok(copy) = Copy::open(delivery, title, Track::whole(title), role, Purpose::Keeping, Some(0)) else {
        return;
    };

    copy.account.begin();
    let origin = Origin::Relay { title: title.clone() };
    tokio::spawn(async move {
        if let Err(cause) = copy.fill(origin).await {
            tracing::debug!(%cause, "a relayed title was not kept");
        }
    });
}

impl Copy {
    fn open(
        delivery: &Arc<Delivery>,
        title: &Arc<Record>,
        track: Track,
        role: Role,
        purpose: Purpose,
        usable_bytes: Option<u64>,
    ) -> Result<Self, Failure> {
        let range = 0..title.size.0;
        let account = delivery.home.open(Opening {
            title: title.clone(),
            track: track.clone(),
            range: range.clone(),
            role,
            purpose,
            rank: delivery.next_rank(false),
            is_steady: false,
            is_timed: false,
            is_new_viewer: false,
        })?;
        let cursor = account.cursor(track, range);
        Ok(Self {
            delivery: delivery.clone(),
            title: title.clone(),
            account,
            cursor,
            role,
            purpose,
            usable_bytes,
        })
    }

    async fn fill(mut self, origin: Origin) -> Result<(), Failure> {
        let (version, size) = (self.title.version, self.title.size);
        let writer = self.delivery.store.create(version, size, origin).await?;
        *writer.replica().source_distance.lock() = self.account.round_trip();

        let outcome = self.pour(writer).await;
        METRICS.count_copy(outcome.is_ok());
        match &outcome {
            Ok(()) => self.delivery.home.forget(version),
            // Those who are watching a title that has been deleted have nowhere else to get it.
            Err(Failure::NoSuchTitle(_)) => {}
            Err(_) => self.account.set_replica(None),
        }
        outcome
    }

    async fn pour(&mut self, mut writer: Writer) -> Result<(), Failure> {
        let (mut hasher, title) = (blake3::Hasher::new(), self.title.clone());
        while hasher.count() < title.size.0 {
            self.check_wanted(&writer)?;
            if self.usable_bytes.is_some() {
                self.cursor.keep_from(writer.written());
            }
            let Step::Bytes(bytes) = self.cursor.step().await? else { continue };
            hasher.update(&bytes);

            // Also before the write, so that it is never reported as usable while viewers cannot yet follow it.
            self.show(&writer, hasher.count());
            writer.append(bytes).await?;
            self.show(&writer, hasher.count());
        }

        if hasher.finalize() != title.hash {
            let name = title.name.as_str();
            return Err(Failure::Damaged(format!("the copy of {name:?} does not match the title's hash")));
        }
        writer.finish(title).await
    }

    fn show(&self, writer: &Writer, received_bytes: u64) {
        if self.usable_bytes.is_none_or(|usable| usable <= received_bytes) {
            self.account.set_replica(Some((writer.replica().clone(), writer.written())));
        }
    }

    /// Some go on only for the sake of their viewers: the copy of a deleted title, the first half of one on loans, and
    /// one for demand when the line may not be filled.
    fn check_wanted(&self, writer: &Writer) -> Result<(), Failure> {
        let cause = if writer.is_removed() {
            Failure::version_gone()
        } else if self.role == Role::Download && writer.written() < self.title.size.0 / 2 {
            Failure::Unavailable("its viewers left early".into())
        } else if self.purpose != Purpose::Repair
            && !self.delivery.site.limits().may_fill
            && !self.account.is_local()
        {
            Failure::Unavailable("the rules of this site's line allow no filling now".into())
        } else {
            return Ok(());
        };
        if self.account.is_watched() { Ok(()) } else { Err(cause) }
    }
}
