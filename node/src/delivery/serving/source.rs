//! This node as a source. It alone grants its bandwidth, whatever the leader has chosen.

use std::sync::Arc;

use matinee_model::budget::{Ask, Priority};
use matinee_model::{MemberName, Rate, Version};
use matinee_proto::internal::{self, hold_request};
use matinee_proto::{Failure, Wire};
use matinee_store::{Need, Store};

use super::{Cursors, Held, Holds, Lease};
use crate::delivery::Throttle;
use crate::delivery::paced::PacedReplica;
use crate::stopping::Stopping;

pub struct Source {
    pub store: Arc<Store>,
    pub throttle: Arc<Throttle>,
    pub holds: Arc<Holds>,
    pub stopping: Arc<Stopping>,
}

impl Source {
    /// Reserves what another node asks for, for as long as the lease is kept.
    pub async fn hold(&self, request: internal::HoldRequest) -> Result<Lease, Failure> {
        let id = Some(request.hold).filter(|&id| id != 0).unwrap_or_else(rand::random);
        let home: MemberName = request.home.parse()?;
        let paced = self.open_replica(home.clone(), request).await?;
        Ok(self.holds.add(id, home, Held::Replica { paced, cursors: Cursors::default() }))
    }

    /// A hold that grows is a viewer's who is already watching.
    pub fn resize(&self, request: internal::ResizeRequest) -> Result<(), Failure> {
        match self.holds.get(request.hold).as_ref().map(|(_, held)| &**held) {
            Some(Held::Replica { paced, .. }) => {
                Ok(paced.flow.resize(request.hold, Priority::Returning, Rate(request.rate_bps))?)
            }
            _ => Err(Failure::Unavailable("the hold has ended".into())),
        }
    }

    async fn open_replica(
        &self,
        home: MemberName,
        request: internal::HoldRequest,
    ) -> Result<PacedReplica, Failure> {
        self.stopping.check_running()?;
        let priority = match request.priority() {
            hold_request::Priority::New => Priority::New,
            hold_request::Priority::Repair => Priority::Repair,
            hold_request::Priority::Returning => Priority::Returning,
        };
        let replica = self.store.replica(Version::from_wire(request.version)?, Need::Usable).await?;
        let replica = replica.ok_or_else(Failure::version_gone)?;

        let (throttle, lane) = (&self.throttle, Some(home));
        let flow = match Rate(request.rate_bps) {
            Rate::ZERO => throttle.bulk(lane),
            rate => throttle.reserve(Ask { asker: request.grant, priority, rate }, request.borrows, lane)?,
        };
        if request.rate_bps > 0 && priority == Priority::New {
            self.store.note_viewer(replica.version());
        }
        tracing::debug!(viewing = %request.grant, home = request.home, rate_bps = request.rate_bps, "feeding another node");
        Ok(PacedReplica { replica, flow })
    }
}
