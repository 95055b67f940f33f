//! The library as folders, read from this node's mirror of the catalog. Browsing it costs the line nothing.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use matinee_model::TitleName;
use matinee_proto::{Failure, Record};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Clearance, Library};
use crate::cluster::Mirror;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The mirror is locked for this many titles at a time.
const BATCH: usize = 64;

/// A folder's name is empty for the top, and otherwise ends with a slash.
#[derive(Clone)]
pub struct Tree {
    mirror: Arc<Mirror>,
    clearance: Clearance,
}

#[derive(Clone)]
pub enum Entry {
    Title(Arc<Record>),
    Folder(String),
}

impl Library {
    /// It has every change that has been acknowledged, for one small round trip to the leader. A node that is cut off
    /// has what it last knew.
    pub async fn tree(&self) -> Result<Tree, Failure> {
        self.leader.catch_up().await;
        let deadline = self.leader.deadline();
        while self.leader.knows_parts_and_mirrors() && Instant::now() < deadline {
            self.leader.rest.check();
            if timeout_at(deadline, self.delivery.reporter.echo()).await == Ok(true) {
                self.finder.mirror.catch_up().await;
                break;
            }
            sleep(RETRY_PAUSE).await;
        }
        self.tree_at_hand().await
    }

    /// It may lack the changes that are on their way here.
    pub async fn tree_at_hand(&self) -> Result<Tree, Failure> {
        let mirror = &self.finder.mirror;
        if !mirror.is_whole() {
            self.leader.catch_up().await;
            mirror.catch_up().await;
        }
        let is_left_behind = self.leader.is_in_touch() && !self.leader.knows_parts_and_mirrors();
        (mirror.is_whole() && !is_left_behind).then(|| Tree { mirror: mirror.clone(), clearance: Clearance::Full }).ok_or_else(|| {
            Failure::Unavailable(
                "this node has no mirror of the catalog; it must first be in touch with coordinators of this release".into(),
            )
        })
    }
}

impl Tree {
    /// Less the titles that are not for someone with this `clearance`.
    pub fn seen_with(self, clearance: Clearance) -> Self {
        Self { clearance, ..self }
    }

    fn shows(&self, title: &Record) -> bool {
        self.clearance.covers(title.is_private())
    }

    pub fn title(&self, name: &TitleName) -> Option<Arc<Record>> {
        self.mirror.title_named(name).filter(|title| self.shows(title))
    }

    /// The title at `path`, or the folder title that it is a file of.
    pub fn title_along(&self, path: &TitleName) -> Option<Arc<Record>> {
        path.lineage()
            .find_map(|name| self.title(&name))
            .filter(|title| title.name == *path || title.folder.is_some())
    }

    pub fn marker(&self, folder: &str) -> Option<Arc<Record>> {
        self.title(&format!("{folder}{}", TitleName::FOLDER_MARKER).parse().ok()?)
    }

    pub fn has_folder(&self, folder: &str) -> bool {
        folder.is_empty() || (!folder.starts_with(TitleName::UPLOADS) && self.first_in(folder).is_some())
    }

    /// The first title from `start` on, in the order of the names' bytes. Matinee's own are among them.
    pub fn first_from(&self, start: Bound<&str>) -> Option<Arc<Record>> {
        let next = |title: &Arc<Record>| self.mirror.first_from(Bound::Excluded(title.name.as_str()));
        let mut found = self.mirror.first_from(start);
        while let Some(hidden) = found.as_ref().filter(|title| !self.shows(title)) {
            found = next(hidden);
        }
        found
    }

    /// A marker counts.
    pub fn first_in(&self, folder: &str) -> Option<Arc<Record>> {
        self.first_from(Bound::Included(folder)).filter(|title| title.name.as_str().starts_with(folder))
    }

    /// What is directly in a folder, in the order of the names' bytes.
    pub fn children(&self, folder: &str) -> Vec<Entry> {
        let (mut children, mut next) = (Vec::new(), self.first_in(folder));
        while let Some(title) = next.filter(|title| title.name.as_str().starts_with(folder)) {
            let name = title.name.as_str();
            next = match name[folder.len()..].find('/') {
                Some(end) => {
                    let inner = &name[..folder.len() + end];
                    children.extend(
                        Some(format!("{inner}/")).filter(|own| own != TitleName::UPLOADS).map(Entry::Folder),
                    );
                    // Nothing comes between a slash and a zero.
                    self.first_from(Bound::Included(&format!("{inner}0")))
                }
                None => {
                    children.extend((!title.name.is_folder_marker()).then(|| Entry::Title(title.clone())));
                    self.first_from(Bound::Excluded(name))
                }
            };
        }
        children
    }

    /// Every title whose name begins with `prefix`, in order.
    pub fn titles_under(&self, prefix: &str) -> impl Iterator<Item = Arc<Record>> {
        let after = move |batch: &Vec<Arc<Record>>| {
            Some(self.mirror.list(prefix, batch.last()?.name.as_str(), BATCH))
        };
        let batches = std::iter::successors(Some(self.mirror.list(prefix, "", BATCH)), after);
        batches.flatten().filter(move |title| !title.name.is_hidden_from(prefix) && self.shows(title))
    }
}

impl Entry {
    /// In full. A folder's ends with a slash.
    pub fn name(&self) -> &str {
        match self {
            Self::Title(title) => title.name.as_str(),
            Self::Folder(folder) => folder,
        }
    }
}
