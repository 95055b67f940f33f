//! AVI. A chunk has no time of its own, so each stream's are counted. A header's count is wrong after a pipe or a crash.

use super::{Container, Halt, cut_short_if, first, little_endian};
use crate::Flaw;
use crate::tally::Tally;

/// A chunk's name has two digits for its stream.
const MOST_STREAMS: usize = 100;

/// What a writer puts down for a size that it does not yet know.
const UNKNOWN_SIZE: u64 = u32::MAX as u64;

#[derive(Default)]
pub struct Avi {
    /// `None` for one that is neither picture nor sound.
    streams: Vec<Option<Stream>>,
    /// It has met damage, in which any four letters may look like a chunk's name.
    is_lost: bool,
    stated_end: u64,
    index_end: u64,
}

struct Stream {
    is_sound: bool,
    tick_s: f64,
    /// For sound at a constant rate, the bytes in a tick.
    sample_bytes: u64,
    /// For other sound, the most bytes in a tick.
    block_bytes: u64,
    ticks: f64,
}

impl Stream {
    fn read(header: &[u8]) -> Option<Self> {
        let field = |at: usize| little_endian(&header[at..at + 4]);
        let is_sound = header.starts_with(b"auds");
        let is_played = is_sound || header.starts_with(b"vids") || header.starts_with(b"iavs");
        (is_played && field(24) > 0).then(|| Self {
            is_sound,
            tick_s: field(20) as f64 / field(24) as f64,
            sample_bytes: if is_sound { field(44) } else { 0 },
            block_bytes: 0,
            ticks: 0.0,
        })
    }

    fn ticks_in(&self, bytes: u64) -> f64 {
        match (self.sample_bytes, self.block_bytes) {
            (0, 0) => 1.0,
            // An empty chunk stands for a tick of silence.
            (0, block_bytes) => bytes.div_ceil(block_bytes).max(1) as f64,
            (sample_bytes, _) => bytes as f64 / sample_bytes as f64,
        }
    }
}

/// A picture, a sound, a list or the index: names that do not come about by chance.
fn is_landmark(name: &[u8]) -> bool {
    let (number, kind) = name.split_at(2);
    matches!(name, b"RIFF" | b"LIST" | b"idx1")
        || (number.iter().all(u8::is_ascii_digit) && matches!(kind, b"dc" | b"db" | b"wb"))
}

impl Container for Avi {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let (name, size) = first(bytes, 8)?.split_at(4);
        let size = little_endian(size);
        self.is_lost = match self.is_lost {
            true => !is_landmark(name),
            false => !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || b" _".contains(&byte)),
        };
        if self.is_lost {
            return Ok(1);
        }

        let length = 8 + size.next_multiple_of(2);
        match *name {
            [b'R', b'I', b'F', b'F'] | [b'L', b'I', b'S', b'T'] => {
                if size != UNKNOWN_SIZE {
                    self.stated_end = self.stated_end.max(position + 8 + size);
                }
                return Ok(12);
            }
            [b's', b't', b'r', b'h'] if size >= 48 && self.streams.len() < MOST_STREAMS => {
                let stream = Stream::read(&first(bytes, 56)?[8..]);
                self.streams.push(stream);
            }
            [b's', b't', b'r', b'f'] if size >= 14 => {
                let block_bytes = little_endian(&first(bytes, 22)?[20..]);
                let stream =
                    self.streams.last_mut().and_then(Option::as_mut).filter(|stream| stream.is_sound);
                // Some writers put a sample's size there, which no frame of compressed sound fits in.
                stream
                    .filter(|_| block_bytes > 4)
                    .into_iter()
                    .for_each(|stream| stream.block_bytes = block_bytes);
            }
            [b'i', b'd', b'x', b'1'] => self.index_end = position + length,
            [tens @ b'0'..=b'9', ones @ b'0'..=b'9', ref kind @ ..] if !matches!(kind, b"pc" | b"ix") => {
                let number = usize::from((tens - b'0') * 10 + (ones - b'0'));
                if let Some(Some(stream)) = self.streams.get_mut(number) {
                    tally.add(stream.ticks * stream.tick_s, position, length);
                    stream.ticks += stream.ticks_in(size);
                    self.stated_end = self.stated_end.max(position + 8 + size);
                }
            }
            _ => {}
        }
        Ok(length)
    }

    fn finish(&mut self, size: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        let lengths = self.streams.iter().flatten().map(|stream| stream.ticks * stream.tick_s);
        (lengths.fold(0.0, f64::max), cut_short_if(self.stated_end > size))
    }

    fn media_type(&self) -> &'static str {
        "video/x-msvideo"
    }

    fn index_end(&self) -> u64 {
        self.index_end
    }
}
