//! What is known of one version of a title, wherever its replicas are.

use std::time::Duration;

use bytes::Bytes;
use matinee_model::playback::{MIN_RATE, check_rate};
use matinee_model::stripe::Layout;
use matinee_model::{Rate, Size, TitleName, Version};
use prost::Message;

use crate::{Failure, Wire, check_copies, check_layout, internal, v1};

/// When the catalog took a title. Of two versions of a name, the higher mark is the newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub epoch: u64,
    pub revision: u64,
}

impl From<internal::CommitMark> for Mark {
    fn from(internal::CommitMark { epoch, revision }: internal::CommitMark) -> Self {
        Self { epoch, revision }
    }
}

impl From<Mark> for internal::CommitMark {
    fn from(Mark { epoch, revision }: Mark) -> Self {
        Self { epoch, revision }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub version: Version,
    pub name: TitleName,
    pub size: Size,
    pub rate: Rate,
    pub duration: Option<Duration>,
    pub content_type: String,
    pub hash: [u8; 32],
    pub copies: Option<u8>,
    pub created_unix_s: i64,
    pub mark: Option<Mark>,
    pub layout: Option<Layout>,
    pub folder: Option<Box<internal::Folder>>,
}

impl Record {
    /// The stored bytes that come before the title's own.
    pub fn index_bytes(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| folder.index_bytes.min(self.size.0))
    }

    pub fn playlist(&self) -> Option<&str> {
        self.folder.as_ref().map(|folder| folder.playlist.as_str())
    }

    /// What a viewer of its lowest rendition needs, or its rate where that is not known.
    pub fn least_rate(&self) -> Rate {
        self.known_least_rate().unwrap_or(self.rate)
    }

    /// Whether it is a folder whose index says which files are of which rendition.
    pub fn has_renditions(&self) -> bool {
        self.known_least_rate().is_some()
    }

    fn known_least_rate(&self) -> Option<Rate> {
        Some(Rate(self.folder.as_ref()?.least_rate_bps?).max(MIN_RATE).min(self.rate))
    }

    /// How long it takes at its rate.
    pub fn length(&self) -> Duration {
        self.rate.time_for(self.size.0)
    }

    /// The title as clients see it, less its copies and replicas.
    pub fn to_public(&self) -> v1::Title {
        v1::Title {
            name: self.name.to_string(),
            version: self.version.to_string(),
            size_bytes: self.size.0 - self.index_bytes(),
            rate_bps: self.rate.0,
            duration_s: self.duration.map(|duration| duration.as_secs_f64()),
            content_type: self.content_type.clone(),
            blake3: self
                .folder
                .as_ref()
                .map_or_else(|| Bytes::copy_from_slice(&self.hash), |folder| folder.blake3.clone()),
            created_unix_s: self.created_unix_s,
            copies: 0,
            replicas: Vec::new(),
            playlist: self.playlist().unwrap_or_default().into(),
            least_rate_bps: self.known_least_rate().map(|rate| rate.0),
            here: None,
            as_of_unix_s: None,
        }
    }

    /// What stands for it when a mirror is compared with the catalog.
    pub fn fingerprint(&self) -> u64 {
        let mut digest = [0; 8];
        blake3::Hasher::new().update(&self.to_wire().encode_to_vec()).finalize_xof().fill(&mut digest);
        u64::from_le_bytes(digest)
    }

    /// Checks a record that a message must have.
    pub fn required(form: Option<internal::TitleRecord>) -> Result<Self, Failure> {
        Self::from_wire(form.ok_or_else(|| Failure::malformed("a title's record"))?)
    }
}

impl Wire for Record {
    type Form = internal::TitleRecord;

    fn to_wire(&self) -> internal::TitleRecord {
        internal::TitleRecord {
            version: self.version.to_wire(),
            name: self.name.to_string(),
            size_bytes: self.size.0,
            rate_bps: self.rate.0,
            duration_ms: self.duration.and_then(|duration| duration.as_millis().try_into().ok()),
            content_type: self.content_type.clone(),
            blake3: Bytes::copy_from_slice(&self.hash),
            copies: self.copies.map(u32::from),
            created_unix_s: self.created_unix_s,
            mark: self.mark.map(Into::into),
            layout: self.layout.map(|layout| layout.to_string()).unwrap_or_default(),
            folder: self.folder.as_deref().cloned(),
        }
    }

    fn from_wire(form: internal::TitleRecord) -> Result<Self, Failure> {
        Ok(Self {
            version: Version::from_wire(form.version)?,
            name: form.name.parse()?,
            size: Size(form.size_bytes),
            rate: check_rate(Rate(form.rate_bps))?,
            duration: form.duration_ms.map(Duration::from_millis),
            content_type: form.content_type,
            hash: form.blake3[..].try_into().map_err(|_| Failure::malformed("a title's hash"))?,
            copies: form.copies.map(check_copies).transpose()?,
            created_unix_s: form.created_unix_s,
            mark: form.mark.map(Into::into),
            layout: check_layout(&form.layout)?,
            folder: form.folder.map(Box::new),
        })
    }
}
