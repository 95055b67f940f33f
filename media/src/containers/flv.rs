//! Flash video: a row of tags, each with its time.

use super::{Container, Halt, big_endian, cut_short_if, first};
use crate::Flaw;
use crate::clocks::Clocks;
use crate::tally::Tally;

const SOUND: u8 = 8;
const PICTURE: u8 = 9;
const SCRIPT: u8 = 18;

pub struct Flv {
    clocks: Clocks,
    stated_end: u64,
}

impl Flv {
    pub fn new() -> Self {
        Self { clocks: Clocks::recording(0.5), stated_end: 0 }
    }
}

impl Container for Flv {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let header = first(bytes, 13)?;
        if header.starts_with(b"FLV") {
            self.clocks.restart();
            return Ok(big_endian(&header[5..9]) + 4);
        }
        let (kind, length) = (header[0] & 0x1f, 11 + big_endian(&header[1..4]));
        if !matches!(kind, SOUND | PICTURE | SCRIPT) || header[8..11] != [0; 3] {
            return Ok(1);
        }

        // A codec's settings are dated zero, however late the recording of a live stream begins.
        let is_settings = match (kind, header[11], header[12]) {
            (SOUND, codec, 0) => codec >> 4 == 10,
            (PICTURE, flags @ 0x80.., _) => flags & 0x0f == 0,
            (PICTURE, codec, 0) => matches!(codec & 0x0f, 7 | 12),
            _ => false,
        };
        if kind != SCRIPT && !is_settings {
            let milliseconds = big_endian(&[header[7], header[4], header[5], header[6]]);
            tally.add(self.clocks.time_s(kind.into(), milliseconds as f64 / 1e3), position, length + 4);
        }
        self.stated_end = position + length;
        Ok(length + 4)
    }

    fn finish(&mut self, size: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        (self.clocks.length_s(), cut_short_if(self.stated_end > size))
    }

    fn media_type(&self) -> &'static str {
        "video/x-flv"
    }
}
