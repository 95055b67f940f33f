//! Finding a viewing its route: a replica here if it can, with no leader, and else the home's parts.

use std::ops::Range;
use std::sync::Arc;

use matinee_model::Refusal;
use matinee_model::cluster::Purpose;
use matinee_model::home::Role;
use matinee_proto::Failure;

use super::{Route, Use, Viewing};
use crate::cluster::Granted;
use crate::counters::METRICS;
use crate::delivery::copy;
use crate::delivery::home::{Account, Admission, Offer, Opening, Track, is_a_seek};

impl Viewing {
    /// The present route, or a new one that starts on `range`.
    pub(super) async fn find_route(self: &Arc<Self>, range: &Range<u64>) -> Result<Arc<Route>, Failure> {
        if let Some(route) = self.current() {
            return Ok(route);
        }
        let _changing = self.changing.lock().await;
        match self.current() {
            Some(route) => Ok(route),
            None if self.is_download() => Ok(self.install(self.admit(range).await?)),
            None => self.admit_viewer(range).await,
        }
    }

    /// Follows the leader's order to change source. If that fails, the new grant is what is given back.
    pub async fn move_to(self: &Arc<Self>, from: u64, mut granted: Granted) -> Result<(), Failure> {
        let _changing = self.changing.lock().await;
        let Some(route) =
            self.current().filter(|route| route.booking().is_some_and(|booking| booking.id == from))
        else {
            return Ok(());
        };
        if granted.sources.first() == Some(&self.delivery.name) {
            let replica = self.replica().await?.ok_or_else(Failure::version_gone)?;
            self.install(Route::Replica(self.admit_locally(replica, Some(granted.booking))?));
            return Ok(());
        }

        if let Route::Parts(account, _) = &*route {
            self.delivery.owners.set(&granted.booking, self);
            let Err(unused) = account.move_to(granted) else { return Ok(()) };
            granted = unused;
        }
        let offer = Offer::Verdict(granted.booking.id, Ok(granted));
        self.install(self.admit_to_parts(&(0..0), true, Some(offer), None).await?);
        Ok(())
    }

    /// Makes one attempt to go on from another node, in place of a replica here that has `failed`.
    pub(super) async fn leave_replica(
        self: &Arc<Self>,
        failed: &Arc<Route>,
        range: &Range<u64>,
    ) -> Result<(), Failure> {
        let _changing = self.changing.lock().await;
        if self.current().is_some_and(|route| Arc::ptr_eq(&route, failed)) {
            self.install(self.admit_to_parts(range, true, None, None).await?);
        }
        Ok(())
    }

    /// Says whether it has been able to go on from a replica here, in place of parts that do not come.
    pub(super) async fn return_to_replica(self: &Arc<Self>, failed: &Arc<Route>) -> bool {
        let _changing = self.changing.lock().await;
        if self.current().is_none_or(|route| !Arc::ptr_eq(&route, failed)) {
            return true;
        }
        let local =
            self.replica().await.ok().flatten().and_then(|replica| self.admit_locally(replica, None).ok());
        local.map(|local| self.install(Route::Replica(local))).is_some()
    }

    async fn admit_viewer(self: &Arc<Self>, range: &Range<u64>) -> Result<Arc<Route>, Failure> {
        let (is_returning, viewing) = (self.is_returning(), *self.request_id.lock());
        let admit = async {
            let address = self.address.lock().0;
            let counted =
                address.map(|address| self.delivery.audience.enter(address, is_returning)).transpose()?;
            let route = self.install(self.admit(range).await?);
            self.address.lock().1 = counted;
            Ok(route)
        };
        let route = admit.await;

        let result = match &route {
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
        route
    }

    async fn admit(&self, range: &Range<u64>) -> Result<Route, Failure> {
        let offer = self.offer.lock().take();
        let is_closed = !self.is_download() && self.delivery.store.is_closed(self.title.version);
        let (closed, trouble) = match self.replica().await {
            Ok(None) => (None, None),
            Ok(Some(replica)) if is_closed => (Some(replica), None),
            Ok(Some(replica)) => match self.admit_locally(replica, None) {
                Ok(local) => return Ok(Route::Replica(local)),
                Err(trouble) => (None, Some(trouble)),
            },
            Err(trouble) => (None, Some(trouble)),
        };

        let at_home = if let Some(Failure::Refused(refusal)) = &trouble { Some(refusal) } else { None };
        let spares_disks = closed.is_some() || trouble.is_some();
        let cause = match self.admit_to_parts(range, spares_disks, offer, at_home).await {
            Ok(route) => return Ok(route),
            Err(cause) => cause,
        };
        // A replica that is closed to new viewers is still better than a refusal.
        if let Some(Ok(local)) = closed.map(|replica| self.admit_locally(replica, None)) {
            return Ok(Route::Replica(local));
        }
        Err(trouble.filter(|_| cause == Refusal::NO_HOLDER.into()).unwrap_or(cause))
    }

    /// One that `spares_disks` is relayed from memory, and takes all of its rate from the link.
    async fn admit_to_parts(
        &self,
        range: &Range<u64>,
        spares_disks: bool,
        offer: Option<Offer>,
        at_home: Option<&Refusal>,
    ) -> Result<Route, Failure> {
        let (title, home) = (&self.title, &self.delivery.home);
        let shared = match self.usage {
            _ if self.picks_renditions() => Some(Track::whole(title)),
            _ if spares_disks => None,
            Use::Download | Use::Glance { is_kept: false } => Some(home.track_for_all_of(title)),
            // That of a ladder has the rate of its least rendition.
            _ => (!title.has_renditions()).then(|| Track::whole(title)),
        };
        let (opened, full) = match shared.map(|track| self.open_account(track, range)) {
            Some(Ok(opened)) => (opened, None),
            Some(Err(full)) if self.picks_renditions() => return Err(full.into()),
            full => (self.open_account(Track::relayed(title), range)?, full.and_then(Result::err)),
        };

        let (account, track) = opened;
        let is_seek =
            self.is_returning() && spares_disks || is_a_seek(range.start.saturating_sub(title.index_bytes()));
        let admission =
            Admission { offer, request_id: &self.request_id, is_seek, at_home: at_home.or(full.as_ref()) };
        if account.admit(admission).await? {
            if !is_seek && !track.is_relayed() {
                copy::keep(&self.delivery, title);
            }
            account.booking().iter().for_each(|booking| booking.set_purpose(Purpose::Viewing));
        }
        Ok(Route::Parts(account, track))
    }

    fn open_account(&self, whole: Track, range: &Range<u64>) -> Result<(Account, Track), Refusal> {
        let (title, home) = (&self.title, &self.delivery.home);
        let (track, range) = whole.locate(self.ladder(), range.clone());
        let role = match self.usage {
            Use::Download | Use::Glance { .. } => Role::Download,
            Use::Player if title.folder.is_some() && !track.is_rendition() => {
                // The playlists need no grant if what follows them may well need none.
                let is_free = title.has_renditions() && !self.is_returning() && home.would_share(title, 0);
                if is_free { Role::Aside } else { Role::PickingViewer }
            }
            _ => Role::Viewer,
        };
        let opening = Opening {
            title: title.clone(),
            track,
            range,
            role,
            purpose: Purpose::Viewing,
            rank: self.rank,
            is_steady: self.is_steady(),
            is_timed: self.usage == Use::Player,
            is_new_viewer: !self.is_download() && !self.is_returning(),
        };
        Ok((home.open(opening)?, whole))
    }
}
