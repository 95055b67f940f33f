//! What must last: titles, their complete replicas, the nodes, their pins and the settings.
//!
//! It is Raft's state machine, so it changes only by `apply`, which reads no clock and runs no policy.

mod apply;
mod edits;
mod index;
pub mod schema;
mod sites;
#[cfg(test)]
pub mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use apply::Outcome;
use bytes::Bytes;
pub use index::Entry;
use index::Index;
use matinee_model::cluster::Settings;
use matinee_model::{MemberName, TitleName, Version};
pub use matinee_proto::internal::edge_record::State as EdgeState;
pub use matinee_proto::internal::node_record::Duty;
use matinee_proto::{Failure, Mark, Wire, internal};
use sites::Sites;

#[derive(Default)]
pub struct Catalog {
    /// Empty until the cluster is founded.
    pub cluster: Bytes,
    /// Every leader starts one.
    epoch: u64,
    revision: u64,
    /// The last revision of each epoch in which this catalog took a title.
    epochs: BTreeMap<u64, u64>,
    pub schema: u32,
    pub settings: Settings,
    pub nodes: BTreeMap<MemberName, Duty>,
    /// Only those that are edges.
    edges: BTreeMap<MemberName, EdgeState>,
    pub sites: Sites,
    pub titles: Index,
    /// Replicas that must go. `None` stands for every node.
    tombstones: BTreeSet<(Version, Option<MemberName>)>,
    /// The same for every node, unless its record has more edits than these.
    superseded: BTreeMap<Version, u32>,
}

/// The catalog at one moment. Taking it is brief, and the long work of encoding it needs no lock.
pub struct Image {
    head: internal::CatalogHead,
    entries: Vec<Arc<Entry>>,
    tombstones: Vec<internal::ReplicaId>,
}

impl Image {
    pub fn into_wire(self) -> internal::CatalogImage {
        let entries = self.entries.iter().map(|entry| entry.to_wire()).collect();
        internal::CatalogImage { head: Some(self.head), entries, tombstones: self.tombstones }
    }
}

impl Catalog {
    pub fn edge_state(&self, node: &MemberName) -> EdgeState {
        self.edges.get(node).copied().unwrap_or(EdgeState::NoEdge)
    }

    pub fn is_edge(&self, node: &MemberName) -> bool {
        self.edges.contains_key(node)
    }

    fn set_edge(&mut self, record: &internal::EdgeRecord) -> Result<(), Failure> {
        match record.state() {
            EdgeState::NoEdge => self.edges.remove(&record.node.parse()?),
            state => self.edges.insert(record.node.parse()?, state),
        };
        Ok(())
    }

    /// Whether `node` has yet to confirm that its replica is gone.
    pub fn awaits_removal(&self, version: Version, node: &MemberName) -> bool {
        self.tombstones.contains(&(version, Some(node.clone())))
    }

    /// Whether a version that the catalog lacks is known to have been deleted. If not, the catalog may
    /// never have heard of it, as after the loss of a majority of the coordinators.
    pub fn has_deleted(&self, version: Version, mark: Option<Mark>, edits: u32) -> bool {
        self.gave_out(mark)
            || self.tombstones.contains(&(version, None))
            || self.superseded.get(&version).is_some_and(|&most| edits <= most)
    }

    fn gave_out(&self, mark: Option<Mark>) -> bool {
        mark.is_some_and(|mark| self.epochs.get(&mark.epoch).is_some_and(|&last| mark.revision <= last))
    }

    pub fn removals_awaited_of<'a>(&'a self, node: &'a MemberName) -> impl Iterator<Item = Version> {
        self.tombstones
            .iter()
            .filter(move |(_, holder)| holder.as_ref() == Some(node))
            .map(|&(version, _)| version)
    }

    /// No name followed by `/` may begin another, or `/v/a/b` could mean two things.
    pub fn check_name(&self, name: &TitleName) -> Result<(), Failure> {
        self.check_name_among(name, |_| true)
    }

    /// The same among the titles whose names `count`.
    fn check_name_among(&self, name: &TitleName, count: impl Fn(&TitleName) -> bool) -> Result<(), Failure> {
        let folder = format!("{name}/");
        let above =
            name.folders().filter_map(|folder| self.titles.by_name(folder)).map(|rival| rival.title.name);
        let below = self.titles.list(&folder, "").map(|rival| rival.title.name.clone());
        match above.chain(below).find(count) {
            None => Ok(()),
            Some(rival) => Err(Failure::Conflict(format!(
                "{:?} cannot stand beside the title {:?}, as one would be a folder of the other; choose another name",
                name.as_str(),
                rival.as_str()
            ))),
        }
    }

    pub fn image(&self) -> Image {
        let head = internal::CatalogHead {
            cluster: self.cluster.clone(),
            epoch: self.epoch,
            revision: self.revision,
            settings: Some(self.settings.to_wire()),
            nodes: self.nodes.iter().map(|(name, &duty)| node_record(name, duty)).collect(),
            epochs: self.epochs.clone(),
            schema: self.schema,
            edges: self.edges.iter().map(|(name, &state)| edge_record(name, state)).collect(),
            pins: self.sites.pins().collect(),
            lines: self.sites.lines().collect(),
        };
        let tombstone = |(version, node): &(Version, Option<MemberName>)| internal::ReplicaId {
            version: version.to_wire(),
            node: node.as_ref().map(ToString::to_string).unwrap_or_default(),
            edits: None,
        };
        let superseded = self.superseded.iter().map(|(version, &edits)| internal::ReplicaId {
            version: version.to_wire(),
            node: String::new(),
            edits: Some(edits),
        });
        Image {
            head,
            entries: self.titles.all().cloned().collect(),
            tombstones: self.tombstones.iter().map(tombstone).chain(superseded).collect(),
        }
    }

    /// Replaces everything with `image`.
    pub fn load(&mut self, image: internal::CatalogImage) -> Result<(), Failure> {
        let (mut tombstones, mut superseded) = (BTreeSet::new(), BTreeMap::new());
        for internal::ReplicaId { version, node, edits } in image.tombstones {
            let version = Version::from_wire(version)?;
            match edits {
                Some(edits) => _ = superseded.insert(version, edits),
                None => _ = tombstones.insert((version, node.parse().ok())),
            }
        }
        let entries: Vec<_> = image.entries.into_iter().map(Entry::from_wire).collect::<Result<_, _>>()?;
        self.set_head(image.head.unwrap_or_default())?;

        (self.tombstones, self.superseded) = (tombstones, superseded);
        self.titles = Index::default();
        entries.into_iter().for_each(|entry| self.titles.put(entry));
        Ok(())
    }

    fn set_head(&mut self, head: internal::CatalogHead) -> Result<(), Failure> {
        self.schema = schema::check_known(head.schema)?;
        self.sites.load(&head)?;
        let settings = Settings::from_wire(head.settings.unwrap_or_default())?;
        let nodes = head.nodes.into_iter().map(|node| Ok((node.name.parse()?, node.duty())));
        self.nodes = nodes.collect::<Result<_, Failure>>()?;
        self.edges.clear();
        head.edges.iter().try_for_each(|edge| self.set_edge(edge))?;
        (self.cluster, self.settings) = (head.cluster, settings);
        (self.epoch, self.revision, self.epochs) = (head.epoch, head.revision, head.epochs);
        Ok(())
    }
}

pub fn node_record(name: &MemberName, duty: Duty) -> internal::NodeRecord {
    internal::NodeRecord { name: name.to_string(), duty: duty.into() }
}

pub fn edge_record(name: &MemberName, state: EdgeState) -> internal::EdgeRecord {
    internal::EdgeRecord { node: name.to_string(), state: state.into() }
}
