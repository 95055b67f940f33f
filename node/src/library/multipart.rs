//! Uploads that come in parts, at any nodes and in any order.
//!
//! Each is a folder of hidden titles: an empty one that stands for the upload, and one for each part. So they are as safe
//! as any title, and every node knows them. A finished title is stored anew, and shares nothing with them.

use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures::{StreamExt, TryStreamExt};
use matinee_model::TitleName;
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Record, v1};

use super::change::check_condition;
use super::upload::Extras;
use super::{Condition, Library, Tree};
use crate::clock::unix_s;

/// The last part of the name of the title that stands for an upload.
const UPLOAD: &str = "upload";

/// Among that title's headers, beside those that the finished title is to have.
const TARGET: &str = "matinee-target";
const ABANDON_AFTER_S: &str = "matinee-abandon-after";

const DELETED_AT_ONCE: usize = 32;

pub struct Multipart {
    /// A later upload has a greater one.
    pub id: String,
    pub record: Arc<Record>,
    tree: Tree,
}

impl Multipart {
    /// The name that the finished title is to have.
    pub fn target(&self) -> &str {
        self.header(TARGET).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.record.headers().get(name).map(String::as_str)
    }

    /// What the finished title is to be stored with.
    pub fn description(&self) -> Extras {
        let mut headers = self.record.headers().clone();
        headers.retain(|name, _| ![TARGET, ABANDON_AFTER_S].contains(&name.as_str()));
        Extras { content_type: headers.remove("content-type"), headers, ..Extras::default() }
    }

    pub fn name_of_part(&self, number: i32) -> String {
        format!("{}{number:05}", folder_of(&self.id))
    }

    /// In the order of their numbers.
    pub fn parts(&self) -> impl Iterator<Item = (i32, Arc<Record>)> + use<> {
        self.tree.parts_of(&self.id).into_iter()
    }

    fn is_abandoned(&self) -> bool {
        let last_unix_s =
            self.parts().map(|(_, part)| part.created_unix_s).fold(self.record.created_unix_s, i64::max);
        let limit_s = self.header(ABANDON_AFTER_S).and_then(|text| text.parse().ok());
        limit_s.is_some_and(|limit_s| unix_s() as i64 > last_unix_s.saturating_add(limit_s))
    }
}

fn folder_of(id: &str) -> String {
    format!("{}{id}/", TitleName::UPLOADS)
}

impl Tree {
    pub fn multipart(&self, id: &str) -> Option<Multipart> {
        let record = self.title(&format!("{}{UPLOAD}", folder_of(id)).parse().ok()?)?;
        Some(Multipart { id: id.into(), record, tree: self.clone() })
    }

    pub fn multiparts(&self) -> impl Iterator<Item = Multipart> {
        self.multipart_ids().filter_map(|id| self.multipart(&id))
    }

    /// Also of those of which only parts are left.
    fn multipart_ids(&self) -> impl Iterator<Item = String> {
        let first_from = |start: &str| {
            let title = self.first_from(Bound::Included(start))?;
            Some(title.name.as_str().strip_prefix(TitleName::UPLOADS)?.split_once('/')?.0.to_owned())
        };
        // Nothing comes between a slash and a zero.
        std::iter::successors(first_from(TitleName::UPLOADS), move |id| {
            first_from(&format!("{}{id}0", TitleName::UPLOADS))
        })
    }

    fn parts_of(&self, id: &str) -> Vec<(i32, Arc<Record>)> {
        let folder = folder_of(id);
        self.titles_under(&folder)
            .filter_map(|part| Some((part.name.as_str()[folder.len()..].parse().ok()?, part)))
            .collect()
    }
}

impl Library {
    /// Returns its id. It is cleared away once nothing has been added to it for `abandon_after`.
    pub async fn begin_multipart(
        &self,
        target: &TitleName,
        described: Extras,
        abandon_after: Duration,
    ) -> Result<String, Failure> {
        let id = format!(
            "{:016x}{:016x}",
            UNIX_EPOCH.elapsed().unwrap_or_default().as_micros(),
            rand::random::<u64>()
        );
        let mut headers = described.headers;
        headers.extend(described.content_type.map(|own| ("content-type".into(), own)));
        headers.insert(TARGET.into(), target.to_string());
        headers.insert(ABANDON_AFTER_S.into(), abandon_after.as_secs().to_string());

        let header = v1::PutHeader { name: format!("{}{UPLOAD}", folder_of(&id)), ..Default::default() };
        self.uploads
            .put(header, Extras { headers, ..Extras::default() }, futures::stream::empty(), Health::default())
            .await?;
        Ok(id)
    }

    /// The upload goes before its parts, so nobody finds one that lacks parts which were acknowledged.
    pub async fn discard_multipart(&self, upload: &Multipart) -> Result<(), Failure> {
        self.delete_if_there(&upload.record.name).await?;
        self.delete_parts(&upload.tree, &upload.id).await
    }

    /// Clears away abandoned uploads, and parts whose upload has gone. Any number of nodes may do so at once.
    pub async fn keep_sweeping(self: Arc<Self>, abandon_after: Duration) {
        loop {
            tokio::time::sleep((abandon_after / 4).clamp(Duration::from_secs(1), Duration::from_secs(60)))
                .await;
            if let Err(cause) = self.sweep().await {
                tracing::debug!(%cause, "abandoned uploads stay for now");
            }
        }
    }

    async fn sweep(&self) -> Result<(), Failure> {
        let is_due = |tree: &Tree, id: &str| tree.multipart(id).is_none_or(|upload| upload.is_abandoned());
        let at_hand = self.tree_at_hand().await?;
        for id in at_hand.multipart_ids().filter(|id| is_due(&at_hand, id)).collect::<Vec<_>>() {
            let tree = self.tree().await?;
            match tree.multipart(&id) {
                Some(upload) if upload.is_abandoned() => {
                    tracing::info!(name = upload.target(), "clearing away an abandoned upload");
                    self.discard_multipart(&upload).await?;
                }
                Some(_) => {}
                None => {
                    // The leader has the last word on whether the upload has gone.
                    let has_gone: Condition = Box::new(|present| present.is_none());
                    check_condition(&self.leader, &format!("{}{UPLOAD}", folder_of(&id)).parse()?, &has_gone)
                        .await?;
                    self.delete_parts(&tree, &id).await?;
                }
            }
        }
        Ok(())
    }

    async fn delete_parts(&self, tree: &Tree, id: &str) -> Result<(), Failure> {
        let names = futures::stream::iter(
            tree.parts_of(id).into_iter().map(|(_, part)| part.name.clone()).collect::<Vec<_>>(),
        );
        names
            .map(Ok)
            .try_for_each_concurrent(DELETED_AT_ONCE, |name| async move { self.delete_if_there(&name).await })
            .await
    }

    async fn delete_if_there(&self, name: &TitleName) -> Result<(), Failure> {
        match self.delete(name, "").await {
            Err(Failure::NoSuchTitle(_)) => Ok(()),
            outcome => outcome,
        }
    }
}
