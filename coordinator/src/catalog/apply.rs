//! The commands that change the catalog. Each checks its own conditions, since the catalog may have
//! moved on between the leader's decision and its entry in the log.

use matinee_model::cluster::Settings;
use matinee_model::{MemberName, Version};
use matinee_proto::internal::command::Kind;
use matinee_proto::{Failure, Mark, Record, Wire, internal};

use super::{Catalog, Duty, Entry, schema};

/// The versions that a command changed, or why it changed nothing. `Failure::Internal` is a command that this
/// coordinator does not know, after which it cannot go on.
pub type Outcome = Result<Vec<Version>, Failure>;

impl Catalog {
    pub fn apply(&mut self, command: internal::Command) -> Outcome {
        let unknown = || {
            Failure::Internal("the log has a command from a newer release; upgrade this coordinator".into())
        };
        match command.kind.ok_or_else(unknown)? {
            Kind::Begin(head) if self.cluster.is_empty() => self.set_head(head)?,
            Kind::Begin(head) => self.epoch = head.epoch.max(self.epoch + 1),
            Kind::RaiseSchema(to) => self.schema = schema::check_known(to)?.max(self.schema),
            Kind::Configure(settings) => self.settings = Settings::from_wire(settings)?,
            Kind::Enroll(node) => drop(self.nodes.insert(node.name.parse()?, node.duty())),
            Kind::SetEdge(record) => self.set_edge(&record)?,
            Kind::ChangePins(change) => self.sites.change_pins(change)?,
            Kind::SetLine(record) => self.sites.set_line(record)?,
            Kind::Filled(node) => {
                if let Some(duty @ Duty::Filling) = self.nodes.get_mut(&node.parse()?) {
                    *duty = Duty::Serving;
                }
            }
            Kind::ForgetNode(node) => return self.forget_node(&node.parse()?),
            Kind::Publish(mut entry) => {
                let replaces = entry.replaces.take();
                return self.publish(Entry::from_wire(entry)?, replaces.as_deref());
            }
            Kind::Edit(edit) => return self.edit(edit),
            Kind::Adopt(entry) => return self.adopt(Entry::from_wire(entry)?),
            Kind::Delete(name) => {
                let entry = self.titles.by_name(&name).ok_or_else(|| Failure::no_title(&name))?;
                return Ok(vec![self.retire(entry)]);
            }
            Kind::AddReplica(id) => return self.edit_replica(id, Self::add_replica),
            Kind::LoseReplica(id) => return self.edit_replica(id, Self::lose_replica),
            Kind::EvictReplica(id) => return self.edit_replica(id, Self::evict_replica),
            Kind::CondemnReplica(id) => return self.condemn(id),
            Kind::BuryReplica(id) => {
                let version = Version::from_wire(id.version)?;
                self.tombstones.remove(&(version, Some(id.node.parse()?)));
                return Ok(vec![version]);
            }
        }
        Ok(Vec::new())
    }

    fn publish(&mut self, mut entry: Entry, replaces: Option<&[u8]>) -> Outcome {
        // A commit that is tried again may find its title listed, or even replaced or deleted since.
        let version = entry.title.version;
        if self.titles.by_version(version).is_some()
            || entry.holders.iter().any(|holder| self.awaits_removal(version, holder))
        {
            return Ok(vec![version]);
        }
        replaces.map_or(Ok(()), |version| self.expect(entry.title.name.as_str(), version))?;
        self.check_name(&entry.title.name)?;

        entry.title.mark = Some(self.next_mark());
        let replaced = self.titles.by_name(entry.title.name.as_str()).map(|old| self.retire(old));
        self.titles.put(entry);
        Ok([version].into_iter().chain(replaced).collect())
    }

    pub(super) fn next_mark(&mut self) -> Mark {
        self.revision += 1;
        self.epochs.insert(self.epoch, self.revision);
        Mark { epoch: self.epoch, revision: self.revision }
    }

    /// Takes a title that the catalog lacks, or a newer record of one that it has. Of two versions of a name, this
    /// epoch's stays, or else the one that was named later.
    fn adopt(&mut self, mut entry: Entry) -> Outcome {
        let Record { version, mark, edits, .. } = entry.title;
        match self.titles.by_version(version) {
            Some(known) if known.title.edits < edits => {
                self.titles.remove(&known.title);
                entry.holders = known.holders;
            }
            None if !self.has_deleted(version, mark, edits) => {}
            _ => return Ok(vec![version]),
        }

        let age = |entry: &Entry| entry.title.named().map(|mark| (mark.epoch == self.epoch, mark));
        let beaten = match self.titles.by_name(entry.title.name.as_str()) {
            Some(present) if age(&present) > age(&entry) => {
                self.supersede(&entry.title);
                return Ok(vec![version]);
            }
            Some(present) if self.schema == 0 => Some(self.retire(present)),
            Some(present) => {
                self.titles.remove(&present.title);
                self.supersede(&present.title);
                Some(present.title.version)
            }
            None => None,
        };
        self.superseded.remove(&version);
        self.titles.put(entry);
        Ok([version].into_iter().chain(beaten).collect())
    }

    /// A title that has lost its name to a later one was replaced, unless it was renamed and this record is from a node
    /// or a backup that missed that. So only this record and older ones are condemned. Schema 0 has no renames.
    fn supersede(&mut self, title: &Record) {
        if self.schema == 0 {
            self.tombstones.insert((title.version, None));
        } else {
            self.superseded.insert(title.version, title.edits);
        }
    }

    fn condemn(&mut self, id: internal::ReplicaId) -> Outcome {
        let version = Version::from_wire(id.version)?;
        match (self.titles.by_version(version), id.edits) {
            (Some(_), _) => {}
            (None, Some(edits)) => _ = self.superseded.insert(version, edits),
            (None, None) => _ = self.tombstones.insert((version, None)),
        }
        Ok(vec![version])
    }

    pub(super) fn retire(&mut self, Entry { title, mut holders }: Entry) -> Version {
        self.titles.remove(&title);
        // An edge may never be back to confirm a tombstone. If it is, its replica's mark shows that it must go.
        holders.retain(|holder| !self.is_edge(holder));
        self.tombstones.extend(holders.into_iter().map(|holder| (title.version, Some(holder))));
        if !self.gave_out(title.mark) {
            self.tombstones.insert((title.version, None));
        }
        title.version
    }

    fn forget_node(&mut self, node: &MemberName) -> Outcome {
        let held: Vec<_> = self.titles.all().filter(|entry| entry.holders.contains(node)).cloned().collect();
        if let Some(only) = held.iter().find(|entry| entry.holders.len() == 1) {
            return Err(Failure::Conflict(format!(
                "{node} has the only replica of {:?}; bring the node back and drain it, or remove the title",
                only.title.name.as_str()
            )));
        }

        self.nodes.remove(node);
        self.edges.remove(node);
        self.sites.forget(node);
        self.tombstones.retain(|(_, holder)| holder.as_ref() != Some(node));
        for mut entry in held.iter().map(|entry| Entry::clone(entry)) {
            self.lose_replica(&mut entry, node.clone())?;
            self.titles.put(entry);
        }
        Ok(held.into_iter().map(|entry| entry.title.version).collect())
    }

    fn edit_replica(
        &mut self,
        id: internal::ReplicaId,
        edit: fn(&mut Self, &mut Entry, MemberName) -> Result<(), Failure>,
    ) -> Outcome {
        let version = Version::from_wire(id.version)?;
        if let Some(mut entry) = self.titles.by_version(version) {
            edit(self, &mut entry, id.node.parse()?)?;
            self.titles.put(entry);
        }
        Ok(vec![version])
    }

    fn add_replica(&mut self, entry: &mut Entry, node: MemberName) -> Result<(), Failure> {
        if !entry.holders.contains(&node) && !self.awaits_removal(entry.title.version, &node) {
            entry.holders.push(node);
        }
        Ok(())
    }

    fn lose_replica(&mut self, entry: &mut Entry, node: MemberName) -> Result<(), Failure> {
        entry.holders.retain(|holder| *holder != node);
        Ok(())
    }

    fn evict_replica(&mut self, entry: &mut Entry, node: MemberName) -> Result<(), Failure> {
        let copies = usize::from(entry.title.copies.unwrap_or(self.settings.copies));
        // Where there are fewer nodes than copies, a draining node and an edge must still be able to let go.
        let is_not_counted = self.nodes.get(&node) == Some(&Duty::Draining) || self.is_edge(&node);
        let wanted = if is_not_counted { 1 } else { copies };
        if entry.holders.iter().filter(|holder| **holder != node && !self.is_edge(holder)).count() < wanted {
            return Err(Failure::Conflict("the title would be left short of its copies".into()));
        }
        self.tombstones.insert((entry.title.version, Some(node.clone())));
        self.lose_replica(entry, node)
    }
}
