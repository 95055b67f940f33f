//! The replicas, filed by the disks that they are on. There are few such kinds, so what a change of disks calls for is
//! found with no look at any replica that it does not concern.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use matinee_model::Version;

use crate::disk::Disk;
use crate::format::placement::Placement;

/// The disks that can be lost, and the number of each disk that the node still has.
type Kind = (usize, Vec<Option<usize>>);

#[derive(Default)]
pub struct Census(BTreeMap<Kind, Members>);

struct Members {
    /// That of any of them.
    placement: Arc<Placement>,
    versions: BTreeSet<Version>,
}

impl Census {
    pub fn enter(&mut self, placement: &Arc<Placement>) {
        let first = || Members { placement: placement.clone(), versions: BTreeSet::new() };
        self.0.entry(kind_of(placement)).or_insert_with(first).versions.insert(placement.version);
    }

    pub fn leave(&mut self, placement: &Placement) {
        let kind = kind_of(placement);
        if self
            .0
            .get_mut(&kind)
            .is_some_and(|members| members.versions.remove(&placement.version) && members.versions.is_empty())
        {
            self.0.remove(&kind);
        }
    }

    /// `is_wanted` may look only at a placement's disks.
    pub fn on(&self, is_wanted: impl Fn(&Placement) -> bool) -> impl Iterator<Item = Version> {
        self.0
            .values()
            .filter(move |members| is_wanted(&members.placement))
            .flat_map(|members| members.versions.iter().copied())
    }

    pub fn uses(&self, disk: &Disk) -> bool {
        self.0.values().any(|members| members.placement.has(disk))
    }

    /// How many more disks the weakest replica can lose, if there is any.
    pub fn can_lose_disks(&self) -> Option<usize> {
        self.0
            .iter()
            .map(|((tolerance, _), members)| tolerance.saturating_sub(members.placement.lost_disks()))
            .min()
    }
}

fn kind_of(placement: &Placement) -> Kind {
    (placement.shape.tolerance(), placement.disks.iter().map(|disk| Some(disk.as_ref()?.index)).collect())
}
