//! Putting, finding and deleting titles.

use std::time::Duration;

use bytes::BytesMut;
use matinee_proto::v1::{self, put_request::Part};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::nodes::Connection;
use crate::title::hex;
use crate::{Client, Error, ErrorKind, File, Title};

/// A node acts on whole parts, so over a thin line one must not take long.
const PART_BYTES: usize = 256 * 1024;

/// What to store, and how.
#[derive(Clone, Debug)]
pub struct Upload(v1::PutHeader);

/// What one rendition of a folder title holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum RenditionKind {
    /// Pictures, with or without sound.
    Video,
    /// Sound alone.
    Audio,
    /// Text.
    Subtitles,
}

impl Upload {
    /// A title of exactly `size_bytes`, in place of any other of that name.
    pub fn new(name: impl Into<String>, size_bytes: u64) -> Self {
        Self(v1::PutHeader { name: name.into(), size_bytes, ..Default::default() })
    }

    /// A title whose size is known only when its data ends. The node holds it on a disk until then.
    pub fn of_unknown_size(name: impl Into<String>) -> Self {
        Self(v1::PutHeader { is_unsized: true, ..Self::new(name, 0).0 })
    }

    /// An HLS or DASH folder, whose data is its `files` in this order. Each is a path in the folder and a size,
    /// and `playlist` is the one that a player opens.
    pub fn folder(
        name: impl Into<String>,
        playlist: impl Into<String>,
        files: impl IntoIterator<Item = (impl Into<String>, u64)>,
    ) -> Self {
        let files: Vec<_> =
            files.into_iter().map(|(path, size_bytes)| v1::File { path: path.into(), size_bytes }).collect();
        let size_bytes = files.iter().fold(0, |sum: u64, file| sum.saturating_add(file.size_bytes));
        Self(v1::PutHeader { files, playlist: playlist.into(), ..Self::new(name, size_bytes).0 })
    }

    /// Adds a rendition to a folder, so that a viewing need be granted only what it plays.
    ///
    /// `files` are its media files in the order of play, each as its place in the folder's files, from 0. No file may
    /// belong to two renditions. The title needs a [rate](Self::rate_bps), and `rate_bps` may not be above that.
    pub fn rendition(
        mut self,
        kind: RenditionKind,
        rate_bps: u64,
        files: impl IntoIterator<Item = u32>,
    ) -> Self {
        let kind = match kind {
            RenditionKind::Video => v1::rendition::Kind::Video,
            RenditionKind::Audio => v1::rendition::Kind::Audio,
            RenditionKind::Subtitles => v1::rendition::Kind::Subtitles,
        };
        self.0.renditions.push(v1::Rendition {
            kind: kind.into(),
            rate_bps,
            files: files.into_iter().collect(),
        });
        self
    }

    /// What the lowest video rendition needs with the audio that goes with it. By default that is the lowest audio.
    pub fn least_rate_bps(self, rate_bps: u64) -> Self {
        Self(v1::PutHeader { least_rate_bps: Some(rate_bps), ..self.0 })
    }

    /// The title's length, in place of what the video says.
    pub fn duration(self, duration: Duration) -> Self {
        Self(v1::PutHeader { duration_s: Some(duration.as_secs_f64()), ..self.0 })
    }

    /// Sends the data from `offset` on, and has the node keep a large upload for a while if it breaks off.
    /// The offset is 0, or else what [`Client::progress`] has reported.
    pub fn resumable_from(self, offset: u64) -> Self {
        Self(v1::PutHeader { resumable: true, offset, ..self.0 })
    }

    /// What each viewer is guaranteed. By default it comes from the video's timeline.
    pub fn rate_bps(self, rate_bps: u64) -> Self {
        Self(v1::PutHeader { rate_bps: Some(rate_bps), ..self.0 })
    }

    /// The complete replicas to keep, in place of the cluster's setting.
    pub fn copies(self, copies: u32) -> Self {
        Self(v1::PutHeader { copies: Some(copies), ..self.0 })
    }

    /// When the file that it comes from was last changed.
    pub fn modified_unix_ns(self, unix_ns: i64) -> Self {
        Self(v1::PutHeader { modified_unix_ns: Some(unix_ns), ..self.0 })
    }

    /// A note of where it comes from, of 256 bytes at most.
    pub fn origin(self, origin: impl Into<String>) -> Self {
        Self(v1::PutHeader { origin: origin.into(), ..self.0 })
    }

    /// Stores it only if `title` still has the name, or with `None` only if none has. Otherwise the upload fails with
    /// [`ErrorKind::Changed`].
    pub fn only_in_place_of(self, title: Option<&Title>) -> Self {
        Self(v1::PutHeader {
            replaces: Some(title.map(|title| title.version.clone()).unwrap_or_default()),
            ..self.0
        })
    }

    /// The node that gets the first replica. By default it is the one with the most room.
    pub fn node(self, node: impl Into<String>) -> Self {
        Self(v1::PutHeader { node: node.into(), ..self.0 })
    }

    /// How it lies on each node's disks: `auto`, `parity`, `mirror` or `segment`. By default the node decides.
    pub fn layout(self, layout: impl Into<String>) -> Self {
        Self(v1::PutHeader { layout: layout.into(), ..self.0 })
    }
}

impl Upload {
    /// Streams it and its `data` into a `call`.
    pub(crate) async fn send<T, Call>(
        self,
        data: impl AsyncRead,
        connection: &Connection,
        call: impl FnOnce(ReceiverStream<v1::PutRequest>) -> Call,
    ) -> Result<T, Error>
    where
        Call: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let (parts, queue) = mpsc::channel(2);
        let mut answer = std::pin::pin!(call(ReceiverStream::new(queue)));

        // The sender outlives a failed read, so that the node never takes the failure for the data's end.
        let answer = tokio::select! {
            answer = &mut answer => answer,
            sent = send_parts(self, data, &parts) => {
                sent.map_err(|cause| Error::new(ErrorKind::Input, format!("cannot read the upload: {cause}")))?;
                drop(parts);
                answer.await
            }
        };
        Ok(answer.map_err(|status| connection.error(status))?.into_inner())
    }
}

/// An upload that is on disk on all of its nodes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stored {
    /// The new title.
    pub title: Title,
    /// Things that the uploader should know, each a sentence.
    pub warnings: Vec<String>,
}

/// What a node has of an upload that broke off.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Zero if it has nothing.
    pub received_bytes: u64,
    /// The BLAKE3 hash of those bytes, in hexadecimal.
    pub blake3: String,
}

impl Client {
    /// Stores `data`, which must be exactly as long as `upload` says. If not, nothing is stored.
    pub async fn put(&self, upload: Upload, data: impl AsyncRead) -> Result<Stored, Error> {
        let connection = self.reach().await?;
        let mut library = connection.library();
        let v1::PutResponse { title, warnings } =
            upload.send(data, &connection, |parts| library.put(parts)).await?;
        Ok(Stored { title: Title::of(title.unwrap_or_default()), warnings })
    }

    /// How much of a resumable upload need not be sent again.
    pub async fn progress(&self, upload: &Upload) -> Result<Progress, Error> {
        let header = &upload.clone().resumable_from(0).0;
        let (progress, _) =
            self.call(|node| async move { node.library().progress(header.clone()).await }).await?;
        Ok(Progress { received_bytes: progress.received_bytes, blake3: hex(&progress.blake3) })
    }

    /// The files of a folder title, in the order in which they make up its bytes. Any other title has none.
    pub async fn files(&self, title: &Title) -> Result<Vec<File>, Error> {
        let request = &v1::FilesRequest { name: title.name.clone(), version: title.version.clone() };
        let (listed, _) =
            self.call(|node| async move { node.library().files(request.clone()).await }).await?;
        Ok(listed.files.into_iter().map(|v1::File { path, size_bytes }| File { path, size_bytes }).collect())
    }

    /// The titles whose names begin with `prefix`, in order.
    ///
    /// If every node is cut off, they are as the first of them last knew them: see [`Title::as_of_unix_s`].
    pub async fn list(&self, prefix: &str) -> Result<Vec<Title>, Error> {
        self.list_pages(v1::ListRequest { prefix: prefix.into(), ..Default::default() }).await
    }

    /// Those of them that the node which answers can play with no link. Their replicas on other nodes are left out.
    pub async fn list_here(&self, prefix: &str) -> Result<Vec<Title>, Error> {
        let titles = self
            .list_pages(v1::ListRequest { prefix: prefix.into(), here: true, ..Default::default() })
            .await?;
        if titles.iter().any(|title| title.here.is_none()) {
            let cause =
                "`ls --here` needs the node that is asked to be upgraded, and it runs an earlier release";
            return Err(Error::new(ErrorKind::Conflict, cause));
        }
        Ok(titles)
    }

    async fn list_pages(&self, mut request: v1::ListRequest) -> Result<Vec<Title>, Error> {
        let mut titles = Vec::new();
        loop {
            let asked = &request;
            let list = |node: Connection| async move { node.library().list(asked.clone()).await };
            let (page, _) =
                self.call_for_best(list, |page| page.as_of_unix_s.is_some() && !asked.here).await?;
            titles.extend(page.titles.into_iter().map(Title::of));
            if page.next_page_token.is_empty() {
                return Ok(titles);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// One title, with its replicas.
    pub async fn info(&self, name: &str) -> Result<Title, Error> {
        let info = |node: Connection| async move {
            node.library().info(v1::InfoRequest { name: name.into() }).await
        };
        Ok(Title::of(self.call_for_best(info, |title| title.as_of_unix_s.is_some()).await?.0))
    }

    /// A signed HTTP address at which one viewer can watch this version of a title, with no token.
    pub async fn url(&self, name: &str, expires_in: Option<Duration>) -> Result<String, Error> {
        let expires_in_s = expires_in.map(|span| span.as_secs_f64().ceil() as u64);
        let request = &v1::TicketRequest { name: name.into(), expires_in_s };
        let (ticket, connection) =
            self.call(|node| async move { node.library().ticket(request.clone()).await }).await?;
        Ok(format!("{}{}", connection.node.url, ticket.path))
    }
}

/// Returns at the end of `data`, or when the node has stopped listening.
async fn send_parts(
    upload: Upload,
    data: impl AsyncRead,
    parts: &mpsc::Sender<v1::PutRequest>,
) -> std::io::Result<()> {
    let mut data = std::pin::pin!(data);
    let (size, mut read) = ((!upload.0.is_unsized).then_some(upload.0.size_bytes), upload.0.offset);
    let mut part = Part::Header(upload.0);
    let wrong_size = |size| std::io::Error::other(format!("it is not {size} bytes long; nothing was stored"));
    loop {
        // A node stores an upload that has all its bytes, however its stream ends. So the last part waits until the data is
        // known to end there.
        let is_last = size == Some(read);
        if is_last && data.read(&mut [0]).await? > 0 {
            return Err(wrong_size(read));
        }
        if parts.send(v1::PutRequest { part: Some(part) }).await.is_err() || is_last {
            break;
        }

        let mut buffer = BytesMut::with_capacity(PART_BYTES);
        read += data.read_buf(&mut buffer).await? as u64;
        if let Some(size) = size.filter(|&size| read > size || (buffer.is_empty() && read < size)) {
            return Err(wrong_size(size));
        }
        if buffer.is_empty() {
            parts.send(v1::PutRequest { part: Some(Part::End(read)) }).await.ok();
            break;
        }
        part = Part::Data(buffer.freeze());
    }
    Ok(())
}
