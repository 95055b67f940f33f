//! Sending many titles: small ones side by side, under one bar, going on after a break and past what fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt};
use indicatif::ProgressBar;
use matinee_client::{Client, ErrorKind, Stored, Title, Upload};
use matinee_model::playback::{RESUMABLE_BYTES, check_rate};
use matinee_model::stripe::Layout;
use matinee_model::{MemberName, Rate, Size, TitleName};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::Semaphore;
use tokio_util::io::InspectReader;

use super::inputs::Input;
use super::source::Source;
use super::walk::Trouble;
use crate::{output, serve};

/// How long an upload that broke off is tried again.
const RESUME_PATIENCE: Duration = Duration::from_secs(30);

/// A small file's time goes on round trips and syncs. A large one fills the line by itself, and so goes alone.
const AT_ONCE: u32 = 8;

#[derive(Default, clap::Args)]
pub struct Placement {
    /// What each viewer is guaranteed [default: the least at which the video never stalls]
    #[arg(long, value_parser = title_rate)]
    rate: Option<Rate>,
    /// Complete replicas to keep [default: the cluster's setting]
    #[arg(long, value_parser = serve::copies(), value_name = "N")]
    copies: Option<u8>,
    /// The node that gets the first replica [default: the one with the most room]
    #[arg(long)]
    node: Option<MemberName>,
    /// How it lies on each node's disks: auto, parity, double-parity, mirror or segment [default: the node's]
    #[arg(long)]
    layout: Option<Layout>,
}

pub struct Sender<'a> {
    pub client: &'a Client,
    placement: &'a Placement,
    /// Whether each title gets a line on standard output.
    announces: bool,
    bar: ProgressBar,
    places: Semaphore,
}

impl<'a> Sender<'a> {
    /// For `count` titles of so many `bytes` in all.
    pub fn new(
        client: &'a Client,
        placement: &'a Placement,
        announces: bool,
        (count, bytes): (usize, u64),
    ) -> Self {
        let bar = output::progress(&output::count(count as u64, "title"), bytes);
        Self { client, placement, announces, bar, places: Semaphore::new(AT_ONCE as usize) }
    }

    /// Does `work` on each, a few at a time, and gives the outcomes in order.
    pub fn each<'b, Item, Outcome>(
        &'b self,
        items: impl Iterator<Item = (Item, u64)> + 'b,
        work: &'b impl AsyncFn(Item) -> Outcome,
    ) -> impl Stream<Item = Outcome> + 'b
    where
        Item: 'b,
        Outcome: 'b,
    {
        let in_turn = move |(item, size): (Item, u64)| async move {
            let _places = self.places.acquire_many(if size < RESUMABLE_BYTES { 1 } else { AT_ONCE }).await;
            work(item).await
        };
        futures::stream::iter(items).map(in_turn).buffered(4 * AT_ONCE as usize)
    }

    pub fn announce(&self, line: impl std::fmt::Display) {
        if self.announces {
            self.bar.suspend(|| output::line(line)).ok();
        }
    }

    pub fn announce_title(&self, verb: &str, title: &Title) {
        let nodes: Vec<_> = title.replicas.iter().map(|replica| replica.node.as_str()).collect();
        let (name, size, rate) = (&title.name, Size(title.size_bytes), Rate(title.rate_bps));
        self.announce(format_args!("{verb} {name}: {size} at {rate}, on {}", nodes.join(", ")));
    }

    /// For what need not be sent after all.
    pub fn pass(&self, bytes: u64) {
        self.bar.dec_length(bytes);
    }

    /// Goes on from whatever the node still has of these bytes, and again whenever the upload breaks off.
    pub async fn send(&self, name: &TitleName, input: &Input, source: &Arc<Source>) -> anyhow::Result<Title> {
        let upload = source.upload(name, self.placement.rate).modified_unix_ns(input.found.modified_unix_ns);
        let upload = self.placement.add_to(upload.origin(input.origin.clone().unwrap_or_default()));
        let kept = async || {
            let progress = self.client.progress(&upload).await?;
            let is_ours =
                progress.received_bytes > 0 && source.hash(progress.received_bytes).await? == progress.blake3;
            anyhow::Ok(if is_ours { progress.received_bytes } else { 0 })
        };

        let mut offset = if source.size() < RESUMABLE_BYTES { 0 } else { kept().await? };
        let stored = loop {
            if offset > 0 {
                self.note(format_args!("{name}: going on after {}", Size(offset)));
            }
            let mut sent = offset;
            self.bar.inc(offset);
            let data = InspectReader::new(source.read(offset), |bytes| {
                sent += bytes.len() as u64;
                self.bar.inc(bytes.len() as u64);
            });
            let broken = match self.client.put(upload.clone().resumable_from(offset), data).await {
                Err(error) if *error.kind() == ErrorKind::Unavailable && sent >= RESUMABLE_BYTES => error,
                outcome => break outcome?,
            };
            self.bar.dec(sent);

            let (before, deadline) = (offset, Instant::now() + RESUME_PATIENCE);
            while offset <= before {
                if Instant::now() > deadline {
                    return Err(broken.into());
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
                offset = kept().await.unwrap_or(0);
            }
        };
        Ok(self.warn(stored, source.warnings()))
    }

    pub async fn send_standard_input(&self, name: &TitleName) -> anyhow::Result<Title> {
        let upload = self
            .placement
            .rate
            .iter()
            .fold(Upload::of_unknown_size(name.as_str()), |upload, rate| upload.rate_bps(rate.0));
        // That is all that there is to see of a program before the pipe that has failed.
        let mut input = BufReader::new(tokio::io::stdin());
        let is_empty = input.fill_buf().await?.is_empty();
        if is_empty && self.client.info(name.as_str()).await.is_ok_and(|title| title.size_bytes > 0) {
            anyhow::bail!("standard input is empty, so {:?} is left as it is", name.as_str());
        }

        self.bar.set_style(output::unbounded_style());
        let data = self.bar.wrap_async_read(input);
        Ok(self.warn(self.client.put(self.placement.add_to(upload), data).await?, &[]))
    }

    /// Whether `title` has the rate, the copies and the layout that were asked for.
    pub fn is_as_asked(&self, title: &Title) -> bool {
        self.placement.is_met_by(title)
    }

    fn warn(&self, stored: Stored, own: &[String]) -> Title {
        let is_short =
            self.placement.copies.is_some_and(|copies| stored.title.replicas.len() < copies.into());
        let short = is_short.then(|| "the cluster has fewer nodes than --copies, so each has one".to_owned());
        for warning in own.iter().chain(&stored.warnings).chain(&short) {
            self.note(format_args!("warning: {}: {warning}", stored.title.name));
        }
        stored.title
    }

    fn note(&self, text: impl std::fmt::Display) {
        self.bar.suspend(|| output::note(text));
    }
}

impl Placement {
    pub fn is_met_by(&self, title: &Title) -> bool {
        let has_layout = |layout: Layout| {
            layout == Layout::Auto
                || title.replicas.iter().all(|replica| replica.layout.as_deref() == Some(layout.name()))
        };
        self.rate.is_none_or(|rate| rate.0 == title.rate_bps)
            && self.copies.is_none_or(|copies| u32::from(copies) == title.copies)
            && self.layout.is_none_or(has_layout)
            && !title.replicas.is_empty()
    }

    fn add_to(&self, mut upload: Upload) -> Upload {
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
}

pub fn title_rate(text: &str) -> anyhow::Result<Rate> {
    Ok(check_rate(text.parse()?)?)
}

pub fn kind_of(cause: &anyhow::Error) -> Option<&ErrorKind> {
    cause.downcast_ref().map(matinee_client::Error::kind)
}

/// Whether there is no point in trying the next file.
pub fn would_fail_every_file(cause: &anyhow::Error) -> bool {
    matches!(kind_of(cause), Some(ErrorKind::Unauthorized | ErrorKind::Unavailable))
}

/// Names each trouble. The error is the one that decides the exit status: lack of room, or what stopped everything.
pub fn report(mut troubles: Vec<Trouble>, verb: &str) -> anyhow::Result<()> {
    let count = troubles.len();
    let decides = |trouble: &Trouble| {
        would_fail_every_file(&trouble.cause)
            || matches!(kind_of(&trouble.cause), Some(ErrorKind::Refused(_)))
    };
    let deciding =
        troubles.iter().rposition(decides).or((count == 1).then_some(0)).map(|index| troubles.remove(index));

    for Trouble { path, cause } in &troubles {
        output::note(format_args!("cannot {verb} {path:?}: {cause:#}"));
    }
    match deciding {
        Some(Trouble { path, cause }) => Err(cause.context(format!("cannot {verb} {path:?}"))),
        None if count > 0 => anyhow::bail!("{count} entries were left out, as named above"),
        None => Ok(()),
    }
}
