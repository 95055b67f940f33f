//! `matinee disk`.

use std::path::PathBuf;

use anyhow::Context;
use matinee_model::MemberName;
use serde_json::json;

use crate::{Options, output};

#[derive(clap::Subcommand)]
pub enum Disk {
    /// Take an empty folder as a further disk. The node remembers it, with no --disk
    Add(Place),
    /// Take the empty folder that is now where a disk is missing or has failed
    Replace(Place),
    /// Move a disk's blocks to the others, and forget it
    Remove(Place),
}

#[derive(clap::Args)]
pub struct Place {
    /// It must be among those of --server
    node: MemberName,
    /// On the node's machine
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Disk {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (Self::Add(place) | Self::Replace(place) | Self::Remove(place)) = &self;
        let (client, node, whole) =
            (options.client()?, place.node.as_str(), std::path::absolute(&place.folder)?);
        let path = whole.to_str().context("the folder's path is not UTF-8; give it with --disk")?;
        let text = match self {
            Self::Add(_) => client.add_disk(node, path).await.map(|()| "is taking its share of the replicas"),
            Self::Replace(_) => client.replace_disk(node, path).await.map(|()| "is being filled"),
            Self::Remove(_) => client
                .remove_disk(node, path)
                .await
                .map(|()| "is being emptied, or is forgotten if it cannot be read; take it out of the node's --disk too, if it is there"),
        };
        output::print(
            options.json,
            &json!({"node": node, "path": path}),
            &format!("{node}: {path:?} {}", text?),
        )
    }
}
