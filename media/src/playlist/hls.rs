//! HLS playlists (RFC 8216).

use std::collections::BTreeSet;
use std::time::Duration;

use m3u8_rs::{AlternativeMediaType, MasterPlaylist, Playlist, VariantStream};

use super::{Error, Files, Kind, MAX_STREAMS, Needs, Variant, decode, resolve};
use crate::tally::LONGEST_S;

impl Needs {
    /// `kind` is what it holds if it is a media playlist. One that is only for seeking has none.
    pub(super) fn read_hls(
        &mut self,
        files: Files,
        path: &str,
        kind: Option<Kind>,
        seen: &mut BTreeSet<String>,
    ) -> Result<(), Error> {
        let is_top = seen.is_empty();
        let Some(bytes) = seen.insert(path.into()).then(|| files(path)).flatten() else { return Ok(()) };
        if encoding_rs::Encoding::for_bom(&bytes).is_some() {
            self.warnings.insert(format!(
        "{path:?} begins with a byte-order mark, which ffmpeg and many players refuse; save it as UTF-8 without one"
    ));
        }

        let text = decode(path, &bytes)?;
        let lines: String = text
            .split(['\r', '\n'])
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .map(|line| match line.strip_prefix("#EXTINF:") {
                // The library misreads a space before the time, and a comma in the title after it.
                Some(rest) => format!("#EXTINF:{},\n", rest.split(',').next().unwrap_or_default().trim()),
                None => format!("{line}\n"),
            })
            .collect();
        match m3u8_rs::parse_playlist_res(lines.as_bytes()).map_err(|_| Error::NotHls(path.into()))? {
            Playlist::MasterPlaylist(master)
                if !is_top || master.variants.len() + master.alternatives.len() > MAX_STREAMS =>
            {
                return Err(Error::NotHls(path.into()));
            }
            Playlist::MasterPlaylist(master) => {
                self.peak_bps =
                    master.variants.iter().map(|variant| variant.bandwidth).max().filter(|&bits| bits > 0);
                let variants =
                    master.variants.iter().map(|variant| (&variant.uri, hls_kind(&master, variant)));
                let alternatives = master
                    .alternatives
                    .iter()
                    .filter_map(|media| Some((media.uri.as_ref()?, alternative_kind(&media.media_type))));
                for (reference, kind) in variants.chain(alternatives) {
                    if let Some(rendition) = self.add(path, reference, -1.0)? {
                        self.read_hls(files, &rendition, kind, seen)?;
                    }
                }
                self.periods = vec![self.hls_variants(&master, path)];
            }
            Playlist::MediaPlaylist(media) => {
                let (stream, mut at_s) = (kind.map(|kind| self.add_stream(path, kind)), 0.0);
                for segment in &media.segments {
                    // A key is often handed out by another service, and must not be stored beside what it locks.
                    let keys = segment.key.iter().flat_map(|key| &key.uri);
                    for key in keys.filter(|key| resolve(path, key).is_ok()) {
                        self.add(path, key, at_s)?;
                    }

                    // A gap has an address, which no player asks for.
                    let is_gap = segment.unknown_tags.iter().any(|tag| tag.tag == "X-GAP");
                    let own = (!is_gap).then_some((&segment.uri, &segment.byte_range));
                    for (reference, range) in
                        segment.map.iter().map(|map| (&map.uri, &map.byte_range)).chain(own)
                    {
                        self.add_media(
                            stream,
                            path,
                            reference,
                            at_s,
                            range.as_ref().map(|range| range.length),
                        )?;
                    }
                    at_s += f64::from(segment.duration).max(0.0);
                }
                self.note_length(path, stream, at_s);
            }
        }
        Ok(())
    }

    fn note_length(&mut self, path: &str, stream: Option<usize>, length_s: f64) {
        if length_s <= 0.0 || length_s > LONGEST_S {
            self.warnings
                .insert(format!("the segments of {path:?} come to {length_s} s, which cannot be right"));
        } else if let Some(stream) = stream.map(|stream| &mut self.streams[stream]) {
            stream.length_s = length_s;
            // Subtitles in one file are often given any long time.
            if stream.kind != Kind::Subtitles {
                self.length = self.length.max(Some(Duration::from_secs_f64(length_s)));
            }
        }
    }

    fn hls_variants(&self, master: &MasterPlaylist, path: &str) -> Vec<Variant> {
        let stream = |reference: &str| self.find_stream(&resolve(path, reference).ok()??);
        let read = |variant: &VariantStream| {
            let main = stream(&variant.uri)?;
            let group = master.alternatives.iter().filter(|media| {
                media.media_type == AlternativeMediaType::Audio
                    && Some(&media.group_id) == variant.audio.as_ref()
                    && self.streams[main].kind == Kind::Video
            });
            let audio = group.filter_map(|media| Some(vec![stream(media.uri.as_ref()?)?])).collect();
            Some(Variant { main, audio, stated_bps: variant.bandwidth })
        };
        master.variants.iter().filter(|variant| !variant.is_i_frame).filter_map(read).collect()
    }
}

/// A variant is video unless the master playlist shows that it is sound alone.
fn hls_kind(master: &MasterPlaylist, variant: &VariantStream) -> Option<Kind> {
    const AUDIO_CODECS: [&str; 8] = ["mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3"];
    let is_audio =
        |codec: &str| AUDIO_CODECS.iter().any(|name| codec.trim().to_ascii_lowercase().starts_with(name));
    let has_only_audio_codecs = variant.codecs.as_ref().is_some_and(|codecs| codecs.split(',').all(is_audio));
    let is_listed_as_audio = master.alternatives.iter().any(|media| {
        media.media_type == AlternativeMediaType::Audio && media.uri.as_ref() == Some(&variant.uri)
    });

    let is_sound_alone = is_listed_as_audio || (has_only_audio_codecs && variant.resolution.is_none());
    (!variant.is_i_frame).then_some(if is_sound_alone { Kind::Audio } else { Kind::Video })
}

fn alternative_kind(media_type: &AlternativeMediaType) -> Option<Kind> {
    match media_type {
        AlternativeMediaType::Video => Some(Kind::Video),
        AlternativeMediaType::Audio => Some(Kind::Audio),
        AlternativeMediaType::Subtitles => Some(Kind::Subtitles),
        _ => None,
    }
}
