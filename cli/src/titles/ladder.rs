//! The renditions of a folder that is to be put: which files each has, and the rate that it needs.
//!
//! A rendition's rate is the larger of what its playlist states and what its files measure, with some headroom, since a
//! player steps down unless its segments come faster than they play. None ends up above the title's.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use matinee_client::{RenditionKind, Upload};
use matinee_media::playlist::{Kind, Needs, Segment, Stream, Variant};
use matinee_model::playback::{MIN_RATE, with_headroom};
use matinee_model::timeline::{Steps, measure};
use matinee_model::{Rate, Size, TitleName};

#[derive(Debug, PartialEq)]
pub struct Ladder {
    renditions: Vec<Rendition>,
    /// The lowest video with the audio that goes with it, where the playlist has variants.
    least_rate: Option<Rate>,
    /// The same for the highest.
    highest_rate: Option<Rate>,
}

#[derive(Debug, PartialEq)]
struct Rendition {
    kind: RenditionKind,
    rate: Rate,
    /// Their places among the folder's files.
    files: Vec<u32>,
}

/// Each file's place in the folder and its size, by its path in composed form.
type Files = HashMap<String, (u32, u64)>;

impl Ladder {
    /// `main` is the playlist that players open. `files` are the folder's paths and sizes, in the order of the upload.
    pub fn of<'a>(
        main: &'a Needs,
        others: impl IntoIterator<Item = &'a Needs>,
        files: impl Iterator<Item = (&'a str, u64)>,
    ) -> Self {
        let files: Files = (0..)
            .zip(files)
            .map(|(place, (path, size))| (TitleName::normalize(path), (place, size)))
            .collect();

        let (mut renditions, mut taken) = (Vec::new(), HashSet::new());
        for needs in [main].into_iter().chain(others) {
            for (stream, rate) in needs.streams.iter().zip(rates(needs, &files)) {
                let places = files_of(stream, &files).map(|(place, _)| place);
                let own: Vec<_> = places.filter(|&place| taken.insert(place)).collect();
                if !own.is_empty() {
                    renditions.push(Rendition { kind: kind_of(stream.kind), rate, files: own });
                }
            }
        }

        // A viewer must get through every period.
        let rates = rates(main, &files);
        let least_rate = main.periods.iter().filter_map(|period| least_rate(main, period, &rates)).max();
        let with_audio = |variant: &Variant| {
            rates[variant.main]
                .plus(variant.audio.iter().flatten().map(|&audio| rates[audio]).max().unwrap_or(Rate::ZERO))
        };
        let highest_rate = main.periods.iter().flatten().map(with_audio).max();
        Self {
            renditions,
            least_rate,
            highest_rate: highest_rate.or(rates.iter().copied().max().filter(|_| main.length.is_some())),
        }
    }

    pub fn highest_rate(&self) -> Option<Rate> {
        self.highest_rate
    }

    /// The same for a title that is put at `rate`, where its playlist gives `own_rate`.
    ///
    /// A higher rate says that the busy scenes need more than the headroom covers, which holds for every rendition,
    /// so all grow alike. A lower one says nothing of the renditions that are under it, and only caps the others.
    pub fn fitted(&self, own_rate: Rate, rate: Rate) -> Self {
        let growth = (rate.0 as f64 / own_rate.0.max(1) as f64).max(1.0);
        let fit = |own: Rate| Rate((own.0 as f64 * growth) as u64).max(MIN_RATE).min(rate);
        let rendition =
            |own: &Rendition| Rendition { kind: own.kind, rate: fit(own.rate), files: own.files.clone() };
        Self {
            renditions: self.renditions.iter().map(rendition).collect(),
            least_rate: self.least_rate.map(fit),
            highest_rate: self.highest_rate.map(fit),
        }
    }

    pub fn add_to(self, mut upload: Upload) -> Upload {
        if let Some(rate) = self.least_rate.filter(|_| !self.renditions.is_empty()) {
            upload = upload.least_rate_bps(rate.0);
        }
        self.renditions
            .into_iter()
            .fold(upload, |upload, own| upload.rendition(own.kind, own.rate.0, own.files))
    }
}

/// The places and sizes of a stream's files, each once.
fn files_of(stream: &Stream, files: &Files) -> impl Iterator<Item = (u32, u64)> {
    let mut seen = HashSet::new();
    let found = stream.segments.iter().filter_map(|own| files.get(&TitleName::normalize(&own.path)).copied());
    found.filter(move |&(place, _)| seen.insert(place))
}

fn kind_of(kind: Kind) -> RenditionKind {
    match kind {
        Kind::Video => RenditionKind::Video,
        Kind::Audio => RenditionKind::Audio,
        Kind::Subtitles => RenditionKind::Subtitles,
    }
}

/// The rate by a stream's timeline, in which each segment's bytes are spread over the time until the next is needed.
fn measured(stream: &Stream, files: &Files) -> Option<Rate> {
    const MOST_STEPS: f64 = 100_000.0;
    let length = Duration::try_from_secs_f64(stream.length_s).ok().filter(|length| !length.is_zero())?;
    let step_s = (stream.length_s / MOST_STEPS).max(0.1);
    let mut bytes = vec![0; (stream.length_s / step_s).ceil() as usize];

    let (mut seen, mut starts) = (HashSet::new(), Vec::new());
    let first_s = stream.segments.iter().map(|segment| segment.at_s).find(|&at_s| at_s >= 0.0).unwrap_or(0.0);
    for Segment { path, at_s, range_bytes } in &stream.segments {
        let Some(&(place, size)) = files.get(&TitleName::normalize(path)) else { continue };
        if range_bytes.is_some() || seen.insert(place) {
            let step = (((at_s - first_s) / step_s).round() as usize).min(bytes.len() - 1);
            starts.push((step, range_bytes.map_or(size, |bytes| bytes.min(size))));
        }
    }
    for (index, &(start, size)) in starts.iter().enumerate() {
        let end = starts.get(index + 1).map_or(bytes.len(), |&(next, _)| next.max(start + 1));
        bytes[start..end].iter_mut().for_each(|step| *step += size / (end - start) as u64);
    }

    let (size, step) = (Size(starts.iter().map(|&(_, size)| size).sum()), Duration::from_secs_f64(step_s));
    Some(measure(size, Steps { length, header_bytes: 0, step, bytes: &bytes, disorder_bytes: u64::MAX }).0)
}

/// What each of a playlist's streams needs.
fn rates(needs: &Needs, files: &Files) -> Vec<Rate> {
    let own_bps = |stream: &Stream| measured(stream, files).map_or(0, |rate| rate.0).max(stream.stated_bps);
    let own_bps: Vec<_> = needs.streams.iter().map(own_bps).collect();

    // HLS states a variant's rate with its audio, which a player fetches as a rendition of its own. A video that is
    // listed with several groups of audio takes the lowest remainder, as the others hold some of the audio's peaks.
    let mut stated_bps = HashMap::new();
    for variant in needs.periods.iter().flatten() {
        let audio_bps = variant.audio.iter().flatten().map(|&audio| own_bps[audio]).max().unwrap_or(0);
        let remainder = variant.stated_bps.saturating_sub(audio_bps);
        stated_bps.entry(variant.main).and_modify(|bits| *bits = remainder.min(*bits)).or_insert(remainder);
    }

    let rate = |(stream, bits): (usize, u64)| Rate(bits.max(stated_bps.get(&stream).copied().unwrap_or(0)));
    own_bps.into_iter().enumerate().map(rate).map(|rate| with_headroom(rate).max(MIN_RATE)).collect()
}

/// What the lowest of a period's `variants` needs, in whichever language needs most. Sound alone counts only where
/// there is no video.
fn least_rate(needs: &Needs, variants: &[Variant], rates: &[Rate]) -> Option<Rate> {
    let weigh = |variant: &Variant| {
        let lowest = |language: &Vec<usize>| language.iter().map(|&audio| rates[audio].0).min();
        let audio_bps = variant.audio.iter().filter_map(lowest).max().unwrap_or(0);
        let lacks_video = needs.streams[variant.main].kind != Kind::Video;
        (lacks_video, Rate(rates[variant.main].0.saturating_add(audio_bps)))
    };
    variants.iter().map(weigh).min().map(|(_, rate)| rate)
}

#[cfg(test)]
mod tests {
    use RenditionKind::{Audio, Subtitles, Video};

    use super::*;

    const MASTER: &str = r#"#EXTM3U
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="en.m3u8"
        #EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="en",URI="subs.m3u8"
        #EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9000,URI="seek.m3u8"
        #EXT-X-STREAM-INF:BANDWIDTH=880000,AUDIO="a"
        hi.m3u8
        #EXT-X-STREAM-INF:BANDWIDTH=100000,AUDIO="a"
        lo.m3u8
        #EXT-X-STREAM-INF:BANDWIDTH=80000,AUDIO="a"
        en.m3u8"#;

    /// Eight seconds long, so that a file's bytes are its bits a second.
    fn media(head: &str, file: &str) -> String {
        format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{head}\n#EXTINF:4,\n{file}\n#EXTINF:4,\n{file}\n")
    }

    fn ladder(playlists: &[(&str, &str)], files: &[(&str, u64)]) -> Ladder {
        let read = |path: &str| Some(playlists.iter().find(|(own, _)| *own == path)?.1.into());
        Ladder::of(&Needs::of(playlists[0].0, &read).unwrap(), [], files.iter().copied())
    }

    fn hls() -> Ladder {
        let head = "#EXT-X-KEY:METHOD=AES-128,URI=\"key\"\n#EXT-X-MAP:URI=\"init\"";
        let playlists = [
            ("master.m3u8", MASTER),
            ("seek.m3u8", &media("", "hi")),
            ("hi.m3u8", &media(head, "hi")),
            ("lo.m3u8", &media(head, "lo")),
            ("en.m3u8", &media("", "en")),
            ("subs.m3u8", &media("", "subs")),
        ];
        ladder(
            &playlists,
            &[("key", 16), ("hi", 400_000), ("lo", 160_000), ("en", 80_000), ("subs", 9), ("init", 0)],
        )
    }

    fn rows(ladder: &Ladder) -> Vec<(RenditionKind, u64, &[u32])> {
        ladder.renditions.iter().map(|own| (own.kind, own.rate.0, &own.files[..])).collect()
    }

    #[test]
    fn an_hls_rendition_needs_the_larger_of_what_is_stated_less_its_audio_and_what_is_measured() {
        let expected: [(_, _, &[u32]); 4] = [
            (Video, 1_000_000, &[5, 1]),
            (Video, 200_000, &[2]),
            (Audio, 100_000, &[3]),
            (Subtitles, 10_000, &[4]),
        ];
        assert_eq!(rows(&hls()), expected);
        assert_eq!(hls().least_rate, Some(Rate(300_000)));
    }

    #[test]
    fn a_busy_scene_counts_alike_in_a_file_of_its_own_and_in_a_range_of_one_file() {
        let sizes = [10_000, 900_000, 10_000, 10_000];
        let hls = |segment: &dyn Fn(usize) -> String| {
            let segments: String = (0..4).map(|index| format!("#EXTINF:4,\n{}\n", segment(index))).collect();
            format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}")
        };
        let apart = [("0", sizes[0]), ("1", sizes[1]), ("2", sizes[2]), ("3", sizes[3])];
        let expected = ladder(&[("a.m3u8", &hls(&|index| index.to_string()))], &apart).highest_rate;
        assert!(expected > Some(Rate(1_500_000)));

        let ranges: String =
            sizes.iter().map(|size| format!(r#"<SegmentURL mediaRange="1-{size}"/>"#)).collect();
        let dash = format!(
            r#"<MPD mediaPresentationDuration="PT16S"><Period><AdaptationSet><Representation><BaseURL>all%25</BaseURL>
            <SegmentList>{ranges}</SegmentList></Representation></AdaptationSet></Period></MPD>"#
        );
        for playlist in [
            ("a.m3u8", &*hls(&|index| format!("#EXT-X-BYTERANGE:{}\nall%25", sizes[index]))),
            ("a.mpd", &dash),
        ] {
            assert_eq!(ladder(&[playlist], &[("all%", 930_000)]).highest_rate, expected, "{}", playlist.0);
        }
    }

    #[test]
    fn a_higher_rate_scales_every_rendition_and_a_lower_one_only_caps() {
        let rates = |rate| {
            let fitted = hls().fitted(Rate(1_100_000), Rate(rate));
            let rates = fitted.renditions.iter().map(|own| own.rate).chain(fitted.least_rate);
            rates.map(|rate| rate.0).collect::<Vec<_>>()
        };
        assert_eq!(rates(2_200_000), [2_000_000, 400_000, 200_000, 20_000, 600_000]);
        assert_eq!(rates(250_000), [250_000, 200_000, 100_000, 10_000, 250_000]);
    }

    #[test]
    fn a_dash_rendition_runs_through_its_periods_and_the_least_rate_suits_every_language() {
        let period = |number| {
            format!(
                r#"<Period duration="PT4S"><SegmentTemplate media="$RepresentationID${number}"/>
                <AdaptationSet mimeType="video/mp4"><Representation id="v" bandwidth="80000"/></AdaptationSet>
                <AdaptationSet mimeType="audio/mp4"><Representation id="a" bandwidth="16000"/></AdaptationSet>
                <AdaptationSet mimeType="audio/mp4">
                  <Representation id="b" bandwidth="32000"/><Representation id="c" bandwidth="64000"/></AdaptationSet>
                <AdaptationSet mimeType="image/jpeg"><Representation id="t" bandwidth="1"/></AdaptationSet></Period>"#
            )
        };
        let manifest = format!("<MPD>{}{}</MPD>", period(1), period(2));
        let files = [("v1", 80_000), ("a1", 1), ("b1", 1), ("c1", 1), ("t1", 1), ("v2", 80_000)];
        let ladder = ladder(&[("a.mpd", &manifest)], &files);

        let expected: [(_, _, &[u32]); 4] =
            [(Video, 200_000, &[0, 5]), (Audio, 20_000, &[1]), (Audio, 40_000, &[2]), (Audio, 80_000, &[3])];
        assert_eq!(rows(&ladder), expected);
        assert_eq!(ladder.least_rate, Some(Rate(240_000)));
    }
}
