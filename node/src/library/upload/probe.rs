//! What a stored upload says of itself: its duration, its media type, and where its index is.
//!
//! The bytes are anyone's, so the work is bounded, and a parser that fails or panics only means that
//! the duration is unknown.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::time::Duration;

use matinee_model::stripe::Class;
use matinee_store::{Pace, Reading, Replica};
use nom_exif::{EntryValue, MediaParser, MediaSource, TrackInfoTag};
use tokio::runtime::Handle;

pub const UNKNOWN_TYPE: &str = "application/octet-stream";
/// More than the index of a very long film.
const MAX_READ_BYTES: u64 = 64 * 1024 * 1024;
/// Transport streams carry a clock reference at least every 100 ms.
const CLOCK_WINDOW_BYTES: u64 = 2 * 1024 * 1024;
const PACKET_BYTES: usize = 188;
const SYNC_BYTE: u8 = 0x47;

#[derive(Debug, Default, PartialEq)]
pub struct Video {
    pub duration: Option<Duration>,
    pub content_type: String,
    pub has_index_at_end: bool,
}

pub async fn examine(replica: Arc<Replica>, name: &str) -> Video {
    let mut file =
        ReplicaFile { replica, runtime: Handle::current(), position: 0, allowance: MAX_READ_BYTES };
    let video = tokio::task::spawn_blocking(move || examine_file(&mut file).unwrap_or_default())
        .await
        .unwrap_or_default();
    let sniffed = Some(video.content_type.as_str()).filter(|sniffed| !sniffed.is_empty());
    Video { content_type: type_by_name(name).or(sniffed).unwrap_or(UNKNOWN_TYPE).into(), ..video }
}

pub fn type_by_name(name: &str) -> Option<&'static str> {
    let extension = name.rsplit_once('.')?.1.to_ascii_lowercase();
    match extension.as_str() {
        "ts" | "m2ts" | "mts" => Some("video/mp2t"),
        "m4s" => Some("video/iso.segment"),
        "m4v" => Some("video/mp4"),
        "m3u8" => Some("application/vnd.apple.mpegurl"),
        "mpd" => Some("application/dash+xml"),
        _ => mime_guess::from_ext(&extension).first_raw(),
    }
}

fn examine_file(file: &mut (impl Read + Seek)) -> io::Result<Video> {
    let size = file.seek(SeekFrom::End(0))?;
    let head = read_at(file, 0, 4 * PACKET_BYTES as u64)?;
    let content_type = match head[..] {
        [_, _, _, _, b'f', b't', b'y', b'p', b'q', b't', ..] => "video/quicktime",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "video/mp4",
        [0x1a, 0x45, 0xdf, 0xa3, ..] if head.windows(4).take(64).any(|word| word == b"webm") => "video/webm",
        [0x1a, 0x45, 0xdf, 0xa3, ..] => "video/x-matroska",
        _ if head.starts_with(b"RIFF") && head.get(8..12) == Some(b"AVI ") => "video/x-msvideo",
        _ if packets(&head).is_some() => "video/mp2t",
        _ => "",
    };

    let has_index_at_end = has_index_at_end(file)?;
    let duration = match content_type {
        "video/mp2t" => transport_duration(file, size)?,
        "video/x-msvideo" => avi_duration(&head),
        _ => track_duration(file),
    };
    Ok(Video { duration, content_type: content_type.into(), has_index_at_end })
}

fn read_at(file: &mut (impl Read + Seek), offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(offset))?;
    file.take(length).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// For MP4, MOV, Matroska and WebM.
fn track_duration(file: &mut (impl Read + Seek)) -> Option<Duration> {
    file.rewind().ok()?;
    match MediaParser::new()
        .parse_track(MediaSource::seekable(file).ok()?)
        .ok()?
        .get(TrackInfoTag::DurationMs)?
    {
        EntryValue::U64(milliseconds) => Some(Duration::from_millis(*milliseconds)),
        _ => None,
    }
}

/// From the first stream's header, which counts all frames even in a file of over a gigabyte.
fn avi_duration(head: &[u8]) -> Option<Duration> {
    let header = &head[head.windows(4).position(|tag| tag == b"strh")? + 8..];
    let field = |offset: usize| Some(f64::from(u32::from_le_bytes(*header.get(offset..)?.first_chunk()?)));
    let (scale, rate, length) = (field(20)?, field(24)?, field(32)?);
    Duration::try_from_secs_f64(length * scale / rate).ok()
}

/// Whether an MP4's media data comes before its index.
fn has_index_at_end(file: &mut (impl Read + Seek)) -> io::Result<bool> {
    let mut offset = 0;
    for _ in 0..16 {
        match read_at(file, offset, 8)?.as_chunks::<4>().0 {
            [_, [b'm', b'd', b'a', b't']] => return Ok(true),
            [length, kind] if kind != b"moov" && u32::from_be_bytes(*length) >= 8 => {
                offset += u64::from(u32::from_be_bytes(*length))
            }
            _ => break,
        }
    }
    Ok(false)
}

/// From the first and last clock references of an MPEG transport stream, which has no header to say.
fn transport_duration(file: &mut (impl Read + Seek), size: u64) -> io::Result<Option<Duration>> {
    let head = read_at(file, 0, CLOCK_WINDOW_BYTES)?;
    let tail = read_at(file, size.saturating_sub(CLOCK_WINDOW_BYTES), CLOCK_WINDOW_BYTES)?;
    let clocks = |bytes| packets(bytes).into_iter().flatten().filter_map(clock_reference);

    let Some((stream, first)) = clocks(&head).next() else { return Ok(None) };
    let last = clocks(&tail).filter(|&(other, _)| other == stream).last();
    // The clock counts 90 kHz in 33 bits. Half its range or more means that it was reset on the way.
    let ticks = last.map(|(_, last)| last.wrapping_sub(first) % (1 << 33)).filter(|&ticks| ticks < 1 << 32);
    Ok(ticks.map(|ticks| Duration::from_millis(ticks / 90)))
}

/// The packets in part of a transport stream, if that is what it is. Blu-ray puts four bytes before each.
fn packets(bytes: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    let layouts = [PACKET_BYTES, PACKET_BYTES + 4]
        .into_iter()
        .flat_map(|stride| (0..stride).map(move |start| (start, stride)));
    let in_step = |&(start, stride): &(usize, usize)| {
        (0..4).all(|packet| bytes.get(start + packet * stride) == Some(&SYNC_BYTE))
    };
    layouts.into_iter().find(in_step).map(|(start, stride)| bytes[start..].chunks(stride))
}

/// A packet's stream and clock reference, if it has one.
fn clock_reference(packet: &[u8]) -> Option<(u16, u64)> {
    let &[SYNC_BYTE, high, low, control, length, flags, ref rest @ ..] = packet else { return None };
    let clock = rest.get(..5).filter(|_| control & 0x20 != 0 && length >= 7 && flags & 0x10 != 0)?;
    Some((
        u16::from_be_bytes([high & 0x1f, low]),
        clock.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)) >> 7,
    ))
}

/// A replica as a file, for a thread that may block.
struct ReplicaFile {
    replica: Arc<Replica>,
    runtime: Handle,
    position: u64,
    allowance: u64,
}

impl Read for ReplicaFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let range = self.position..self.replica.size().min(self.position.saturating_add(buffer.len() as u64));
        if range.is_empty() {
            return Ok(0);
        }
        let bytes = self
            .runtime
            .block_on(Reading::default().next(&self.replica, range, Pace::Idle(Class::Bulk), true))
            .map_err(io::Error::other)?;
        let cost = bytes.len().max(4096) as u64;
        self.allowance =
            self.allowance.checked_sub(cost).ok_or_else(|| io::Error::other("the index is too large"))?;
        self.position += bytes.len() as u64;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }
}

impl Seek for ReplicaFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.replica.size().checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    fn transport_stream(clocks: [u64; 2]) -> Cursor<Vec<u8>> {
        let packet = |clock: u64| {
            let mut packet = vec![SYNC_BYTE, 1, 0, 0x20, 7, 0x10];
            packet.extend(&(clock << 7).to_be_bytes()[3..]);
            packet.resize(PACKET_BYTES, 0xff);
            packet
        };
        Cursor::new([clocks[0], clocks[0], clocks[1], clocks[1]].map(packet).concat())
    }

    #[test]
    fn a_transport_streams_duration_survives_a_wrap_of_its_clock_but_not_a_reset() {
        let duration = |clocks| examine_file(&mut transport_stream(clocks)).unwrap().duration;
        assert_eq!(duration([90_000, 990_000]), Some(Duration::from_secs(10)));
        assert_eq!(duration([(1 << 33) - 90_000, 90_000]), Some(Duration::from_secs(2)));
        assert_eq!(duration([990_000, 90_000]), None);
    }

    #[test]
    fn the_streaming_types_are_known_in_any_case() {
        let types = [
            ("a.MP4", "video/mp4"),
            ("a.m4s", "video/iso.segment"),
            ("a.ts", "video/mp2t"),
            ("a.m3u8", "application/vnd.apple.mpegurl"),
            ("a.mpd", "application/dash+xml"),
            ("a.vtt", "text/vtt"),
            ("a.mkv", "video/x-matroska"),
        ];
        for (name, expected) in types {
            assert_eq!(type_by_name(name), Some(expected));
        }
    }
}
