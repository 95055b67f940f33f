//! Watching a cluster and changing it.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use matinee_proto::v1::change_disk_request::Change as DiskChange;
use matinee_proto::v1::change_quorum_request::Change;
use matinee_proto::v1::drain_request::Step;
use matinee_proto::v1::set_request::Link;
use matinee_proto::v1::{self, SetRequest};
use serde::Serialize;
use tonic::Streaming;

use crate::{Client, Error, ErrorKind, Status};

const BACKUP_PART_BYTES: usize = 1024 * 1024;
const REJOIN_PAUSE: Duration = Duration::from_millis(250);

/// A setting of the whole cluster, with its new value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Setting {
    /// The link in bit/s, or `None` for no limit.
    Link(Option<u64>),
    /// `demand`, `threshold`, `lru` or `static`.
    Policy(String),
    /// The complete replicas to keep of each title that has no number of its own.
    Copies(u32),
    /// The share of a copy, from 0 to 1, that must be there before it takes viewers.
    EarlyAcceptance(f64),
    /// How long a node may be down before its titles are copied elsewhere.
    RepairAfter(Duration),
    /// The most that a home fetches ahead of a viewer. Zero is nothing.
    Ahead(Duration),
}

/// Something that the leader did or saw.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// Rises from each event to the next, with gaps.
    pub sequence: u64,
    /// When it happened, by the leader's clock.
    pub time_unix_ms: i64,
    /// Such as `copy`, `remove` or `refusal`.
    pub kind: String,
    /// The title that it concerns.
    pub title: Option<String>,
    /// Where it happened: a copy's target, a removal's holder, a viewer's home.
    pub node: Option<String>,
    /// The node that feeds a copy, or whose limit refused.
    pub source: Option<String>,
    /// The rule that decided, or the limit that refused.
    pub rule: Option<String>,
    /// The figures that the rule weighed.
    pub figures: BTreeMap<String, f64>,
    /// All of it as a sentence.
    pub message: String,
}

/// Events, oldest first.
pub struct Events {
    client: Client,
    request: v1::EventsRequest,
    stream: Streaming<v1::Event>,
}

/// What a restore found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The titles in the backup.
    pub titles: u64,
    /// Those of them that the catalog lacked, and that are neither replaced nor gone from every node.
    pub titles_added: u64,
}

impl Client {
    /// The state of the cluster. It answers even with no leader.
    pub async fn status(&self) -> Result<Status, Error> {
        Ok(Status::of(
            self.call(|node| async move { node.admin().status(v1::StatusRequest {}).await }).await?.0,
        ))
    }

    /// The recent events and, with `follow`, all that come later.
    pub async fn events(&self, follow: bool) -> Result<Events, Error> {
        let request = v1::EventsRequest { after: 0, follow };
        Ok(Events { client: self.clone(), request, stream: self.event_stream(request).await? })
    }

    /// Changes a setting, at once and for good.
    pub async fn set(&self, setting: Setting) -> Result<(), Error> {
        let mut request = SetRequest::default();
        match setting {
            Setting::Link(rate) => request.link = Some(rate.map_or(Link::LinkUnlimited(true), Link::LinkBps)),
            Setting::Policy(policy) => request.policy = Some(policy),
            Setting::Copies(copies) => request.copies = Some(copies),
            Setting::EarlyAcceptance(share) => request.early_acceptance = Some(share),
            Setting::RepairAfter(span) => request.repair_after_s = Some(span.as_secs_f64()),
            Setting::Ahead(span) => request.ahead_s = Some(span.as_secs_f64()),
        }
        let request = &request;
        let (_, node) = self.call(|node| async move { node.admin().set(request.clone()).await }).await?;

        // A node and a leader that are both of release 0.1.0 pass over this setting, and report success.
        if request.ahead_s.is_some() && self.status().await?.ahead_s.is_none() {
            return Err(node.error(tonic::Status::failed_precondition(
                "`set ahead` needs every coordinator, and the node that is asked, to be upgraded",
            )));
        }
        Ok(())
    }

    /// Starts to move a node's titles and viewers to the others. [`Client::status`] shows how far it has come.
    pub async fn drain(&self, node: &str) -> Result<(), Error> {
        self.drain_step(node, Step::Start).await
    }

    /// Puts a draining node back in service.
    pub async fn cancel_drain(&self, node: &str) -> Result<(), Error> {
        self.drain_step(node, Step::Cancel).await
    }

    /// Takes a node that is down out of the cluster for good.
    pub async fn forget(&self, node: &str) -> Result<(), Error> {
        self.drain_step(node, Step::Forget).await
    }

    /// Starts to check every block on a node, or on all that are up. [`Client::status`] shows how far it has come.
    pub async fn scrub(&self, node: Option<&str>) -> Result<(), Error> {
        let request = &v1::ScrubRequest { node: node.unwrap_or_default().into() };
        self.call(|node| async move { node.admin().scrub(request.clone()).await }).await.map(drop)
    }

    /// Gives `node` a further disk: an empty folder or a new one, by its absolute path there. The node must be among
    /// those that this client was made with.
    pub async fn add_disk(&self, node: &str, path: &str) -> Result<(), Error> {
        self.change_disk(node, path, DiskChange::Add).await
    }

    /// Likewise takes the empty folder at `path` in place of the disk that is missing there, or has failed.
    pub async fn replace_disk(&self, node: &str, path: &str) -> Result<(), Error> {
        self.change_disk(node, path, DiskChange::Replace).await
    }

    /// Likewise starts to move a disk's blocks to the others. It leaves [`Client::status`] once it is no longer needed.
    pub async fn remove_disk(&self, node: &str, path: &str) -> Result<(), Error> {
        self.change_disk(node, path, DiskChange::Remove).await
    }

    async fn change_disk(&self, node: &str, path: &str, change: DiskChange) -> Result<(), Error> {
        let request = &v1::ChangeDiskRequest { node: node.into(), path: path.into(), change: change.into() };
        self.call(|node| async move { node.admin().change_disk(request.clone()).await }).await.map(drop)
    }

    /// Makes a voter of a coordinator that is running at `address`, on an empty folder.
    pub async fn add_coordinator(&self, name: &str, address: &str) -> Result<(), Error> {
        self.change_quorum(name, Change::AddAt(address.into())).await
    }

    /// Takes a coordinator out of the voters.
    pub async fn remove_coordinator(&self, name: &str) -> Result<(), Error> {
        self.change_quorum(name, Change::Remove(true)).await
    }

    /// The catalog, as the contents of a file.
    pub async fn backup(&self) -> Result<Vec<u8>, Error> {
        let (mut parts, node) =
            self.call(|node| async move { node.admin().backup(v1::BackupRequest {}).await }).await?;
        let mut file = Vec::new();
        while let Some(part) = parts.message().await.map_err(|status| node.error(status))? {
            file.extend_from_slice(&part.data);
        }
        Ok(file)
    }

    /// Takes the settings of a backup, and whatever else of it the catalog lacks. No newer title is lost.
    pub async fn restore(&self, file: &[u8]) -> Result<Restored, Error> {
        let part = |data| v1::BackupPart { data: Bytes::copy_from_slice(data) };
        let parts = &file.chunks(BACKUP_PART_BYTES).map(part).collect::<Vec<_>>();
        let restored =
            self.call(|node| async move { node.admin().restore(tokio_stream::iter(parts.clone())).await });
        let v1::RestoreResponse { titles, titles_added } = restored.await?.0;
        Ok(Restored { titles, titles_added })
    }

    async fn event_stream(&self, request: v1::EventsRequest) -> Result<Streaming<v1::Event>, Error> {
        Ok(self.call(|node| async move { node.admin().events(request).await }).await?.0)
    }

    async fn drain_step(&self, node: &str, step: Step) -> Result<(), Error> {
        let request = &v1::DrainRequest { node: node.into(), step: step.into() };
        self.call(|node| async move { node.admin().drain(request.clone()).await }).await.map(drop)
    }

    async fn change_quorum(&self, name: &str, change: Change) -> Result<(), Error> {
        let request = &v1::ChangeQuorumRequest { coordinator: name.into(), change: Some(change) };
        self.call(|node| async move { node.admin().change_quorum(request.clone()).await }).await.map(drop)
    }
}

impl Events {
    /// The next event, or `None` after the last. One who follows goes on through another node if need be.
    pub async fn next(&mut self) -> Result<Option<Event>, Error> {
        loop {
            match self.stream.message().await.map_err(Error::of) {
                Ok(event) => {
                    self.request.after = event.as_ref().map_or(self.request.after, |event| event.sequence);
                    return Ok(event.map(Event::of));
                }
                Err(cause) if self.request.follow && *cause.kind() == ErrorKind::Unavailable => {
                    tokio::time::sleep(REJOIN_PAUSE).await;
                    self.stream = self.client.event_stream(self.request).await?;
                }
                Err(cause) => return Err(cause),
            }
        }
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Events").field("after", &self.request.after).finish_non_exhaustive()
    }
}

impl Event {
    fn of(event: v1::Event) -> Self {
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        Self {
            sequence: event.sequence,
            time_unix_ms: event.time_unix_ms,
            kind: event.kind,
            title: given(event.title),
            node: given(event.node),
            source: given(event.source),
            rule: given(event.rule),
            figures: event.figures,
            message: event.message,
        }
    }
}
