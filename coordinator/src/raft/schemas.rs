//! Which schema of the catalog each coordinator knows, and which the catalog has.
//!
//! The schema rises only when every member has said that it knows the new one. A member that is later put back to
//! an older release gets no more of the log and no votes, so it can neither drift nor lead.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use matinee_proto::Failure;
use parking_lot::Mutex;

use super::Group;
use crate::catalog::schema::SCHEMA;

#[derive(Default)]
pub struct Schemas {
    /// The catalog's, where it can be read with no lock.
    in_use: AtomicU32,
    /// What each member last said, by its name.
    known_by: Mutex<BTreeMap<String, u32>>,
    releases: Mutex<BTreeMap<String, String>>,
}

impl Schemas {
    pub fn in_use(&self) -> u32 {
        self.in_use.load(Relaxed)
    }

    pub fn set_in_use(&self, schema: u32) {
        self.in_use.store(schema, Relaxed);
    }

    pub fn note(&self, member: &str, schema: u32) {
        let before = self.known_by.lock().insert(member.into(), schema);
        if before != Some(schema)
            && let Err(cause) = self.check(member)
        {
            tracing::error!(%cause, "a coordinator is left out");
        }
    }

    pub fn note_release(&self, member: &str, said: &str) {
        self.releases.lock().insert(member.into(), matinee_proto::release_of(said));
    }

    /// Empty if it has not answered.
    pub fn release_of(&self, member: &str) -> String {
        self.releases.lock().get(member).cloned().unwrap_or_default()
    }

    /// Fails for a member that has said that it does not know the schema in use.
    pub fn check(&self, member: &str) -> Result<(), Failure> {
        if self.known_by(member).is_some_and(|schema| schema < self.in_use()) {
            return Err(Failure::Conflict(format!(
                "{member} runs an earlier release, which cannot keep this cluster's catalog; upgrade it"
            )));
        }
        Ok(())
    }

    fn known_by(&self, member: &str) -> Option<u32> {
        self.known_by.lock().get(member).copied()
    }
}

impl Group {
    /// The gate for whatever needs this release's schema. If it is shut, the refusal names `feature` and the
    /// coordinators that stand in its way. Those that are still catching up count too, since they get the log.
    pub fn check_all_upgraded(&self, feature: &str) -> Result<(), Failure> {
        let schemas = &self.peers.schemas;
        if schemas.in_use() >= SCHEMA {
            return Ok(());
        }

        let membership = self.membership();
        let others = membership.nodes().filter(|&(&id, _)| id != self.id).map(|(_, member)| &member.name);
        let obstacle = |name: &String| match schemas.known_by(name) {
            Some(schema) if schema >= SCHEMA => None,
            Some(_) => Some(format!("{name} runs an earlier release")),
            None => Some(format!("{name} has not answered")),
        };
        let mut obstacles: Vec<_> = others.filter_map(obstacle).collect();
        if obstacles.is_empty() {
            return Ok(());
        }
        obstacles.sort();
        Err(Failure::Conflict(format!(
            "{feature} needs every coordinator to be upgraded, and {}",
            obstacles.join(" and ")
        )))
    }
}
