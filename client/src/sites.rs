//! What lets a site stand on its own: its pins, the rules of its line, and files that were carried there.

use matinee_proto::v1;
use serde::Serialize;
use tokio::io::AsyncRead;

use crate::title::unhex;
use crate::{Client, Error, ErrorKind, Title, Upload};

/// Where a prefix is pinned.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum At {
    /// At these nodes.
    Nodes(Vec<String>),
    /// At every node, those that join later included.
    All,
}

/// How far one prefix has come at one node.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Pin {
    /// Every title whose name begins with this is pinned.
    pub prefix: String,
    /// The node's name.
    pub node: String,
    /// How many titles that is.
    pub titles: u64,
    /// Their size.
    pub size_bytes: u64,
    /// How much of that is at the node.
    pub present_bytes: u64,
    /// Until all of it is. `None` if that cannot be told, as while the node is away or lacks the room.
    pub eta_s: Option<f64>,
    /// When it should be there.
    pub by_unix_s: Option<i64>,
}

/// A pin that has been made.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pinned {
    /// One for each node.
    pub pins: Vec<Pin>,
    /// Things that the caller should know, such as that it will be late. Each is a sentence.
    pub warnings: Vec<String>,
}

/// The rules of a site's line, each as text. Start from [`LineRules::default`], which has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LineRules {
    /// A rate, or a timetable such as `08:00=4Mbit,23:00=20Mbit`.
    pub downlink: Option<String>,
    /// The same for what the site sends.
    pub uplink: Option<String>,
    /// When pins and the policy's copies may use the line, such as `23:00-06:00`.
    pub fill: Option<String>,
    /// Such as `50GB/day` or `1TB/month`.
    pub quota: Option<String>,
    /// Such as `Europe/Oslo`. By default it is the node's own.
    pub zone: Option<String>,
}

impl Client {
    /// Keeps every title whose name begins with `prefix` whole at some sites, those that are put later too.
    ///
    /// Pins with earlier deadlines are filled first. One that cannot fit is refused.
    pub async fn pin(&self, prefix: &str, at: At, by_unix_s: Option<i64>) -> Result<Pinned, Error> {
        let (nodes, all) = at.into_parts();
        let request = &v1::PinRequest { prefix: prefix.into(), nodes, all, by_unix_s };
        let (made, _) = self.call(|node| async move { node.admin().pin(request.clone()).await }).await?;
        Ok(Pinned { pins: made.pins.into_iter().map(Pin::of).collect(), warnings: made.warnings })
    }

    /// The replicas stay, and may now give way to others.
    pub async fn unpin(&self, prefix: &str, at: At) -> Result<(), Error> {
        let (nodes, all) = at.into_parts();
        if nodes.is_empty() && !all {
            return Err(Error::new(ErrorKind::Invalid, "name the nodes at which to unpin"));
        }
        let connection = self.reach().await?;
        let answer = connection.admin().unpin(v1::UnpinRequest { prefix: prefix.into(), nodes }).await;
        answer.map(drop).map_err(|status| connection.error(status))
    }

    /// By node, and then in the order in which they are filled. A node that is cut off gives only its own.
    pub async fn pins(&self) -> Result<Vec<Pin>, Error> {
        let (listed, _) =
            self.call(|node| async move { node.admin().pins(v1::PinsRequest {}).await }).await?;
        Ok(listed.pins.into_iter().map(Pin::of).collect())
    }

    /// Changes the rules that are given, and returns them all. The text `none` takes one away.
    pub async fn set_line(&self, node: &str, changes: LineRules) -> Result<LineRules, Error> {
        let LineRules { downlink, uplink, fill, quota, zone } = changes;
        let rules = Some(v1::LineRules { downlink, uplink, fill, quota, zone });
        let request = &v1::SetLineRequest { node: node.into(), rules };
        let (rules, _) =
            self.call(|node| async move { node.admin().set_line(request.clone()).await }).await?;
        Ok(LineRules::of(rules))
    }

    /// The titles that have this size and, if it is given, this BLAKE3 hash in hexadecimal.
    ///
    /// Like [`Client::seed`], it asks the first node that the client was given and no other, and needs no leader.
    pub async fn recognize(&self, size_bytes: u64, blake3: Option<&str>) -> Result<Vec<Title>, Error> {
        let not_a_hash = || Error::new(ErrorKind::Invalid, "a hash is 64 hexadecimal digits");
        let blake3 = blake3.map(|text| unhex(text).ok_or_else(not_a_hash)).transpose()?.unwrap_or_default();
        let connection = self.first_connection();
        let answer = connection.library().recognize(v1::RecognizeRequest { size_bytes, blake3 }).await;
        let found = answer.map_err(|status| connection.error(status))?.into_inner();
        Ok(found.titles.into_iter().map(Title::of).collect())
    }

    /// Gives the first node that the client was given a replica of the title that `upload` names. `data` must be exactly
    /// that title's bytes. If not, nothing is stored.
    pub async fn seed(&self, upload: Upload, data: impl AsyncRead) -> Result<Title, Error> {
        let connection = self.first_connection();
        let mut library = connection.library();
        Ok(Title::of(upload.send(data, &connection, |parts| library.seed(parts)).await?))
    }
}

impl At {
    fn into_parts(self) -> (Vec<String>, bool) {
        match self {
            Self::Nodes(nodes) => (nodes, false),
            Self::All => (Vec::new(), true),
        }
    }
}

impl Pin {
    fn of(pin: v1::PinStatus) -> Self {
        let v1::PinStatus { prefix, node, titles, size_bytes, present_bytes, eta_s, by_unix_s } = pin;
        Self { prefix, node, titles, size_bytes, present_bytes, eta_s, by_unix_s }
    }
}

impl LineRules {
    pub(crate) fn of(v1::LineRules { downlink, uplink, fill, quota, zone }: v1::LineRules) -> Self {
        Self { downlink, uplink, fill, quota, zone }
    }
}
