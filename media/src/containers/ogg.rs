//! Ogg (RFC 3533). Each page says how far its stream has come, in a unit that is the codec's own.

use std::collections::BTreeMap;

use super::{Container, Halt, big_endian, cut_short_if, distance_to, first, little_endian};
use crate::Flaw;
use crate::tally::Tally;

const MOST_STREAMS: usize = 256;

/// A file whose first page is dated later than this was cut from a live stream.
const LATEST_START_S: f64 = 10.0;

#[derive(Default)]
pub struct Ogg {
    streams: BTreeMap<u64, Stream>,
    /// What is added to the times of the present streams. Files can be chained, and each has its own.
    shift_s: Option<f64>,
    length_s: f64,
    has_picture: bool,
    stated_end: u64,
}

struct Stream {
    unit: Unit,
    units_per_s: f64,
    /// Where its last page ended.
    time_s: f64,
}

enum Unit {
    /// A sample of sound, or a frame.
    Plain,
    /// The last key frame, and in so many low bits the frames since.
    Theora(u32),
    /// The frame is in the high half.
    Vp8,
}

impl Stream {
    /// By the first packet. `None` for subtitles, and for a codec that is not known.
    fn recognize(packet: &[u8]) -> Option<Self> {
        let big = |at: usize, length: usize| packet.get(at..at + length).map(big_endian);
        let little = |at: usize, length: usize| packet.get(at..at + length).map(little_endian);
        let is = |magic: &[u8]| packet.starts_with(magic);
        let (unit, units, seconds) = match () {
            () if is(b"\x80theora") => (Unit::Theora(big(40, 2)? as u32 >> 5 & 31), big(22, 4)?, big(26, 4)?),
            () if is(b"OVP80") => (Unit::Vp8, big(18, 4)?, big(22, 4)?),
            () if is(b"\x01video") => (Unit::Plain, 10_000_000, little(17, 8)?),
            () if is(b"\x01audio") => (Unit::Plain, little(25, 8)?, 1),
            () if is(b"\x01vorbis") => (Unit::Plain, little(12, 4)?, 1),
            () if is(b"OpusHead") => (Unit::Plain, 48_000, 1),
            () if is(b"\x7fFLAC") => (Unit::Plain, big(27, 3)? >> 4, 1),
            () if is(b"Speex   ") => (Unit::Plain, little(36, 4)?, 1),
            () => return None,
        };
        (units > 0 && seconds > 0).then(|| Self {
            unit,
            units_per_s: units as f64 / seconds as f64,
            time_s: 0.0,
        })
    }

    fn seconds(&self, granule: u64) -> f64 {
        let units = match self.unit {
            Unit::Plain => granule,
            Unit::Theora(bits) => (granule >> bits) + (granule & ((1 << bits) - 1)),
            Unit::Vp8 => granule >> 32,
        };
        units as f64 / self.units_per_s
    }
}

impl Container for Ogg {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        let header = first(bytes, 27)?;
        if !header.starts_with(b"OggS") {
            return Ok(distance_to(b"OggS", bytes));
        }
        let (is_first, granule, serial) =
            (header[5] & 2 != 0, little_endian(&header[6..14]), little_endian(&header[14..18]));
        let start = 27 + usize::from(header[26]);
        let length = start + first(bytes, start)?[27..].iter().map(|&size| usize::from(size)).sum::<usize>();
        self.stated_end = position + length as u64;

        if is_first {
            let stream = Stream::recognize(&first(bytes, length)?[start..]);
            if self.shift_s.take().is_some() {
                self.streams.clear();
            }
            if let Some(stream) = stream.filter(|_| self.streams.len() < MOST_STREAMS) {
                self.has_picture |= !matches!(stream.unit, Unit::Plain);
                self.streams.insert(serial, Stream { time_s: self.length_s, ..stream });
            }
        } else if let Some(stream) = self.streams.get_mut(&serial).filter(|_| granule != 0) {
            tally.add(stream.time_s, position, length as u64);
            // A page in which no packet ends has a granule of -1.
            if granule < 1 << 63 {
                let own_s = stream.seconds(granule);
                let start_s = if own_s > LATEST_START_S { own_s } else { 0.0 };
                stream.time_s = own_s + *self.shift_s.get_or_insert(self.length_s - start_s);
                self.length_s = self.length_s.max(stream.time_s);
            }
        }
        Ok(length as u64)
    }

    fn finish(&mut self, size: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        (self.length_s, cut_short_if(self.stated_end > size))
    }

    fn media_type(&self) -> &'static str {
        if self.has_picture { "video/ogg" } else { "audio/ogg" }
    }
}
