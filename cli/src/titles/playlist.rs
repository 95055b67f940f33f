//! What an HLS or DASH playlist says of its folder: the files that it needs, its streams, its rate and its length.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use m3u8_rs::{AlternativeMediaType, MasterPlaylist, Playlist, VariantStream};
use matinee_client::RenditionKind;
use percent_encoding::percent_decode_str;
use roxmltree::Node;

use crate::config::read_text;

/// More segments than a folder title can have.
const MAX_SEGMENTS: u64 = 100_001;

#[derive(Debug, Default, PartialEq)]
pub struct Needs {
    /// Each file, with the second at which it is first needed.
    pub files: BTreeMap<String, f64>,
    /// What a player of the best rendition takes, if the playlist says.
    pub peak_bps: Option<u64>,
    pub length: Option<Duration>,
    pub streams: Vec<Stream>,
    /// For each period of the title, what a player can choose from. HLS has one period.
    pub periods: Vec<Vec<Variant>>,
}

/// One video, audio or subtitle stream.
#[derive(Debug, PartialEq)]
pub struct Stream {
    /// Its HLS playlist's path, or its DASH id.
    id: String,
    pub kind: RenditionKind,
    /// Its media files in the order of play. One that is read in byte ranges may be here many times.
    pub files: Vec<String>,
    pub length_s: f64,
    /// What the playlist states for this stream alone, as DASH does.
    pub stated_bps: u64,
}

/// Streams that are played together, by their places in [`Needs::streams`].
#[derive(Debug, PartialEq)]
pub struct Variant {
    /// The video, or the audio if there is no video.
    pub main: usize,
    /// For each language or commentary that goes with it, that one's streams.
    pub audio: Vec<Vec<usize>>,
    /// What the playlist states for all of it together, as HLS does.
    pub stated_bps: u64,
}

impl Needs {
    /// `playlist` is a path within `folder`.
    pub fn of(folder: &Path, playlist: &str) -> anyhow::Result<Self> {
        let mut needs = Self::default();
        let read = match playlist.to_ascii_lowercase().ends_with(".mpd") {
            true => needs.read_dash(&read_text(&folder.join(playlist))?, playlist),
            false => needs.read_hls(folder, playlist, Some(RenditionKind::Video), &mut BTreeSet::new()),
        };
        read.with_context(|| format!("cannot read the playlist {:?}", folder.join(playlist)))?;
        anyhow::ensure!(
            !needs.files.is_empty(),
            "the playlist {:?} names no file in its folder",
            folder.join(playlist)
        );
        Ok(needs)
    }

    /// Notes a reference that stands in the file `base`, and returns its path unless it is to another server.
    fn add(&mut self, base: &str, reference: &str, at_s: f64) -> anyhow::Result<Option<String>> {
        let path = resolve(base, reference)?;
        path.iter().for_each(|path| _ = self.files.entry(path.clone()).or_insert(at_s));
        anyhow::ensure!((self.files.len() as u64) < MAX_SEGMENTS, "it names over 100,000 files");
        Ok(path)
    }

    /// The same for a media file of `stream`.
    fn add_media(
        &mut self,
        stream: Option<usize>,
        base: &str,
        reference: &str,
        at_s: f64,
    ) -> anyhow::Result<()> {
        if let (Some(path), Some(stream)) = (self.add(base, reference, at_s)?, stream) {
            self.streams[stream].files.push(path);
        }
        Ok(())
    }

    fn find_stream(&self, id: &str) -> Option<usize> {
        self.streams.iter().position(|stream| stream.id == id)
    }

    fn add_stream(&mut self, id: &str, kind: RenditionKind) -> usize {
        self.streams.push(Stream { id: id.into(), kind, files: Vec::new(), length_s: 0.0, stated_bps: 0 });
        self.streams.len() - 1
    }

    /// `kind` is what it holds if it is a media playlist. One that is only for seeking has none.
    fn read_hls(
        &mut self,
        folder: &Path,
        path: &str,
        kind: Option<RenditionKind>,
        seen: &mut BTreeSet<String>,
    ) -> anyhow::Result<()> {
        if !seen.insert(path.into()) || !folder.join(path).is_file() {
            return Ok(());
        }
        let text = read_text(&folder.join(path))?;
        let lines: String = text
            .split(['\r', '\n'])
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, "\n"])
            .collect();
        match m3u8_rs::parse_playlist_res(lines.as_bytes())
            .ok()
            .with_context(|| format!("{path:?} is not an HLS playlist"))?
        {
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
                        self.read_hls(folder, &rendition, kind, seen)?;
                    }
                }
                self.periods = vec![self.hls_variants(&master, path)];
            }
            Playlist::MediaPlaylist(media) => {
                let (stream, mut at_s) = (kind.map(|kind| self.add_stream(path, kind)), 0.0);
                for segment in &media.segments {
                    for key in segment.key.iter().flat_map(|key| &key.uri) {
                        self.add(path, key, at_s)?;
                    }
                    for reference in segment.map.iter().map(|map| &map.uri).chain([&segment.uri]) {
                        self.add_media(stream, path, reference, at_s)?;
                    }
                    at_s += f64::from(segment.duration);
                }
                stream.inspect(|&stream| self.streams[stream].length_s = at_s);
                self.length = self.length.max(Duration::try_from_secs_f64(at_s).ok());
            }
        }
        Ok(())
    }

    fn hls_variants(&self, master: &MasterPlaylist, path: &str) -> Vec<Variant> {
        let stream = |reference: &str| self.find_stream(&resolve(path, reference).ok()??);
        let read = |variant: &VariantStream| {
            let main = stream(&variant.uri)?;
            let group = master.alternatives.iter().filter(|media| {
                media.media_type == AlternativeMediaType::Audio
                    && Some(&media.group_id) == variant.audio.as_ref()
                    && self.streams[main].kind == RenditionKind::Video
            });
            let audio = group.filter_map(|media| Some(vec![stream(media.uri.as_ref()?)?])).collect();
            Some(Variant { main, audio, stated_bps: variant.bandwidth })
        };
        master.variants.iter().filter(|variant| !variant.is_i_frame).filter_map(read).collect()
    }

    fn read_dash(&mut self, text: &str, path: &str) -> anyhow::Result<()> {
        let document = roxmltree::Document::parse(text.trim_start())?;
        let root = document.root_element();
        self.length = span(root, "mediaPresentationDuration");

        let periods: Vec<_> = children(root, "Period").collect();
        let mut start_s = 0.0;
        for (index, &period) in periods.iter().enumerate() {
            start_s = span(period, "start").map_or(start_s, |start| start.as_secs_f64());
            let end = periods.get(index + 1).map_or(self.length, |&next| span(next, "start"));
            let length_s = span(period, "duration").map_or_else(
                || end.map_or(0.0, |end| end.as_secs_f64() - start_s),
                |span| span.as_secs_f64(),
            );

            // A player takes one rendition of each kind.
            let mut best = BTreeMap::<&str, u64>::new();
            let mut sets = Vec::new();
            for set in children(period, "AdaptationSet") {
                let mut streams = Vec::new();
                for rendition in children(set, "Representation") {
                    let most = best.entry(dash_type(rendition)).or_default();
                    *most = number(rendition.attribute("bandwidth")).unwrap_or(0).max(*most);

                    let stream = self.dash_stream(rendition, length_s);
                    self.read_rendition(rendition, stream, path, start_s, length_s)?;
                    streams.extend(stream);
                }
                sets.push(streams);
            }
            self.periods.push(self.dash_variants(sets));
            self.peak_bps = self
                .peak_bps
                .max(Some(best.into_values().fold(0, u64::saturating_add)).filter(|&bits| bits > 0));
            start_s += length_s;
        }
        Ok(())
    }

    /// A representation goes on from one with the same id and kind in an earlier period. Thumbnails, and pictures
    /// that are only for seeking, are no stream.
    fn dash_stream(&mut self, rendition: Node<'_, '_>, length_s: f64) -> Option<usize> {
        let mut properties = rendition.ancestors().flat_map(|node| children(node, "EssentialProperty"));
        if properties
            .any(|node| node.attribute("schemeIdUri").is_some_and(|scheme| scheme.ends_with("trickmode")))
        {
            return None;
        }
        let kind = match dash_type(rendition) {
            "image" => return None,
            "audio" => RenditionKind::Audio,
            "text" | "application" => RenditionKind::Subtitles,
            _ => RenditionKind::Video,
        };

        let id = rendition.attribute("id").unwrap_or_default();
        let earlier =
            self.find_stream(id).filter(|&index| !id.is_empty() && self.streams[index].kind == kind);
        let index = earlier.unwrap_or_else(|| self.add_stream(id, kind));
        let stream = &mut self.streams[index];
        stream.stated_bps = number(rendition.attribute("bandwidth")).unwrap_or(0).max(stream.stated_bps);
        stream.length_s += length_s;
        Some(index)
    }

    /// Any video of a period goes with any of its audio. `sets` are its adaptation sets' streams.
    fn dash_variants(&self, sets: Vec<Vec<usize>>) -> Vec<Variant> {
        let of_kind = |kind| {
            sets.iter().filter(move |set| set.first().is_some_and(|&first| self.streams[first].kind == kind))
        };
        let audio: Vec<_> = of_kind(RenditionKind::Audio).cloned().collect();
        let with_video = of_kind(RenditionKind::Video).flatten().map(|&main| (main, audio.clone()));
        let without = audio.iter().flatten().map(|&main| (main, Vec::new()));
        with_video.chain(without).map(|(main, audio)| Variant { main, audio, stated_bps: 0 }).collect()
    }

    fn read_rendition(
        &mut self,
        rendition: Node<'_, '_>,
        stream: Option<usize>,
        path: &str,
        start_s: f64,
        length_s: f64,
    ) -> anyhow::Result<()> {
        let mut base = path.to_owned();
        for url in rendition
            .ancestors()
            .filter_map(|node| children(node, "BaseURL").next()?.text())
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            let Some(resolved) = resolve(&base, url)? else { return Ok(()) };
            base = resolved;
        }

        let inherited = |name: &'static str| rendition.ancestors().flat_map(move |node| children(node, name));
        if let Some(list) = inherited("SegmentList").next() {
            let references: Vec<_> = list
                .children()
                .filter_map(|node| node.attribute("sourceURL").or(node.attribute("media")))
                .collect();
            for (index, reference) in references.iter().enumerate() {
                self.add_media(
                    stream,
                    &base,
                    reference,
                    start_s + length_s * index as f64 / references.len() as f64,
                )?;
            }
            if !references.is_empty() {
                return Ok(());
            }
        }

        let attribute =
            |name: &str| inherited("SegmentTemplate").find_map(|template| template.attribute(name));
        let Some(media) = attribute("media") else {
            stream.inspect(|&stream| self.streams[stream].files.push(base.clone()));
            self.files.entry(base).or_insert(start_s);
            return Ok(());
        };
        if let Some(initialization) = attribute("initialization") {
            self.add_media(stream, &base, &expand(initialization, rendition, 0, 0), -1.0)?;
        }
        let (scale, first) = (
            number(attribute("timescale")).unwrap_or(1).max(1) as f64,
            number(attribute("startNumber")).unwrap_or(1),
        );
        let timeline =
            inherited("SegmentTemplate").find_map(|template| children(template, "SegmentTimeline").next());
        let times = segment_times(timeline, number(attribute("duration")), (length_s * scale).round() as u64);
        for (index, &time) in (0..).zip(&times) {
            let at_s = start_s + time.saturating_sub(times[0]) as f64 / scale;
            self.add_media(
                stream,
                &base,
                &expand(media, rendition, first.saturating_add(index), time),
                at_s,
            )?;
        }
        Ok(())
    }
}

/// A variant is video unless the master playlist shows that it is sound alone.
fn hls_kind(master: &MasterPlaylist, variant: &VariantStream) -> Option<RenditionKind> {
    const AUDIO_CODECS: [&str; 8] = ["mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3"];
    let is_audio =
        |codec: &str| AUDIO_CODECS.iter().any(|name| codec.trim().to_ascii_lowercase().starts_with(name));
    let has_only_audio_codecs = variant.codecs.as_ref().is_some_and(|codecs| codecs.split(',').all(is_audio));
    let is_listed_as_audio = master.alternatives.iter().any(|media| {
        media.media_type == AlternativeMediaType::Audio && media.uri.as_ref() == Some(&variant.uri)
    });

    let is_sound_alone = is_listed_as_audio || (has_only_audio_codecs && variant.resolution.is_none());
    (!variant.is_i_frame).then_some(if is_sound_alone { RenditionKind::Audio } else { RenditionKind::Video })
}

fn alternative_kind(media_type: &AlternativeMediaType) -> Option<RenditionKind> {
    match media_type {
        AlternativeMediaType::Video => Some(RenditionKind::Video),
        AlternativeMediaType::Audio => Some(RenditionKind::Audio),
        AlternativeMediaType::Subtitles => Some(RenditionKind::Subtitles),
        _ => None,
    }
}

/// `video` for a representation of `video/mp4`.
fn dash_type<'a>(rendition: Node<'a, '_>) -> &'a str {
    let media_type =
        rendition.ancestors().find_map(|node| node.attribute("mimeType").or(node.attribute("contentType")));
    media_type.unwrap_or_default().split('/').next().unwrap_or_default()
}

/// When each segment begins, in the template's ticks.
fn segment_times(timeline: Option<Node<'_, '_>>, duration: Option<u64>, period_ticks: u64) -> Vec<u64> {
    let Some(timeline) = timeline else {
        let ticks = duration.unwrap_or(period_ticks).max(1);
        return (0..period_ticks.div_ceil(ticks).min(MAX_SEGMENTS)).map(|index| index * ticks).collect();
    };
    let (mut times, mut time) = (Vec::new(), 0_u64);
    for run in children(timeline, "S") {
        time = number(run.attribute("t")).unwrap_or(time);
        let ticks = number(run.attribute("d")).unwrap_or(1).max(1);
        let count = match run.attribute("r") {
            Some("-1") => times
                .first()
                .unwrap_or(&time)
                .saturating_add(period_ticks)
                .saturating_sub(time)
                .div_ceil(ticks),
            repeats => number(repeats).unwrap_or(0).saturating_add(1),
        };
        for _ in 0..count.min(MAX_SEGMENTS - times.len() as u64) {
            times.push(time);
            time = time.saturating_add(ticks);
        }
    }
    times
}

/// Fills in a template such as `chunk-$RepresentationID$-$Number%05d$.m4s`.
fn expand(template: &str, rendition: Node<'_, '_>, segment: u64, time: u64) -> String {
    let fill = |field: &str| {
        let (name, format) = field.split_once('%').unwrap_or((field, ""));
        let width = number(format.strip_suffix('d')).unwrap_or(0).min(40) as usize;
        match name {
            "" => "$".to_owned(),
            "RepresentationID" => rendition.attribute("id").unwrap_or_default().to_owned(),
            "Bandwidth" => format!("{:0>width$}", rendition.attribute("bandwidth").unwrap_or_default()),
            "Number" => format!("{segment:0width$}"),
            "Time" => format!("{time:0width$}"),
            _ => format!("${field}$"),
        }
    };
    template
        .split('$')
        .enumerate()
        .map(|(index, part)| if index % 2 == 1 { fill(part) } else { part.to_owned() })
        .collect()
}

/// The path in the folder of a reference that stands in the file `base`. `None` if it is to another server.
fn resolve(base: &str, reference: &str) -> anyhow::Result<Option<String>> {
    let reference = reference.trim().split(['?', '#']).next().unwrap_or_default();
    if reference.starts_with("//") || reference.split('/').next().is_some_and(|first| first.contains(':')) {
        return Ok(None);
    }
    let decoded = percent_decode_str(reference).decode_utf8_lossy();
    let mut parts: Vec<_> = base.split('/').collect();
    parts.pop();
    for part in decoded.split('/') {
        match part {
            ".." if parts.pop().is_some() => {}
            "." => {}
            part if part == ".." || decoded.starts_with('/') => bail!(
                "{reference:?} is outside the folder; make the reference relative, and keep the file inside"
            ),
            part => parts.push(part),
        }
    }
    Ok(Some(parts.join("/")))
}

fn children<'a, 'text>(node: Node<'a, 'text>, name: &'static str) -> impl Iterator<Item = Node<'a, 'text>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

fn number(text: Option<&str>) -> Option<u64> {
    text?.trim().parse().ok()
}

fn span(node: Node<'_, '_>, attribute: &str) -> Option<Duration> {
    let parsed = iso8601_duration::Duration::parse(node.attribute(attribute)?.trim()).ok()?;
    Duration::try_from_secs_f32(parsed.num_seconds()?).ok()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    const DASH: &str = r#"<MPD mediaPresentationDuration="PT5S"><BaseURL>media/</BaseURL><Period>
        <AdaptationSet mimeType="video/mp4">
          <SegmentTemplate initialization="$RepresentationID$.mp4" media="$RepresentationID$-$Number%02d$.m4s" duration="3"/>
          <Representation id="lo" bandwidth="100"/><Representation id="hi" bandwidth="900"/></AdaptationSet>
        <AdaptationSet contentType="audio"><Representation bandwidth="50">
          <SegmentTemplate media="a$Time$" timescale="10"><SegmentTimeline><S t="5" d="20" r="-1"/></SegmentTimeline></SegmentTemplate>
        </Representation></AdaptationSet>
        <AdaptationSet mimeType="text/vtt"><Representation><BaseURL>../en%20gb.vtt</BaseURL></Representation></AdaptationSet>
        </Period></MPD>"#;
    const MASTER: &str = "\u{feff}#EXTM3U\r\n#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"s\",NAME=\"en\",URI=\"subs.m3u8\"\r\n\
                          #EXT-X-STREAM-INF:BANDWIDTH=700\r\nhi/index.m3u8 \r\n";
    const MEDIA: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MAP:URI=\"../init.mp4\"\n#EXTINF:2,\n0.m4s?v=1\n#EXTINF:1.5,\nhttps://ads/1.m4s";

    fn needs_of(files: &[(&str, &[u8])]) -> anyhow::Result<Needs> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("hi")).unwrap();
        files.iter().for_each(|(path, text)| std::fs::write(folder.path().join(path), text).unwrap());
        Needs::of(folder.path(), files[0].0)
    }

    #[test]
    fn dash_templates_timelines_and_base_urls_are_followed() {
        let needs = needs_of(&[("a.mpd", DASH.as_bytes())]).unwrap();
        let media =
            ["a25", "a45", "a5", "hi-01.m4s", "hi-02.m4s", "hi.mp4", "lo-01.m4s", "lo-02.m4s", "lo.mp4"]
                .map(|file| format!("media/{file}"));
        assert_eq!(
            needs.files.into_keys().collect::<Vec<_>>(),
            [&["en gb.vtt".to_owned()][..], &media].concat()
        );
        assert_eq!((needs.peak_bps, needs.length), (Some(950), Some(Duration::from_secs(5))));
    }

    #[test]
    fn hls_renditions_are_followed_and_nothing_may_lie_outside_the_folder() {
        let needs = needs_of(&[("a.m3u8", MASTER.as_bytes()), ("hi/index.m3u8", MEDIA.as_bytes())]).unwrap();
        assert_eq!(
            needs.files.keys().collect::<Vec<_>>(),
            ["hi/0.m4s", "hi/index.m3u8", "init.mp4", "subs.m3u8"]
        );
        assert_eq!((needs.peak_bps, needs.length), (Some(700), Some(Duration::from_millis(3500))));
        assert!(
            format!("{:#}", needs_of(&[("a.m3u8", MEDIA.as_bytes())]).unwrap_err())
                .contains("outside the folder")
        );
    }

    #[test]
    fn a_mangled_playlist_is_read_or_refused_and_never_a_panic() {
        let (mut random, mut read) = (rand_pcg::Pcg64Mcg::seed_from_u64(1), 0);
        for (name, sound) in [("a.mpd", DASH), ("a.m3u8", MASTER), ("hi/a.m3u8", MEDIA)].repeat(200) {
            let mut text = sound.as_bytes().to_vec();
            let at = random.random_range(0..text.len());
            let scraps: [&[u8]; 6] = [b"", b"$", b"99999999999999999999", b"-", b"../", b"\n"];
            text.splice(
                at..text.len().min(at + random.random_range(0..3)),
                scraps[random.random_range(0..6)].to_vec(),
            );
            if let Ok(needs) = needs_of(&[(name, &text)]) {
                super::super::ladder::Ladder::of(
                    &needs,
                    [],
                    needs.files.keys().map(|path| (path.as_str(), 1)),
                );
                read += 1;
            }
        }
        assert!((100..600).contains(&read), "{read}");
    }
}
