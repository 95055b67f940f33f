//! A title, and where it is.

use matinee_proto::v1;
use serde::Serialize;

/// One version of a video.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Title {
    /// Its name, in Unicode's composed form.
    pub name: String,
    /// Identifies this upload. It is never reused.
    pub version: String,
    /// Its size.
    pub size_bytes: u64,
    /// What each viewer is guaranteed.
    pub rate_bps: u64,
    /// For a folder title, what a viewer of its lowest rendition needs, if that is known.
    pub least_rate_bps: Option<u64>,
    /// Its length, if that could be read.
    pub duration_s: Option<f64>,
    /// Its media type.
    pub content_type: String,
    /// The BLAKE3 hash of all of it, in hexadecimal.
    pub blake3: String,
    /// For a folder title, the file that a player opens.
    pub playlist: Option<String>,
    /// When it was put.
    pub created_unix_s: i64,
    /// The complete replicas that are kept. Zero in a [`Stream`](crate::Stream)'s title.
    pub copies: u32,
    /// Where it is. Empty in a [`Stream`](crate::Stream)'s title.
    pub replicas: Vec<Replica>,
    /// Whether the node that answered can play all of it with no link. `None` in a [`Stream`](crate::Stream)'s title, and
    /// from a node of release 0.1.0.
    pub here: Option<bool>,
    /// Present if the node that answered is cut off: when it was last in touch, or 0 if it cannot tell. It then knows of
    /// no replica but its own.
    pub as_of_unix_s: Option<i64>,
    /// When the file that it came from was last changed, if its uploader said.
    pub modified_unix_ns: Option<i64>,
    /// Its uploader's note of where it came from.
    pub origin: Option<String>,
    /// Whether it was stored by S3 with a private ACL, and so needs a token even in a cluster that is open to all.
    pub is_private: bool,
}

/// One file of a folder title.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct File {
    /// Within the folder.
    pub path: String,
    /// Its size.
    pub size_bytes: u64,
}

/// A title on one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Replica {
    /// The node's name.
    pub node: String,
    /// How far it has come.
    pub state: ReplicaState,
    /// How it lies on the node's disks, if the node has said: `parity`, `mirror` or `segment`.
    pub layout: Option<String>,
}

/// How far a replica has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ReplicaState {
    /// It takes no viewers yet.
    Copying,
    /// It is still being copied, and takes viewers.
    Usable,
    /// All of it is on disk.
    Complete,
    /// A state from a newer release.
    Unknown,
}

impl Title {
    pub(crate) fn of(title: v1::Title) -> Self {
        Self {
            name: title.name,
            version: title.version,
            size_bytes: title.size_bytes,
            rate_bps: title.rate_bps,
            least_rate_bps: title.least_rate_bps,
            duration_s: title.duration_s,
            content_type: title.content_type,
            blake3: hex(&title.blake3),
            playlist: Some(title.playlist).filter(|playlist| !playlist.is_empty()),
            created_unix_s: title.created_unix_s,
            copies: title.copies,
            replicas: title.replicas.into_iter().map(Replica::of).collect(),
            here: title.here,
            as_of_unix_s: title.as_of_unix_s,
            modified_unix_ns: title.modified_unix_ns,
            is_private: title.is_private,
            origin: Some(title.origin).filter(|origin| !origin.is_empty()),
        }
    }
}

impl Replica {
    fn of(replica: v1::Replica) -> Self {
        let state = match replica.state() {
            v1::replica::State::Copying => ReplicaState::Copying,
            v1::replica::State::Usable => ReplicaState::Usable,
            v1::replica::State::Complete => ReplicaState::Complete,
            v1::replica::State::Unspecified => ReplicaState::Unknown,
        };
        Self { node: replica.node, state, layout: Some(replica.layout).filter(|layout| !layout.is_empty()) }
    }
}

/// Reads a hash.
pub(crate) fn unhex(text: &str) -> Option<bytes::Bytes> {
    Some(blake3::Hash::from_hex(text).ok()?.as_bytes().to_vec().into())
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
