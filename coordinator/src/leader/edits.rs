//! Renames, amendments and deletions. Each is answered only when every holder in touch has it on its disks.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use matinee_model::{TitleName, Version};
use matinee_proto::internal::holding::State as Held;
use matinee_proto::internal::{Edit, command, edit};
use matinee_proto::{Failure, PRIVATE, v1};

use super::Leader;
use super::notices::Notice;
use super::state::{Holding, Receipt, State};
use super::writes::{Proposal, announced};

impl Leader {
    pub async fn edit(&self, edit: Edit) -> Result<v1::RenameResponse, Failure> {
        let touched = self.settled().await?.submit(|state| state.propose_edit(edit)).await?;
        self.wait_until_known(&touched).await;

        let is_left = |state: &State, version: Version| state.engine.cluster().title(version).is_some();
        let titles = self.read(|state| touched.iter().filter(|&&version| is_left(state, version)).count());
        Ok(v1::RenameResponse { titles: titles as u64 })
    }

    pub(super) async fn wait_until_known(&self, versions: &[Version]) {
        // Each is looked at until it is known, and not again at every report.
        let known = AtomicUsize::new(0);
        let are_all_known = |state: &State| {
            let rest = versions[known.load(Relaxed)..].iter();
            known.fetch_add(rest.take_while(|&&version| state.is_known_everywhere(version)).count(), Relaxed);
            known.load(Relaxed) == versions.len()
        };
        self.wait_for_nodes(are_all_known).await;
    }
}

impl State {
    fn propose_edit(&self, mut edit: Edit) -> Result<Proposal, Failure> {
        edit.name = edit.name.parse::<TitleName>()?.to_string();
        let name = edit.name.clone();
        let notice = match &edit.kind {
            Some(edit::Kind::Delete(_)) => Notice::new("delete", format!("deleted {name:?}")),
            Some(edit::Kind::Rename(rename)) => {
                self.check_all_upgraded("`mv`")?;
                self.check_holders_upgraded(&name)?;
                Notice::new("rename", format!("renamed {name:?} to {:?}", rename.new_name))
            }
            _ => {
                self.check_all_upgraded("changing a title's time or headers")?;
                if let Some(edit::Kind::Amend(amend)) = &edit.kind {
                    self.check_can_keep(&amend.headers)?;
                }
                return Ok((command::Kind::Edit(edit), Receipt::default()));
            }
        };

        // A plain delete is of schema 0, and so leaves a coordinator its way back to release 0.1.0.
        let is_plain = matches!(edit.kind, Some(edit::Kind::Delete(_))) && edit.version.is_empty();
        let command = if is_plain { command::Kind::Delete(name.clone()) } else { command::Kind::Edit(edit) };
        Ok(announced(command, notice.about(name)))
    }

    /// A coordinator of release 0.1.0 would drop an object's headers, and such a node would serve a private one to anyone.
    pub(super) fn check_can_keep(&self, headers: &BTreeMap<String, String>) -> Result<(), Failure> {
        self.check_all_upgraded("the S3 API")?;
        let mut nodes = self.node_ids().filter(|_| headers.contains_key(PRIVATE));
        nodes.try_for_each(|node| self.check_stands_alone(node, "a private object"))
    }

    /// A node of release 0.1.0 would go on serving its replica under the old name.
    fn check_holders_upgraded(&self, name: &str) -> Result<(), Failure> {
        for node in
            self.node_ids().filter(|&node| self.session(node).is_some_and(|session| !session.stands_alone))
        {
            if self
                .group
                .catalog()
                .titles_in(name)
                .iter()
                .any(|&version| self.holding(version, node).is_some())
            {
                return Err(Failure::Conflict(format!(
                    "`mv` needs the nodes that hold {name:?} to be upgraded, and {} runs an earlier release",
                    self.name_of(node)
                )));
            }
        }
        Ok(())
    }

    /// Whether every node in touch has the catalog's record of a current version, or has let go of one that is not.
    fn is_known_everywhere(&self, version: Version) -> bool {
        let edits = self.group.catalog().titles.by_version(version).map(|entry| entry.title.edits);
        self.node_ids().all(|node| {
            let takes_edits = self.session(node).is_some_and(|session| session.stands_alone);
            let is_current = |holding: Holding| {
                !matches!(holding.state, Held::Stored | Held::Orphaned)
                    && edits.is_some_and(|edits| holding.edits >= edits || !takes_edits)
            };
            self.holding(version, node).is_none_or(is_current)
        })
    }
}
