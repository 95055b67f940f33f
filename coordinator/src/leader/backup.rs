//! The catalog as a file, and taking one back in.
//!
//! A backup is merged into the catalog and never replaces it, so an old one cannot undo a newer title.

use std::collections::HashSet;

use futures::future::join_all;
use matinee_model::cluster::Settings;
use matinee_model::{MemberName, Version};
use matinee_proto::internal::{self, command};
use matinee_proto::{Failure, Wire, frame, v1};

use super::Leader;
use super::notices::Notice;
use super::state::{Receipt, State};
use super::writes::announced;
use crate::catalog::Entry;

impl Leader {
    pub async fn backup(&self) -> Result<Vec<u8>, Failure> {
        let group = self.read(|state| state.group.clone());
        let image = group.catalog().image();
        let sealed = tokio::task::spawn_blocking(move || frame::seal(&image.into_wire()));
        sealed.await.map_err(|cause| Failure::Internal(cause.to_string()))
    }

    pub async fn restore(&self, file: &[u8]) -> Result<v1::RestoreResponse, Failure> {
        let (image, _) = frame::unseal::<internal::CatalogImage>(file).map_err(|cause| {
            Failure::Invalid(format!("the file is not a backup that can be read: {cause}"))
        })?;
        let head = image.head.unwrap_or_default();
        let settings = Settings::from_wire(head.settings.unwrap_or_default())?;
        let entries: Vec<_> = image.entries.into_iter().map(Entry::from_wire).collect::<Result<_, _>>()?;
        if self.settled().await?.read(|state| state.group.catalog().cluster != head.cluster) {
            return Err(Failure::Conflict(
                "the backup is of another cluster, or of one with another secret".into(),
            ));
        }

        if settings.to_wire().ahead_ms.is_some() {
            self.read(|state| state.check_all_upgraded("the backup's `ahead`"))?;
        }

        // A tombstone of a title that the backup lists is for one spare replica, and says nothing of the rest.
        let listed: HashSet<_> = entries.iter().map(|entry| entry.title.version.to_wire()).collect();
        let deleted = image.tombstones.into_iter().filter(|id| !listed.contains(&id.version));

        let titles = entries.len() as u64;
        let missing: Vec<_> =
            entries.into_iter().filter_map(|entry| self.read(|state| state.missing(entry))).collect();
        let is_needed = |node: &internal::NodeRecord| {
            missing.iter().flat_map(|entry| &entry.holders).any(|holder| holder.as_str() == node.name)
        };
        let strangers = head.nodes.into_iter().filter(is_needed);
        let strangers = strangers.filter(|node| {
            node.name
                .parse()
                .is_ok_and(|name| self.read(|state| !state.group.catalog().nodes.contains_key(&name)))
        });

        let strangers: Vec<_> = strangers.collect();
        let edges: Vec<_> = head
            .edges
            .into_iter()
            .filter(|edge| strangers.iter().any(|node| node.name == edge.node))
            .collect();
        if !edges.is_empty() {
            self.read(|state| state.check_all_upgraded("the backup's edge"))?;
        }

        let is_member = |name: &String| {
            let is_known = |name| self.read(|state| state.group.catalog().nodes.contains_key(&name));
            name.is_empty()
                || strangers.iter().any(|node| node.name == *name)
                || name.parse().is_ok_and(is_known)
        };
        let pins = head.pins.into_iter().filter(|pin| is_member(&pin.node));
        let pins = pins
            .map(|pin| command::Kind::ChangePins(internal::PinChange { removed: vec![], added: vec![pin] }));
        let lines = head.lines.into_iter().filter(|line| is_member(&line.node)).map(command::Kind::SetLine);
        let sites: Vec<_> = pins.chain(lines).collect();
        if !sites.is_empty() {
            self.read(|state| state.check_all_upgraded("the backup's pin or line"))?;
        }

        let commands = edges
            .into_iter()
            .map(command::Kind::SetEdge)
            .chain(strangers.into_iter().map(command::Kind::Enroll))
            .chain(sites)
            .chain(deleted.map(command::Kind::CondemnReplica))
            .chain(missing.iter().map(|entry| command::Kind::Adopt(entry.to_wire())));
        let commands: Vec<_> = commands.collect();
        let written =
            join_all(commands.into_iter().map(|command| self.submit(|_| Ok((command, Receipt::default())))));
        written.await.into_iter().try_for_each(|outcome| outcome.map(drop))?;

        let is_listed = |entry: &&Entry| self.read(|state| state.is_listed(entry.title.version));
        let titles_added = missing.iter().filter(is_listed).count() as u64;
        let notice = Notice::new(
            "restore",
            format!(
                "restored a backup's settings, and {titles_added} of its {titles} titles that the catalog lacked"
            ),
        );
        self.submit(|_| Ok(announced(command::Kind::Configure(settings.to_wire()), notice))).await?;
        Ok(v1::RestoreResponse { titles, titles_added })
    }
}

impl State {
    fn is_listed(&self, version: Version) -> bool {
        self.engine.cluster().title(version).is_some()
    }

    /// A backup's entry, with the holders that may still have it, if there are any and the catalog lacks it or its latest name.
    fn missing(&self, mut entry: Entry) -> Option<Entry> {
        let version = entry.title.version;
        let may_hold = |name: &MemberName| {
            let in_touch = self.ids.get(name).filter(|&&node| self.session(node).is_some());
            in_touch.is_none_or(|&node| self.holding(version, node).is_some())
        };
        entry.holders.retain(may_hold);
        let catalog = self.group.catalog();
        let is_known = match catalog.titles.by_version(version) {
            Some(known) => known.title.edits >= entry.title.edits,
            None => catalog.has_deleted(version, entry.title.mark, entry.title.edits),
        };
        (!is_known && !entry.holders.is_empty()).then_some(entry)
    }
}
