//! What is known of one version of a title, wherever its replicas are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_model::playback::{MIN_RATE, check_rate};
use matinee_model::stripe::Layout;
use matinee_model::timeline::{Point, Timeline};
use matinee_model::{Rate, Size, TitleName, Version};
use prost::Message;

use crate::{Failure, Wire, check_copies, check_layout, internal, v1};

/// A title that has this among its headers is only for those with a token.
pub const PRIVATE: &str = "x-amz-acl";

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

#[derive(Clone, Debug, PartialEq)]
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
    pub timeline: Option<Arc<Timeline>>,
    pub attributes: Option<Box<internal::Attributes>>,
    /// How often it has been renamed or amended, and when that last was.
    pub edits: u32,
    pub edited: Option<Mark>,
}

impl Record {
    /// The stored bytes that come before the title's own.
    pub fn index_bytes(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| folder.index_bytes.min(self.size.0))
    }

    pub fn playlist(&self) -> Option<&str> {
        self.folder.as_ref().map(|folder| folder.playlist.as_str())
    }

    /// What a player opens: its name, or that of its playlist.
    pub fn path_to_play(&self) -> String {
        self.playlist().map_or_else(|| self.name.to_string(), |playlist| format!("{}/{playlist}", self.name))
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

    /// When it last had its name for certain. Of two titles that claim a name, the later has it.
    pub fn named(&self) -> Option<Mark> {
        self.edited.or(self.mark)
    }

    pub fn modified_unix_ns(&self) -> Option<i64> {
        self.attributes.as_ref()?.modified_unix_ns
    }

    /// Those of HTTP that it was stored with.
    pub fn headers(&self) -> &BTreeMap<String, String> {
        static NONE: BTreeMap<String, String> = BTreeMap::new();
        self.attributes.as_ref().map_or(&NONE, |own| &own.headers)
    }

    /// Whether it needs a token even in a cluster that is open to all. The parts of an unfinished upload always do.
    pub fn is_private(&self) -> bool {
        self.headers().contains_key(PRIVATE) || self.name.as_str().starts_with(TitleName::UPLOADS)
    }

    /// Its size as clients see it.
    pub fn content_bytes(&self) -> u64 {
        self.size.0 - self.index_bytes()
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
            size_bytes: self.content_bytes(),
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
            modified_unix_ns: self.modified_unix_ns(),
            origin: self.attributes.as_ref().map(|own| own.origin.clone()).unwrap_or_default(),
            is_private: self.is_private(),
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
            timeline: self.timeline.as_deref().map(Wire::to_wire),
            attributes: self.attributes.as_deref().cloned(),
            edits: self.edits,
            edited: self.edited.map(Into::into),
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
            timeline: form.timeline.map(Timeline::from_wire).transpose()?.map(Arc::new),
            attributes: form.attributes.map(Box::new),
            edits: form.edits,
            edited: form.edited.map(Into::into),
        })
    }
}

impl Wire for Timeline {
    type Form = internal::Timeline;

    fn to_wire(&self) -> internal::Timeline {
        let steps = |field: fn(&Point) -> u64| {
            self.points()
                .iter()
                .map(field)
                .scan(0, |before, own| Some(own - std::mem::replace(before, own)))
                .collect()
        };
        internal::Timeline {
            times_ms: steps(|point| point.time_ms),
            offsets: steps(|point| point.offset),
            rates_bps: self.points().iter().map(|point| point.rate.0).collect(),
            slack_bytes: self.slack_bytes(),
        }
    }

    fn from_wire(form: internal::Timeline) -> Result<Self, Failure> {
        let mut points = Vec::<Point>::new();
        for ((&time_ms, &offset), &rate_bps) in form.times_ms.iter().zip(&form.offsets).zip(&form.rates_bps) {
            let (before_ms, before) = points.last().map_or((0, 0), |point| (point.time_ms, point.offset));
            let (time_ms, offset) = (before_ms.saturating_add(time_ms), before.saturating_add(offset));
            points.push(Point { time_ms, offset, rate: Rate(rate_bps) });
        }
        Self::new(points, form.slack_bytes).ok_or_else(|| Failure::malformed("a title's timeline"))
    }
}
