//! What a file's name says that it is.

use std::cmp::Ordering;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

pub const UNKNOWN_TYPE: &str = "application/octet-stream";

const VIDEOS: &str = "3g2 3gp asf avi divx dv dvr-ms evo f4v flv m2t m2ts m2v m4v mk3d mkv mod mov mp4 mpe mpeg mpg mts \
                      mxf nut ogm ogv qt rm rmvb tod tp trp ts vob vro webm wmv wtv xvid";
const SUBTITLES: &str = "ass idx smi srt ssa sub sup vtt";
const PICTURES: &str = "jpeg jpg png tbn webp";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Video,
    /// Of HLS or DASH.
    Playlist,
    Subtitles,
    Picture,
    /// The `.nfo` of a media server.
    Description,
    Other,
}

impl Kind {
    pub fn of(name: &str) -> Self {
        let extension = telling_extension(name);
        let is_among = |list: &str| list.split(' ').any(|known| known.eq_ignore_ascii_case(extension));
        let lists = [
            (VIDEOS, Self::Video),
            ("m3u8 mpd", Self::Playlist),
            (SUBTITLES, Self::Subtitles),
            (PICTURES, Self::Picture),
            ("nfo", Self::Description),
        ];
        lists.into_iter().find(|(list, _)| is_among(list)).map_or(Self::Other, |(_, kind)| kind)
    }

    /// Whether it goes with a video, and is no use by itself.
    pub fn is_sidecar(self) -> bool {
        matches!(self, Self::Subtitles | Self::Picture | Self::Description)
    }
}

/// What follows the last dot of the last part of `name`.
pub fn extension(name: &str) -> &str {
    name.rsplit_once('.').map_or("", |(_, rest)| if rest.contains('/') { "" } else { rest })
}

/// macOS keeps the attributes of `film.mp4` in `._film.mp4`, whose extension says nothing of it.
fn telling_extension(name: &str) -> &str {
    if name.rsplit('/').next().is_some_and(|last| last.starts_with("._")) { "" } else { extension(name) }
}

pub fn without_extension(name: &str) -> &str {
    match extension(name) {
        "" => name,
        extension => &name[..name.len() - extension.len() - 1],
    }
}

pub fn media_type(name: &str) -> Option<&'static str> {
    let extension = telling_extension(name).to_ascii_lowercase();
    match extension.as_str() {
        "ts" | "m2ts" | "mts" | "m2t" | "tod" | "tp" | "trp" => Some("video/mp2t"),
        "vob" | "mod" | "vro" | "evo" => Some("video/mpeg"),
        "divx" | "xvid" => Some("video/x-msvideo"),
        "m4s" => Some("video/iso.segment"),
        "m4v" | "f4v" => Some("video/mp4"),
        "m3u8" => Some("application/vnd.apple.mpegurl"),
        "mpd" => Some("application/dash+xml"),
        "tbn" => Some("image/jpeg"),
        _ => mime_guess::from_ext(&extension).first_raw(),
    }
}

/// As people sort, with `Season 2` before `season 10`, and a folder's names together.
pub fn natural_order(one: &str, other: &str) -> Ordering {
    let parts = one.split('/').zip(other.split('/'));
    let mut orders = parts.map(|(one, other)| match one == other {
        true => Ordering::Equal,
        false => natord::compare(&fold(one), &fold(other)).then_with(|| one.cmp(other)),
    });
    orders.find(|order| order.is_ne()).unwrap_or_else(|| one.len().cmp(&other.len()))
}

/// In lower case and with no accents, as people type what they look for.
pub fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    text.nfkd().filter(|&letter| !is_combining_mark(letter)).flat_map(char::to_lowercase).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_sort_by_their_values_and_letters_whatever_their_case_and_accents() {
        let sorted = ["Écho.mp4", "season 2/e9.mp4", "season 2/E10.mp4", "Season 10/e1.mp4", "zoo.mp4"];
        let mut names = sorted;
        names.reverse();
        names.sort_by(|one, other| natural_order(one, other));
        assert_eq!(names, sorted);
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
            ("MOV001.MOD", "video/mpeg"),
        ];
        for (name, expected) in types {
            assert_eq!(media_type(name), Some(expected));
        }
    }

    #[test]
    fn the_attributes_that_macos_keeps_beside_a_film_are_no_film() {
        assert_eq!((Kind::of("Show/._e1.mp4"), media_type("._e1.mp4")), (Kind::Other, None));
    }

    #[test]
    fn a_dot_in_a_folders_name_makes_no_extension() {
        assert_eq!(Kind::of("old.mp4/notes"), Kind::Other);
        assert_eq!(Kind::of("a."), Kind::Other);
        assert_eq!(without_extension("Mr. X/a.en.srt"), "Mr. X/a.en");
    }
}
