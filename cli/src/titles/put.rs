//! `matinee put`.

use std::path::{Path, PathBuf};

use anyhow::Context;
use matinee_client::{Client, ErrorKind, Title, Upload};
use matinee_model::playback::check_rate;
use matinee_model::stripe::Layout;
use matinee_model::{MemberName, Rate, Size, TitleName};

use super::Inputs;
use crate::{Options, output, serve};

#[derive(clap::Args)]
pub struct Put {
    /// A file, or a folder whose videos are each named by their path in it
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The title's name, or what goes in front of a folder's names [default: the file's name]
    #[arg(long)]
    name: Option<TitleName>,
    #[command(flatten)]
    placement: Placement,
}

#[derive(Default, clap::Args)]
pub struct Placement {
    /// What each viewer is guaranteed [default: the video's mean rate and 25%]
    #[arg(long, value_parser = title_rate)]
    rate: Option<Rate>,
    /// Complete replicas to keep [default: the cluster's setting]
    #[arg(long, value_parser = serve::copies(), value_name = "N")]
    copies: Option<u8>,
    /// The node that gets the first replica [default: the one with the most room]
    #[arg(long)]
    node: Option<MemberName>,
    /// How it lies on each node's disks: auto, parity, mirror or segment [default: the node's]
    #[arg(long)]
    layout: Option<Layout>,
}

impl Put {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let inputs = Inputs::gather(&self.paths, self.name.as_ref())?;
        let titles = inputs.put(&options.client()?, &self.placement, !options.json).await?;
        output::print(options.json, &titles, "")
    }
}

impl Inputs {
    /// Stops at the first failure. Running it again goes on from there.
    pub async fn put(
        &self,
        client: &Client,
        placement: &Placement,
        announce: bool,
    ) -> anyhow::Result<Vec<Title>> {
        let mut titles = Vec::new();
        for (name, input) in &self.0 {
            let present =
                if input.is_found { placement.already_there(client, name, &input.path).await? } else { None };
            let (verb, title) = match present {
                Some(title) => ("unchanged", title),
                None => (
                    "put",
                    placement
                        .send(client, name, &input.path)
                        .await
                        .with_context(|| format!("cannot put {:?}", input.path))?,
                ),
            };
            if announce {
                let nodes: Vec<_> = title.replicas.iter().map(|replica| replica.node.as_str()).collect();
                let (size, rate) = (Size(title.size_bytes), Rate(title.rate_bps));
                output::line(format_args!("{verb} {name}: {size} at {rate}, on {}", nodes.join(", "))).ok();
            }
            titles.push(title);
        }
        Ok(titles)
    }
}

impl Placement {
    async fn send(&self, client: &Client, name: &TitleName, path: &Path) -> anyhow::Result<Title> {
        let file = tokio::fs::File::open(path).await?;
        let size = file.metadata().await?.len();

        let mut upload = Upload::new(name.as_str(), size);
        if let Some(rate) = self.rate {
            upload = upload.rate_bps(rate.0);
        }
        if let Some(copies) = self.copies {
            upload = upload.copies(copies.into());
        }
        if let Some(node) = &self.node {
            upload = upload.node(node.as_str());
        }
        if let Some(layout) = self.layout {
            upload = upload.layout(layout.name());
        }

        let stored = client.put(upload, output::progress(name.as_str(), size).wrap_async_read(file)).await?;
        stored.warnings.iter().for_each(|warning| output::note(format_args!("warning: {name}: {warning}")));
        Ok(stored.title)
    }

    /// The title, if it has these very bytes and is stored as asked.
    async fn already_there(
        &self,
        client: &Client,
        name: &TitleName,
        path: &Path,
    ) -> anyhow::Result<Option<Title>> {
        let title = match client.info(name.as_str()).await {
            Err(error) if *error.kind() == ErrorKind::NoSuchTitle => return Ok(None),
            title => title?,
        };
        let is_as_asked = self.rate.is_none_or(|rate| rate.0 == title.rate_bps)
            && self.copies.is_none_or(|copies| u32::from(copies) == title.copies)
            && self.layout.is_none_or(|layout| {
                layout == Layout::Auto
                    || title.replicas.iter().all(|replica| replica.layout.as_deref() == Some(layout.name()))
            })
            && !title.replicas.is_empty();

        let has_same_bytes = || {
            let file = std::fs::File::open(path)?;
            let has_same_size = file.metadata()?.len() == title.size_bytes;
            std::io::Result::Ok(
                has_same_size
                    && blake3::Hasher::new().update_reader(file)?.finalize().to_hex().as_str()
                        == title.blake3,
            )
        };
        let is_same = is_as_asked
            && tokio::task::block_in_place(has_same_bytes)
                .with_context(|| format!("cannot read {path:?}"))?;
        Ok(is_same.then_some(title))
    }
}

pub fn title_rate(text: &str) -> anyhow::Result<Rate> {
    Ok(check_rate(text.parse()?)?)
}
