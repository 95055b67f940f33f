//! MP4 and QuickTime, plain or in fragments. The length is that of the samples that are there, whatever a header says.

mod boxes;
mod fragments;
mod track;

use mp4_atom::{DecodeMaybe, Header, Mvhd, Trex};

use self::boxes::{children, find};
use self::track::{Sink, Track};
use super::{Container, Halt, cut_short_if, first};
use crate::Flaw;
use crate::tally::Tally;

pub const FIRST_BOXES: [&[u8; 4]; 8] =
    [b"ftyp", b"moov", b"mdat", b"free", b"wide", b"skip", b"pnot", b"styp"];

/// More than the index of a day of film.
const MOST_INDEX_BYTES: usize = 64 << 20;
const MOST_FRAGMENT_INDEX_BYTES: usize = 1 << 20;
const MOST_TRACKS: usize = 128;

#[derive(Default)]
pub struct Mp4 {
    is_quicktime: bool,
    tracks: Vec<Track>,
    /// The last fragment's index, and where it starts. It is counted once it is known how much of its data is there.
    fragment: Option<(u64, Vec<u8>)>,
    is_fragmented: bool,
    has_data: bool,
    has_index_at_end: bool,
    index_end: u64,
    /// Where the last box says that it ends.
    stated_end: u64,
}

impl Mp4 {
    pub fn new(head: &[u8]) -> Self {
        Self { is_quicktime: head.get(4..10).is_none_or(|start| start == b"ftypqt"), ..Self::default() }
    }

    fn read_index(&mut self, moov: &[u8]) {
        let timescale = find::<Mvhd>(moov).map_or(0, |header| header.timescale);
        let tracks = children(moov, b"trak").filter_map(|trak| Track::read(trak, timescale));
        self.tracks = tracks.take(MOST_TRACKS).collect();

        for defaults in children(moov, b"mvex").flat_map(boxes::all::<Trex>) {
            self.is_fragmented = true;
            if let Some(track) = self.tracks.iter_mut().find(|track| track.id == defaults.track_id) {
                track.defaults = (defaults.default_sample_duration, defaults.default_sample_size);
            }
        }
        track::align(&mut self.tracks, self.is_fragmented);
    }

    /// Counts what the indexes have named since the last call, as far as it lies before `size`.
    fn count(&mut self, size: u64, tally: &mut Tally) -> bool {
        let mut sink = Sink { tally, size, is_cut_short: false };
        self.tracks.iter_mut().for_each(|track| track.count_tables(&mut sink));
        if let Some((start, moof)) = self.fragment.take() {
            fragments::count(&moof, start, &mut self.tracks, &mut sink);
        }
        sink.is_cut_short
    }
}

impl Container for Mp4 {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let mut rest = bytes;
        let header = Header::decode_maybe(&mut rest).map_err(|_| Halt::GiveUp)?;
        let header = header.ok_or(Halt::Need(if bytes.len() < 8 { 8 } else { 16 }))?;
        let kind: [u8; 4] = header.kind.into();
        // A box with no size runs to the end of the file.
        let Some(size) = header.size.filter(|_| kind.iter().all(|&byte| byte >= b' ')) else {
            return Err(Halt::GiveUp);
        };

        let start = bytes.len() - rest.len();
        let length = (start as u64).saturating_add(size as u64);
        // What some cameras append is no box, and its size means nothing.
        if matches!(&kind, b"moov" | b"moof" | b"mdat") {
            self.stated_end = position.saturating_add(length);
        }
        match &kind {
            b"moov" if size <= MOST_INDEX_BYTES && self.tracks.is_empty() => {
                self.read_index(&first(bytes, start + size)?[start..]);
                (self.has_index_at_end, self.index_end) = (self.has_data, self.stated_end);
            }
            b"moof" if size <= MOST_FRAGMENT_INDEX_BYTES => {
                let moof = first(bytes, start + size)?[start..].to_vec();
                self.count(position, tally);
                self.fragment = Some((position, moof));
            }
            b"mdat" => self.has_data |= size > 0,
            _ => {}
        }
        Ok(length)
    }

    fn finish(&mut self, size: u64, tally: &mut Tally) -> (f64, Vec<Flaw>) {
        let lacks_samples = self.count(size, tally);
        let mut flaws = cut_short_if(lacks_samples || self.stated_end > size);
        flaws.extend((self.has_index_at_end && !self.is_fragmented).then_some(Flaw::IndexAtEnd));
        (self.tracks.iter().map(|track| track.end_s).fold(0.0, f64::max), flaws)
    }

    fn media_type(&self) -> &'static str {
        if self.is_quicktime { "video/quicktime" } else { "video/mp4" }
    }

    fn index_end(&self) -> u64 {
        self.index_end
    }
}
