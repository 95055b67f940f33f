//! A reader for each container, which goes from one header to the next and passes over the samples' data.
//!
//! The boxes of MP4 and the packets of MPEG are decoded by libraries. The demuxers that exist for the others need to
//! seek, and copy each frame into as much memory as the file asks for, so the few fields that matter are read here.

mod asf;
mod avi;
mod flv;
mod matroska;
mod mp4;
mod ogg;
mod program_stream;
mod real_media;
mod transport_stream;

use crate::Flaw;
use crate::tally::Tally;

/// A recording may begin in the middle of a packet, or after some padding.
pub const SNIFF_BYTES: usize = 8192;

pub trait Container: Send + Sync {
    /// Reads what starts at `position`, and returns how far on the next thing to read is. It must not depend on how
    /// many `bytes` there are beyond those that it needs.
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt>;

    /// The length in seconds of a file that has ended after `size` bytes.
    fn finish(&mut self, size: u64, tally: &mut Tally) -> (f64, Vec<Flaw>);

    fn media_type(&self) -> &'static str;

    /// Where its index ends, if it has read one.
    fn index_end(&self) -> u64 {
        0
    }
}

pub enum Halt {
    /// It should be called again with this many bytes.
    Need(usize),
    GiveUp,
}

pub fn recognize(head: &[u8]) -> Option<Box<dyn Container>> {
    Some(match head {
        [_, _, _, _, rest @ ..] if mp4::FIRST_BOXES.iter().any(|kind| rest.starts_with(*kind)) => {
            Box::new(mp4::Mp4::new(head))
        }
        [0x1a, 0x45, 0xdf, 0xa3, ..] => Box::new(matroska::Matroska::new(head)),
        [b'R', b'I', b'F', b'F', _, _, _, _, b'A', b'V', b'I', b' ', ..] => Box::<avi::Avi>::default(),
        [b'F', b'L', b'V', 1, ..] => Box::new(flv::Flv::new()),
        [0x30, 0x26, 0xb2, 0x75, ..] => Box::new(asf::Asf::new()),
        [b'O', b'g', b'g', b'S', ..] => Box::<ogg::Ogg>::default(),
        [b'.', b'R', b'M', b'F', ..] => Box::new(real_media::RealMedia::new()),
        _ if transport_stream::is_in(head) => Box::new(transport_stream::TransportStream::new()),
        _ if program_stream::is_in(head) => Box::new(program_stream::ProgramStream::new()),
        _ => return None,
    })
}

/// The first `count` of `bytes`.
fn first(bytes: &[u8], count: usize) -> Result<&[u8], Halt> {
    bytes.get(..count).ok_or(Halt::Need(count))
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// How far on `marker` may next begin, for a reader that has lost its way.
fn distance_to(marker: &[u8], bytes: &[u8]) -> u64 {
    let mut starts = (1..bytes.len()).filter(|&start| bytes[start] == marker[0]);
    starts
        .find(|&start| bytes[start..].iter().zip(marker).all(|(own, wanted)| own == wanted))
        .unwrap_or(bytes.len()) as u64
}

fn cut_short_if(is_cut_short: bool) -> Vec<Flaw> {
    is_cut_short.then_some(Flaw::CutShort).into_iter().collect()
}
