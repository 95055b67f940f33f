//! Telling homes how soon the titles of which they have parts will be wanted, and which are gone.

use matinee_model::Version;
use matinee_model::cluster::NodeId;
use matinee_proto::internal::forecasts::Forecast;
use matinee_proto::internal::{self, order};
use matinee_proto::{Failure, Wire};

use super::state::State;

impl State {
    pub fn forecast(&mut self, home: NodeId, request: internal::ForecastRequest) -> Result<(), Failure> {
        let mut titles = Vec::new();
        for version in request.versions {
            let title = Version::from_wire(version.clone())?;
            let is_deleted = self.engine.cluster().title(title).is_none();
            if let (Some(session), false) = (&mut self.members[home.0].session, is_deleted) {
                session.has_parts_of.insert(title);
            }
            let wait = self.engine.expected_wait(title, home);
            titles.push(Forecast {
                version,
                wait_ms: wait.and_then(|wait| wait.as_millis().try_into().ok()),
                is_deleted,
            });
        }
        self.order(home, order::Kind::Forecasts(internal::Forecasts { titles }));
        Ok(())
    }

    pub fn announce_deletion(&mut self, version: Version) {
        for node in self.node_ids() {
            let session = self.members[node.0].session.as_mut();
            if session.is_some_and(|session| session.has_parts_of.remove(&version)) {
                let titles = vec![Forecast { version: version.to_wire(), wait_ms: None, is_deleted: true }];
                self.order(node, order::Kind::Forecasts(internal::Forecasts { titles }));
            }
        }
    }
}
