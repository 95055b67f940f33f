//! What an HLS or DASH playlist says of its folder: the files that it needs, its streams, its rate and its length.

mod dash;
mod hls;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use percent_encoding::percent_decode_str;

pub use self::dash::with_base;
use crate::names;

/// More segments than a folder title can have.
const MAX_SEGMENTS: u64 = 100_001;

/// A short template can name one file, or a long name, any number of times. These bound the work.
const MAX_REFERENCES: (u64, usize) = (1_000_000, 32 << 20);
const MAX_STREAMS: usize = 1000;

#[derive(Debug, Default, PartialEq)]
pub struct Needs {
    /// Each file, with the second at which it is first needed.
    pub files: BTreeMap<String, f64>,
    /// What a player of the best rendition takes, if the playlist says.
    pub peak_bps: Option<u64>,
    pub length: Option<Duration>,
    pub streams: Vec<Stream>,
    /// For each period of the title, what a player can choose from. HLS has one period.
    pub periods: Vec<Vec<Variant>>,
    /// What its owner should know, each a sentence.
    pub warnings: BTreeSet<String>,
    /// The references that have been followed, and their bytes.
    references: (u64, usize),
}

/// One video, audio or subtitle stream.
#[derive(Debug, PartialEq)]
pub struct Stream {
    /// Its HLS playlist's path, or its DASH id.
    id: String,
    pub kind: Kind,
    /// In the order of play.
    pub segments: Vec<Segment>,
    pub length_s: f64,
    /// What the playlist states for this stream alone, as DASH does.
    pub stated_bps: u64,
}

/// A media file, or a range of one.
#[derive(Debug, PartialEq)]
pub struct Segment {
    pub path: String,
    /// When it is needed.
    pub at_s: f64,
    pub range_bytes: Option<u64>,
}

/// Streams that are played together, by their places in [`Needs::streams`].
#[derive(Debug, PartialEq)]
pub struct Variant {
    /// The video, or the audio if there is no video.
    pub main: usize,
    /// For each language or commentary that goes with it, that one's streams.
    pub audio: Vec<Vec<usize>>,
    /// What the playlist states for all of it together, as HLS does.
    pub stated_bps: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// With or without sound in the same files.
    Video,
    Audio,
    Subtitles,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0:?} is not text; save it as UTF-8")]
    NotText(String),
    #[error("{0:?} is not an HLS playlist")]
    NotHls(String),
    #[error(transparent)]
    NotXml(#[from] roxmltree::Error),
    #[error("its elements are nested too deeply")]
    TooDeep,
    #[error("{0:?} is outside the folder; make the reference relative, and keep the file inside")]
    Outside(String),
    #[error("it names over 100,000 files")]
    TooManyFiles,
    #[error("it names no file in its folder")]
    Empty,
}

/// Gives the bytes of a file by its path in the folder, if it is there.
pub type Files<'a> = &'a dyn Fn(&str) -> Option<Vec<u8>>;

impl Needs {
    /// `playlist` is a path within the folder.
    pub fn of(playlist: &str, files: Files) -> Result<Self, Error> {
        let mut needs = Self::default();
        if names::extension(playlist).eq_ignore_ascii_case("mpd") {
            needs.read_dash(&decode(playlist, &files(playlist).unwrap_or_default())?, playlist)?;
        } else {
            needs.read_hls(files, playlist, Some(Kind::Video), &mut BTreeSet::new())?;
        }
        Some(needs).filter(|needs| !needs.files.is_empty()).ok_or(Error::Empty)
    }

    /// Notes a reference that stands in the file `base`, and returns its path unless it is to another server.
    fn add(&mut self, base: &str, reference: &str, at_s: f64) -> Result<Option<String>, Error> {
        let path = resolve(base, reference)?;
        path.iter().for_each(|path| _ = self.files.entry(path.clone()).or_insert(at_s));
        self.references = (self.references.0 + 1, self.references.1 + base.len() + reference.len());
        let is_too_much = self.files.len() as u64 >= MAX_SEGMENTS
            || self.references.0 > MAX_REFERENCES.0
            || self.references.1 > MAX_REFERENCES.1
            || self.streams.len() > MAX_STREAMS;
        if is_too_much { Err(Error::TooManyFiles) } else { Ok(path) }
    }

    /// The same for a media file of `stream`.
    fn add_media(
        &mut self,
        stream: Option<usize>,
        base: &str,
        reference: &str,
        at_s: f64,
        range_bytes: Option<u64>,
    ) -> Result<(), Error> {
        if let (Some(path), Some(stream)) = (self.add(base, reference, at_s)?, stream) {
            self.streams[stream].segments.push(Segment { path, at_s, range_bytes });
        }
        Ok(())
    }

    fn find_stream(&self, id: &str) -> Option<usize> {
        self.streams.iter().position(|stream| stream.id == id)
    }

    fn add_stream(&mut self, id: &str, kind: Kind) -> usize {
        self.streams.push(Stream { id: id.into(), kind, segments: Vec::new(), length_s: 0.0, stated_bps: 0 });
        self.streams.len() - 1
    }
}

/// As editors save it, in UTF-8 or UTF-16, with or without a byte-order mark.
fn decode(path: &str, bytes: &[u8]) -> Result<String, Error> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed { Err(Error::NotText(path.into())) } else { Ok(text.into_owned()) }
}

/// The path in the folder of a reference that stands in the file `base`. `None` if it is to another server.
fn resolve(base: &str, reference: &str) -> Result<Option<String>, Error> {
    let reference = reference.trim().split(['?', '#']).next().unwrap_or_default();
    if reference.starts_with("//") || reference.split('/').next().is_some_and(|first| first.contains(':')) {
        return Ok(None);
    }
    let decoded = percent_decode_str(reference).decode_utf8_lossy();
    let mut parts: Vec<_> = base.split('/').collect();
    parts.pop();
    for part in decoded.split('/') {
        match part {
            ".." if parts.pop().is_some() => {}
            "." => {}
            part if part == ".." || decoded.starts_with('/') => return Err(Error::Outside(reference.into())),
            part => parts.push(part),
        }
    }
    Ok(Some(parts.join("/")))
}
