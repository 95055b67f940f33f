//! What an HLS or DASH playlist says of its folder: the files that it needs, its rate and its length.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use m3u8_rs::Playlist;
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
}

impl Needs {
    /// `playlist` is a path within `folder`.
    pub fn of(folder: &Path, playlist: &str) -> anyhow::Result<Self> {
        let mut needs = Self::default();
        let read = match playlist.to_ascii_lowercase().ends_with(".mpd") {
            true => needs.read_dash(&read_text(&folder.join(playlist))?, playlist),
            false => needs.read_hls(folder, playlist, &mut BTreeSet::new()),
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

    fn read_hls(&mut self, folder: &Path, path: &str, seen: &mut BTreeSet<String>) -> anyhow::Result<()> {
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
                let variants = master.variants.iter().map(|variant| &variant.uri);
                for reference in variants.chain(master.alternatives.iter().flat_map(|media| &media.uri)) {
                    if let Some(rendition) = self.add(path, reference, -1.0)? {
                        self.read_hls(folder, &rendition, seen)?;
                    }
                }
            }
            Playlist::MediaPlaylist(media) => {
                let mut at_s = 0.0;
                for segment in &media.segments {
                    let (map, key) =
                        (segment.map.iter().map(|map| &map.uri), segment.key.iter().flat_map(|key| &key.uri));
                    map.chain(key)
                        .chain([&segment.uri])
                        .try_for_each(|reference| self.add(path, reference, at_s).map(drop))?;
                    at_s += f64::from(segment.duration);
                }
                self.length = self.length.max(Duration::try_from_secs_f64(at_s).ok());
            }
        }
        Ok(())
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
            for rendition in children(period, "AdaptationSet").flat_map(|set| children(set, "Representation"))
            {
                let kind = rendition
                    .ancestors()
                    .find_map(|node| node.attribute("mimeType").or(node.attribute("contentType")));
                let most =
                    best.entry(kind.unwrap_or_default().split('/').next().unwrap_or_default()).or_default();
                *most = number(rendition.attribute("bandwidth")).unwrap_or(0).max(*most);
                self.read_rendition(rendition, path, start_s, length_s)?;
            }
            self.peak_bps = self
                .peak_bps
                .max(Some(best.into_values().fold(0, u64::saturating_add)).filter(|&bits| bits > 0));
            start_s += length_s;
        }
        Ok(())
    }

    fn read_rendition(
        &mut self,
        rendition: Node<'_, '_>,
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
                self.add(&base, reference, start_s + length_s * index as f64 / references.len() as f64)?;
            }
            if !references.is_empty() {
                return Ok(());
            }
        }

        let attribute =
            |name: &str| inherited("SegmentTemplate").find_map(|template| template.attribute(name));
        let Some(media) = attribute("media") else {
            self.files.entry(base).or_insert(start_s);
            return Ok(());
        };
        if let Some(initialization) = attribute("initialization") {
            self.add(&base, &expand(initialization, rendition, 0, 0), -1.0)?;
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
            self.add(&base, &expand(media, rendition, first.saturating_add(index), time), at_s)?;
        }
        Ok(())
    }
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
            read += usize::from(needs_of(&[(name, &text)]).is_ok());
        }
        assert!((100..600).contains(&read), "{read}");
    }
}
