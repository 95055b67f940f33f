//! RealMedia: some headers, and then a row of packets, each with its time.

use super::{Container, Halt, big_endian, cut_short_if, first};
use crate::Flaw;
use crate::clocks::Clocks;
use crate::tally::Tally;

pub struct RealMedia {
    clocks: Clocks,
    is_in_data: bool,
    stated_end: u64,
}

impl RealMedia {
    pub fn new() -> Self {
        Self { clocks: Clocks::recording(5.0), is_in_data: false, stated_end: 0 }
    }
}

impl Container for RealMedia {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let header = first(bytes, 12)?;
        if header.starts_with(b"DATA") {
            self.is_in_data = true;
            return Ok(18);
        }
        if !self.is_in_data {
            return Some(big_endian(&header[4..8])).filter(|&size| size >= 10).ok_or(Halt::GiveUp);
        }

        let (version, length) = (big_endian(&header[..2]), big_endian(&header[2..4]));
        if version > 1 || length < 12 {
            return Err(Halt::GiveUp);
        }
        let (stream, milliseconds) = (big_endian(&header[4..6]), big_endian(&header[6..10]));
        tally.add(self.clocks.time_s(stream, milliseconds as f64 / 1e3), position, length);
        self.stated_end = position + length;
        Ok(length)
    }

    fn finish(&mut self, size: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        (self.clocks.length_s(), cut_short_if(self.stated_end > size))
    }

    fn media_type(&self) -> &'static str {
        "application/vnd.rn-realmedia"
    }
}
