//! A title's bytes, in order, whichever nodes they have to come through.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use matinee_proto::v1;
use tokio::time::{Instant, sleep};
use tonic::{Response, Status, Streaming};

use crate::nodes::{Connection, Node};
use crate::{Client, Error, ErrorKind, Title};

/// How long a broken stream looks for another node, on a fast network.
const PATIENCE: Duration = Duration::from_secs(15);
/// On a slow one, that is time to give up on a few nodes, and to connect to another and be admitted.
const FAILOVER_TRIPS: u32 = 24;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Whose disks a stream began on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Route {
    /// Those of the node that the client is connected to.
    Local,
    /// Another node's, across the link.
    Remote,
}

/// A viewing or a download. Dropping it gives its capacity back.
pub struct Stream {
    title: Title,
    route: Route,
    request: Wanted,
    chunks: Streaming<v1::Chunk>,
    /// The present node first.
    nodes: VecDeque<Connection>,
    /// Those that the first node named. They are added when they are first needed.
    other_urls: Vec<String>,
    /// Kept for a download, which is checked against the title's hash.
    hasher: Option<Box<blake3::Hasher>>,
    failovers: u32,
}

struct Wanted {
    name: String,
    offset: u64,
    /// Empty until the stream has begun.
    version: String,
    pace: Pace,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    Play,
    Steady,
    Download,
}

impl Client {
    /// Streams a title from `offset` at no less than its rate, or is refused at once.
    pub async fn play(&self, name: &str, offset: u64) -> Result<Stream, Error> {
        self.open(name, offset, Pace::Play).await
    }

    /// The same at exactly the title's rate, and never faster on capacity that is spare.
    pub async fn play_steady(&self, name: &str, offset: u64) -> Result<Stream, Error> {
        self.open(name, offset, Pace::Steady).await
    }

    /// Downloads a title on whatever capacity is spare, and checks it against its hash.
    pub async fn get(&self, name: &str) -> Result<Stream, Error> {
        self.open(name, 0, Pace::Download).await
    }

    async fn open(&self, name: &str, offset: u64, pace: Pace) -> Result<Stream, Error> {
        let mut request = Wanted { name: name.into(), offset, version: String::new(), pace };
        let ((first, chunks), home) = self.call(|node| request.send(node)).await?;
        let route = if first.route() == v1::Route::Local { Route::Local } else { Route::Remote };
        let title = Title::of(first.title.unwrap_or_default());
        request.version.clone_from(&title.version);

        let mut nodes = VecDeque::from([home]);
        nodes.extend(
            self.connections().filter(|other| other.node.url != nodes[0].node.url).collect::<Vec<_>>(),
        );
        let hasher = (pace == Pace::Download).then(Box::default);
        Ok(Stream {
            title,
            route,
            request,
            chunks,
            nodes,
            other_urls: first.other_nodes,
            hasher,
            failovers: 0,
        })
    }
}

impl Wanted {
    /// The first chunk, which describes the title, and the rest.
    async fn send(&self, node: Connection) -> Result<Response<(v1::Chunk, Streaming<v1::Chunk>)>, Status> {
        let (name, offset, version) = (self.name.clone(), self.offset, self.version.clone());
        let mut chunks = match self.pace {
            Pace::Download => {
                node.library().get(v1::GetRequest { name, offset, version }).await?.into_inner()
            }
            pace => node
                .library()
                .play(v1::PlayRequest { name, offset, version, steady: pace == Pace::Steady })
                .await?
                .into_inner(),
        };
        let first = chunks.message().await?.filter(|first| first.title.is_some());
        Ok(Response::new((first.ok_or_else(ended_early)?, chunks)))
    }
}

impl Stream {
    /// The version that is being read.
    pub fn title(&self) -> &Title {
        &self.title
    }

    /// Where the stream began.
    pub fn route(&self) -> Route {
        self.route
    }

    /// How often it has had to change node.
    pub fn failovers(&self) -> u32 {
        self.failovers
    }

    /// The next bytes. `None` means that the whole title has come, and never anything less.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let mut deadline = None;
        let mut damaged = 0;
        while self.request.offset < self.title.size_bytes {
            let cause = match self.next_chunk().await.and_then(|chunk| chunk.ok_or_else(ended_early)) {
                Ok(v1::Chunk { data, .. }) if data.is_empty() => continue,
                Ok(v1::Chunk { data, .. }) => {
                    self.request.offset += data.len() as u64;
                    self.hasher.iter_mut().for_each(|hasher| _ = hasher.update(&data));
                    return Ok(Some(data));
                }
                Err(status) => self.nodes[0].error(status),
            };

            self.add_other_nodes();
            damaged += usize::from(*cause.kind() == ErrorKind::Damaged);
            let is_hopeless = match cause.kind() {
                ErrorKind::Unavailable | ErrorKind::Internal => false,
                ErrorKind::Damaged => damaged >= self.nodes.len(),
                ErrorKind::Refused(_) => self.request.pace == Pace::Download,
                _ => true,
            };
            if is_hopeless {
                return Err(cause);
            }
            let patience = self.nodes[0].round_trip().allow(PATIENCE, FAILOVER_TRIPS);
            self.fail_over(cause, *deadline.get_or_insert(Instant::now() + patience)).await?;
        }

        match &self.hasher {
            Some(hasher) if hasher.finalize().to_hex().as_str() != self.title.blake3 => {
                Err(Error::new(ErrorKind::Damaged, "the download does not match the title's hash"))
            }
            _ => Ok(None),
        }
    }

    /// While the node says that it has lost the stream's source, the others are tried without giving it up.
    async fn next_chunk(&mut self) -> Result<Option<v1::Chunk>, Status> {
        let mut chunk = self.chunks.message().await;
        if !matches!(chunk, Ok(Some(v1::Chunk { is_cut_off: true, .. }))) {
            return chunk;
        }
        self.add_other_nodes();
        let Self { nodes, request, chunks, .. } = self;
        let elsewhere = async {
            for (index, node) in nodes.iter().enumerate().skip(1) {
                if let Ok(answer) = request.send(node.clone()).await {
                    return Some((index, answer.into_inner().1));
                }
            }
            None
        };
        let here = async {
            while matches!(chunk, Ok(Some(v1::Chunk { is_cut_off: true, .. }))) {
                chunk = chunks.message().await;
            }
        };
        let found = tokio::select! {
            () = here => None,
            found = elsewhere => found,
        };
        if let Some((index, chunks)) = found {
            self.nodes.rotate_left(index);
            (self.chunks, self.failovers) = (chunks, self.failovers + 1);
        }
        chunk
    }

    /// A token that has gone over TLS never goes in the clear.
    fn add_other_nodes(&mut self) {
        let is_secure = |url: &str| url.starts_with("https:");
        for node in std::mem::take(&mut self.other_urls).iter().filter_map(|url| Node::at(url).ok()) {
            let is_new = self.nodes.iter().all(|known| known.node.url != node.url);
            if is_new && (is_secure(&node.url) || !is_secure(&self.nodes[0].node.url)) {
                self.nodes.push_back(self.nodes[0].to(node));
            }
        }
    }

    async fn fail_over(&mut self, cause: Error, deadline: Instant) -> Result<(), Error> {
        let mut obstacle = cause;
        for attempt in 1.. {
            if Instant::now() >= deadline {
                break;
            }
            self.nodes.rotate_left(1);
            match self.request.send(self.nodes[0].clone()).await.map_err(|status| self.nodes[0].error(status))
            {
                Ok(answer) => {
                    (self.chunks, self.failovers) = (answer.into_inner().1, self.failovers + 1);
                    return Ok(());
                }
                Err(gone) if *gone.kind() == ErrorKind::NoSuchTitle => return Err(gone),
                // A node that is alive says more than one that is not.
                Err(other) if *other.kind() != ErrorKind::Unavailable => obstacle = other,
                Err(_) => {}
            }
            if attempt % self.nodes.len() == 0 {
                sleep(RETRY_PAUSE).await;
            }
        }
        Err(obstacle)
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Stream");
        fields.field("title", &self.title.name).field("offset", &self.request.offset).finish_non_exhaustive()
    }
}

fn ended_early() -> Status {
    Status::unavailable("the stream ended before the title did")
}
