//! Matroska and WebM (RFC 9559). The length is that of the blocks, since a recorder or a pipe states none.

use std::collections::BTreeSet;

use super::{Container, Halt, big_endian, cut_short_if, distance_to, first};
use crate::Flaw;
use crate::clocks::Clocks;
use crate::tally::Tally;

const EBML: u64 = 0x1a45_dfa3;
const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const TRACKS: u64 = 0x1654_ae6b;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_NUMBER: u64 = 0xd7;
const TRACK_TYPE: u64 = 0x83;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const SIMPLE_BLOCK: u64 = 0xa3;
/// The others of the top level: the seek head, cues, attachments, chapters and tags.
const APPENDIXES: [u64; 5] = [0x114d_9b74, 0x1c53_bb6b, 0x1941_a469, 0x1043_a770, 0x1254_c367];
const VOID: u64 = 0xec;

/// A larger element within a cluster is taken for damage.
const MOST_BLOCK_BYTES: u64 = 256 << 20;
const MOST_TRACKS: usize = 256;

pub struct Matroska {
    is_webm: bool,
    clocks: Clocks,
    tick_s: f64,
    cluster_ticks: u64,
    /// The number and the type of the track that is being described.
    track: (Option<u64>, Option<u64>),
    /// The tracks that are neither picture nor sound.
    others: BTreeSet<u64>,
    /// It is looking for the next cluster.
    is_lost: bool,
    stated_end: u64,
    index_end: u64,
}

impl Matroska {
    pub fn new(head: &[u8]) -> Self {
        Self {
            is_webm: head.windows(4).take(64).any(|word| word == b"webm"),
            // Blocks have the time at which they are shown, and are stored in another order.
            clocks: Clocks::recording(60.0),
            tick_s: 1e-3,
            cluster_ticks: 0,
            track: (None, None),
            others: BTreeSet::new(),
            is_lost: false,
            stated_end: 0,
            index_end: 0,
        }
    }

    /// `None` if this is no element.
    fn read_element(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<Option<u64>, Halt> {
        let Some(id_bytes) = number_length(bytes, 0)?.filter(|&length| length <= 4) else { return Ok(None) };
        let Some((size, start)) = number(bytes, id_bytes)? else { return Ok(None) };
        let (id, length) = (big_endian(&bytes[..id_bytes]), start as u64 + size.unwrap_or(0));
        let value = || Ok(big_endian(&first(bytes, length as usize)?[start..]));

        match (id, size) {
            // What these contain comes next.
            (SEGMENT | CLUSTER | INFO | TRACKS | BLOCK_GROUP | TRACK_ENTRY, _) => {
                self.stated_end = self.stated_end.max(position.saturating_add(length));
                self.track = (None, None);
                return Ok(Some(start as u64));
            }
            (_, None) => return Ok(None),
            (EBML, _) => self.clocks.restart(),
            (TIMESTAMP_SCALE, Some(..=8)) => self.tick_s = value()? as f64 * 1e-9,
            (TIMESTAMP, Some(..=8)) => self.cluster_ticks = value()?,
            (TRACK_NUMBER, Some(..=8)) => self.track.0 = Some(value()?),
            (TRACK_TYPE, Some(..=8)) => self.track.1 = Some(value()?),
            (BLOCK | SIMPLE_BLOCK, Some(4..MOST_BLOCK_BYTES)) => {
                let Some((Some(track), at)) = number(bytes, start)? else { return Ok(None) };
                let ticks =
                    self.cluster_ticks as f64 + f64::from(big_endian(&first(bytes, at + 2)?[at..]) as i16);
                if !self.others.contains(&track) {
                    tally.add(self.clocks.time_s(track, ticks * self.tick_s), position, length);
                }
                self.stated_end = self.stated_end.max(position + length);
            }
            _ if APPENDIXES.contains(&id) => self.index_end = position.saturating_add(length),
            (VOID, _) | (_, Some(..MOST_BLOCK_BYTES)) => {}
            _ => return Ok(None),
        }

        if let (Some(number), Some(4..), ..MOST_TRACKS) = (self.track.0, self.track.1, self.others.len()) {
            self.others.insert(number);
        }
        Ok(Some(length))
    }
}

impl Container for Matroska {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let cluster = (CLUSTER as u32).to_be_bytes();
        if self.is_lost && first(bytes, 4)? != cluster {
            return Ok(distance_to(&cluster, bytes));
        }
        let length = self.read_element(position, bytes, tally)?;
        self.is_lost = length.is_none();
        Ok(length.unwrap_or(1))
    }

    fn finish(&mut self, size: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        (self.clocks.length_s(), cut_short_if(self.stated_end > size))
    }

    fn media_type(&self) -> &'static str {
        if self.is_webm { "video/webm" } else { "video/x-matroska" }
    }

    fn index_end(&self) -> u64 {
        self.index_end
    }
}

/// The leading zeros of a number's first byte say how many bytes follow (RFC 8794, 4).
fn number_length(bytes: &[u8], at: usize) -> Result<Option<usize>, Halt> {
    Ok(Some(first(bytes, at + 1)?[at].leading_zeros() as usize + 1).filter(|&length| length <= 8))
}

/// The number at `at`, and where it ends. One whose bits are all set stands for a size that is not known.
fn number(bytes: &[u8], at: usize) -> Result<Option<(Option<u64>, usize)>, Halt> {
    let Some(length) = number_length(bytes, at)? else { return Ok(None) };
    let all_set = (1 << (7 * length)) - 1;
    let value = big_endian(&first(bytes, at + length)?[at..]) & all_set;
    Ok(Some(((value != all_set).then_some(value), at + length)))
}
