//! MPEG program streams: `.mpg`, the `.vob` of a DVD, and the `.mod` of a camcorder.

use mpeg2ts_reader::pes::Timestamp;

use super::{Container, Halt, big_endian, distance_to, first, transport_stream};
use crate::Flaw;
use crate::clocks::Clocks;
use crate::tally::Tally;

const PACK: [u8; 4] = [0, 0, 1, 0xba];

/// More than the header of any packet.
const HEADER_BYTES: usize = 280;

pub struct ProgramStream {
    clocks: Clocks,
    /// Of the last packet that had one.
    time_s: f64,
}

/// A pack's header is followed by a packet.
pub fn is_in(head: &[u8]) -> bool {
    let is_pack = |bytes: &[u8]| {
        let next = pack_length(bytes).ok().and_then(|length| bytes.get(length..length + 4));
        bytes.starts_with(&PACK) && matches!(next, Some([0, 0, 1, 0xbb..=0xff]))
    };
    (0..head.len()).any(|start| is_pack(&head[start..]))
}

fn pack_length(bytes: &[u8]) -> Result<usize, Halt> {
    let header = first(bytes, 14)?;
    let is_mpeg_2 = header[4] >> 6 == 1;
    Ok(if is_mpeg_2 { 14 + usize::from(header[13] & 7) } else { 12 })
}

impl ProgramStream {
    pub fn new() -> Self {
        Self { clocks: Clocks::broadcast(), time_s: 0.0 }
    }
}

impl Container for ProgramStream {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let (id, length) = match *first(bytes, 6)? {
            [0, 0, 1, 0xba, ..] => return Ok(pack_length(bytes)? as u64),
            [0, 0, 1, id @ 0xbb..=0xff, high, low] => (id, 6 + big_endian(&[high, low])),
            _ => return Ok(distance_to(&PACK[..3], bytes)),
        };

        let header = first(bytes, HEADER_BYTES.min(length as usize))?;
        let is_played = (0xc0..=0xef).contains(&id) || (id == 0xbd && !transport_stream::is_text(header));
        if is_played {
            if let Some(stamp_s) = transport_stream::stamp_s(header).or_else(|| mpeg_1_stamp_s(header)) {
                self.time_s = self.clocks.time_s(stream_of(id, header), stamp_s);
            }
            tally.add(self.time_s, position, length);
        }
        Ok(length)
    }

    fn finish(&mut self, _: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        (self.clocks.length_s(), Vec::new())
    }

    fn media_type(&self) -> &'static str {
        "video/mpeg"
    }
}

/// A DVD's languages share the private stream, and are told apart by the first byte of their data.
fn stream_of(id: u8, header: &[u8]) -> u64 {
    let within = header.get(8).and_then(|&length| header.get(9 + usize::from(length))).filter(|_| id == 0xbd);
    big_endian(&[id, within.copied().unwrap_or(0)])
}

/// The header of MPEG-1 has stuffing, perhaps a buffer's size, and then one stamp or two.
fn mpeg_1_stamp_s(header: &[u8]) -> Option<f64> {
    let stuffing = header[6..].iter().take_while(|&&byte| byte == 0xff).count();
    let mut rest = &header[6 + stuffing..];
    if rest.first()? >> 6 == 1 {
        rest = rest.get(2..)?;
    }
    let stamp = match rest.first()? >> 4 {
        2 => rest.get(..5)?,
        3 => rest.get(5..10)?,
        _ => return None,
    };
    Timestamp::from_bytes(stamp).ok().map(transport_stream::seconds)
}
