//! `matinee put`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Context;
use matinee_client::{Client, ErrorKind, Title, Upload};
use matinee_model::playback::{RESUMABLE_BYTES, check_rate};
use matinee_model::stripe::Layout;
use matinee_model::{MemberName, Rate, Size, TitleName};

use super::Inputs;
use super::source::Source;
use crate::{Options, output, serve};

/// How long `put` tries to go on with an upload that broke off.
const RESUME_PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Put {
    /// A file, an HLS or DASH folder, or a folder of those, which are each named by their path in it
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
            let present = if input.is_found {
                placement.already_there(client, name, &input.source).await?
            } else {
                None
            };
            let (verb, title) = match present {
                Some(title) => ("unchanged", title),
                None => (
                    "put",
                    placement
                        .send(client, name, &input.source)
                        .await
                        .with_context(|| format!("cannot put {:?}", input.source.path))?,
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
    /// Goes on from whatever the node still has of these bytes, and again whenever the upload breaks off.
    async fn send(&self, client: &Client, name: &TitleName, source: &Source) -> anyhow::Result<Title> {
        let (upload, bar) = (self.upload(name, source), output::progress(name.as_str(), source.size()));
        let kept = async || {
            let progress = client.progress(&upload).await?;
            let is_ours =
                progress.received_bytes > 0 && source.hash(progress.received_bytes)? == progress.blake3;
            anyhow::Ok(if is_ours { progress.received_bytes } else { 0 })
        };

        let mut offset = kept().await?;
        let stored = loop {
            if offset > 0 {
                bar.suspend(|| output::note(format_args!("{name}: going on after {}", Size(offset))));
            }
            bar.set_position(offset);
            let broken = match client
                .put(upload.clone().resumable_from(offset), bar.wrap_async_read(source.read(offset)))
                .await
            {
                Err(error)
                    if *error.kind() == ErrorKind::Unavailable && bar.position() >= RESUMABLE_BYTES =>
                {
                    error
                }
                outcome => break outcome?,
            };

            let (before, deadline) = (offset, Instant::now() + RESUME_PATIENCE);
            while offset <= before {
                if Instant::now() > deadline {
                    return Err(broken.into());
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
                offset = kept().await.unwrap_or(0);
            }
        };
        drop(bar);
        stored.warnings.iter().for_each(|warning| output::note(format_args!("warning: {name}: {warning}")));
        if self.copies.is_some_and(|copies| stored.title.replicas.len() < copies.into()) {
            output::note(format_args!(
                "warning: {name}: the cluster has fewer nodes than --copies, so each has one"
            ));
        }
        Ok(stored.title)
    }

    fn upload(&self, name: &TitleName, source: &Source) -> Upload {
        let mut upload = source.upload(name, self.rate);
        if let Some(copies) = self.copies {
            upload = upload.copies(copies.into());
        }
        if let Some(node) = &self.node {
            upload = upload.node(node.as_str());
        }
        if let Some(layout) = self.layout {
            upload = upload.layout(layout.name());
        }
        upload
    }

    /// The title, if it has these very bytes and is stored as asked.
    async fn already_there(
        &self,
        client: &Client,
        name: &TitleName,
        source: &Source,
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

        let is_same = is_as_asked
            && source.size() == title.size_bytes
            && source.hash(title.size_bytes)? == title.blake3;
        Ok(is_same.then_some(title))
    }
}

pub fn title_rate(text: &str) -> anyhow::Result<Rate> {
    Ok(check_rate(text.parse()?)?)
}
