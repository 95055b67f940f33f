//! Windows Media: a header, and then packets of one size, each with pieces of several samples.

use super::{Container, Halt, cut_short_if, first, little_endian};
use crate::Flaw;
use crate::clocks::Clocks;
use crate::tally::Tally;

/// The first four bytes of each object's identifier.
const HEADER: u64 = 0x75b2_2630;
const FILE_PROPERTIES: u64 = 0x8cab_dca1;
const DATA: u64 = 0x75b2_2636;
const INDEXES: [u64; 2] = [0x3300_0890, 0xd6e2_29d3];

const PACKET_BYTES: std::ops::Range<u64> = 24..1 << 20;

pub struct Asf {
    clocks: Clocks,
    packet_bytes: u64,
    is_in_data: bool,
    /// A broadcast does not say.
    data_end: Option<u64>,
}

impl Asf {
    pub fn new() -> Self {
        Self { clocks: Clocks::recording(5.0), packet_bytes: 0, is_in_data: false, data_end: None }
    }

    fn read_object(&mut self, position: u64, bytes: &[u8]) -> Result<u64, Halt> {
        let header = first(bytes, 24)?;
        let size = little_endian(&header[16..]);
        match little_endian(&header[..4]) {
            HEADER => return Ok(30),
            FILE_PROPERTIES => self.packet_bytes = little_endian(&first(bytes, 96)?[92..]),
            DATA if PACKET_BYTES.contains(&self.packet_bytes) => {
                (self.is_in_data, self.data_end) = (true, (size > 50).then(|| position.saturating_add(size)));
                return Ok(50);
            }
            _ => {}
        }
        Some(size).filter(|&size| size >= 24).ok_or(Halt::GiveUp)
    }

    /// Notes the time of each piece, and returns the first. A packet that is damaged is read as far as it goes.
    fn read_packet(&mut self, packet: &[u8], first_s: &mut Option<f64>) -> Option<()> {
        let mut fields = Fields(packet);
        let mut flags = fields.take(1)?;
        if flags & 0x80 != 0 {
            fields.take(flags & 0x0f)?;
            flags = fields.take(1)?;
        }
        let properties = fields.take(1)?;
        // Its length, number and padding, and when it is sent and for how long.
        for width in [flags >> 5, flags >> 1, flags >> 3] {
            fields.take_sized(width)?;
        }
        fields.take(6)?;

        let several = if flags & 1 == 1 { Some(fields.take(1)?) } else { None };
        for _ in 0..several.map_or(1, |several| several & 0x3f) {
            let (stream, _number) = (fields.take(1)? & 0x7f, fields.take_sized(properties >> 4)?);
            let (offset, about_bytes) = (fields.take_sized(properties >> 2)?, fields.take_sized(properties)?);
            let about = fields.0.split_off(..about_bytes as usize)?;
            // Small samples that are packed together have their time in place of the offset.
            let milliseconds = if about_bytes == 1 { offset } else { little_endian(about.get(4..8)?) };
            first_s.get_or_insert(self.clocks.time_s(stream, milliseconds as f64 / 1e3));

            let data_bytes = fields.take_sized(several? >> 6)?;
            fields.0.split_off(..data_bytes as usize)?;
        }
        Some(())
    }
}

impl Container for Asf {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        if !self.is_in_data {
            return self.read_object(position, bytes);
        }
        if self.data_end.is_some_and(|end| position >= end)
            || INDEXES.contains(&little_endian(first(bytes, 4)?))
        {
            return Err(Halt::GiveUp);
        }

        let mut first_s = None;
        self.read_packet(first(bytes, self.packet_bytes as usize)?, &mut first_s);
        first_s.inspect(|&time_s| tally.add(time_s, position, self.packet_bytes));
        Ok(self.packet_bytes)
    }

    fn finish(&mut self, size: u64, _: &mut Tally) -> (f64, Vec<Flaw>) {
        (self.clocks.length_s(), cut_short_if(self.data_end.is_some_and(|end| end > size)))
    }

    fn media_type(&self) -> &'static str {
        "video/x-ms-wmv"
    }
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take(&mut self, bytes: u64) -> Option<u64> {
        self.0.split_off(..bytes as usize).map(little_endian)
    }

    /// The last two bits of `width` say how wide the field is.
    fn take_sized(&mut self, width: u64) -> Option<u64> {
        self.take([0, 1, 2, 4][width as usize & 3])
    }
}
