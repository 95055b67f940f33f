//! MPEG transport streams, as broadcast and as on Blu-ray, which puts four bytes before each packet.

use mpeg2ts_reader::packet::Packet;
use mpeg2ts_reader::pes::{PesContents, PesHeader, PtsDts, Timestamp};

use super::{Container, Halt, distance_to, first};
use crate::Flaw;
use crate::clocks::Clocks;
use crate::tally::Tally;

/// From one packet to the next: plain, on Blu-ray, and with a tuner's error correction.
const STRIDES: [usize; 3] = [Packet::SIZE, 192, 204];

/// So many packets in a row are no accident.
const IN_STEP: usize = 5;

/// Sound that is further ahead of the last picture is going on without one.
const LONGEST_LEAD_S: f64 = 1.0;

pub struct TransportStream {
    clocks: Clocks,
    /// Absent while it is looking for a packet.
    stride: Option<usize>,
    /// The bytes from here on are played at this time. While there is a picture, they go by its clock.
    run: Option<(u64, f64)>,
    has_picture: bool,
    last_packet_end: u64,
}

pub fn is_in(head: &[u8]) -> bool {
    let starts = 0..head.len().saturating_sub(IN_STEP * STRIDES[2]).max(5).min(head.len());
    starts.into_iter().any(|start| stride_at(&head[start..]).is_some())
}

fn stride_at(bytes: &[u8]) -> Option<usize> {
    let is_in_step = |&stride: &usize| {
        (0..IN_STEP).all(|packet| bytes.get(packet * stride).is_some_and(|&byte| Packet::is_sync_byte(byte)))
    };
    STRIDES.into_iter().find(is_in_step)
}

impl TransportStream {
    pub fn new() -> Self {
        Self { clocks: Clocks::broadcast(), stride: None, run: None, has_picture: false, last_packet_end: 0 }
    }

    fn read_start(&mut self, position: u64, packet: &Packet, tally: &mut Tally) -> Option<()> {
        let payload = packet.payload().filter(|_| !packet.transport_scrambling_control().is_scrambled())?;
        let (stamp_s, id) = (stamp_s(payload)?, payload[3]);
        // The private stream has Dolby's sound, and also subtitles and teletext, whose times stray.
        let is_picture = (0xe0..=0xef).contains(&id);
        if !is_picture && !(0xc0..=0xdf).contains(&id) && !matches!(id, 0xbd | 0xfd)
            || (id == 0xbd && is_text(payload))
        {
            return None;
        }

        let time_s = self.clocks.time_s(u16::from(packet.pid()).into(), stamp_s);
        self.has_picture |= is_picture;
        let has_picture_stopped = self.run.is_some_and(|(_, run_s)| time_s > run_s + LONGEST_LEAD_S);
        if is_picture || !self.has_picture || has_picture_stopped {
            self.end_run(position, tally);
            self.run = Some((position, time_s));
        }
        Some(())
    }

    fn end_run(&mut self, end: u64, tally: &mut Tally) {
        if let Some((start, time_s)) = self.run.take() {
            tally.add(time_s, start, end - start);
        }
    }
}

impl Container for TransportStream {
    fn step(&mut self, position: u64, bytes: &[u8], tally: &mut Tally) -> Result<u64, Halt> {
        if !Packet::is_sync_byte(bytes[0]) {
            self.stride = None;
            return Ok(distance_to(&[Packet::SYNC_BYTE], bytes));
        }
        if self.stride.is_none() {
            self.stride = stride_at(first(bytes, (IN_STEP - 1) * STRIDES[2] + 1)?);
        }
        let Some(stride) = self.stride else { return Ok(1) };

        let packet = Packet::new(first(bytes, Packet::SIZE)?);
        if packet.payload_unit_start_indicator() && !packet.transport_error_indicator() {
            self.read_start(position, &packet, tally);
        }
        self.last_packet_end = position + Packet::SIZE as u64;
        Ok(stride as u64)
    }

    fn finish(&mut self, _: u64, tally: &mut Tally) -> (f64, Vec<Flaw>) {
        self.end_run(self.last_packet_end, tally);
        (self.clocks.length_s(), Vec::new())
    }

    fn media_type(&self) -> &'static str {
        "video/mp2t"
    }
}

/// When the elementary packet of MPEG-2 at the start of `bytes` is decoded.
pub fn stamp_s(bytes: &[u8]) -> Option<f64> {
    let PesContents::Parsed(Some(contents)) = PesHeader::from_bytes(bytes)?.contents() else { return None };
    match contents.pts_dts().ok()? {
        PtsDts::PtsOnly(Ok(stamp)) | PtsDts::Both { dts: Ok(stamp), .. } => Some(seconds(stamp)),
        _ => None,
    }
}

pub fn seconds(stamp: Timestamp) -> f64 {
    stamp.value() as f64 / Timestamp::TIMEBASE as f64
}

/// By the first byte of a private stream's data: teletext, or the subtitles of DVB, a DVD or Blu-ray.
pub fn is_text(packet: &[u8]) -> bool {
    let first_byte = packet.get(8).and_then(|&header_bytes| packet.get(9 + usize::from(header_bytes)));
    first_byte.is_some_and(|byte| (0x10..0x40).contains(byte))
}
