//! DASH manifests (ISO/IEC 23009-1).

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::SpanRelativeTo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use roxmltree::{Document, Node};

use super::{Error, Kind, MAX_SEGMENTS, MAX_STREAMS, Needs, Segment, Variant, resolve};

/// The parser recurses, and a manifest needs seven levels.
const MAX_DEPTH: usize = 64;

/// The longest that a segment's name may become.
const MAX_NAME_BYTES: usize = 4096;

impl Needs {
    pub(super) fn read_dash(&mut self, text: &str, path: &str) -> Result<(), Error> {
        let document = parse(text.trim_start())?;
        let root = document.root_element();
        self.length = span(root, "mediaPresentationDuration");

        let periods: Vec<_> = children(root, "Period").collect();
        if root.descendants().filter(|node| node.has_tag_name("Representation")).count() > 10 * MAX_STREAMS {
            return Err(Error::TooManyFiles);
        }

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
        self.length = self.length.or(Duration::try_from_secs_f64(start_s).ok().filter(|sum| !sum.is_zero()));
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
            "audio" => Kind::Audio,
            "text" | "application" => Kind::Subtitles,
            _ => Kind::Video,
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
        let audio: Vec<_> = of_kind(Kind::Audio).cloned().collect();
        let with_video = of_kind(Kind::Video).flatten().map(|&main| (main, audio.clone()));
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
    ) -> Result<(), Error> {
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
            // With a range alone, it is of the base itself.
            let own = utf8_percent_encode(base.rsplit('/').next().unwrap_or_default(), NON_ALPHANUMERIC)
                .to_string();
            let read = |node| {
                let either = |one, other| Node::attribute(&node, one).or(Node::attribute(&node, other));
                let range = either("range", "mediaRange").and_then(range_bytes);
                Some((either("sourceURL", "media").or(range.map(|_| own.as_str()))?, range))
            };
            let references: Vec<_> = list.children().filter_map(read).collect();
            for (index, &(reference, range)) in references.iter().enumerate() {
                let at_s = start_s + length_s * index as f64 / references.len() as f64;
                self.add_media(stream, &base, reference, at_s, range)?;
            }
            if !references.is_empty() {
                return Ok(());
            }
        }

        let attribute =
            |name: &str| inherited("SegmentTemplate").find_map(|template| template.attribute(name));
        let Some(media) = attribute("media") else {
            let whole = Segment { path: base.clone(), at_s: start_s, range_bytes: None };
            if let Some(stream) = stream {
                self.streams[stream].segments.push(whole);
            }
            self.files.entry(base).or_insert(start_s);
            return Ok(());
        };
        if let Some(initialization) = attribute("initialization") {
            self.add_media(stream, &base, &expand(initialization, rendition, 0, 0), -1.0, None)?;
        }
        let (scale, first) = (
            number(attribute("timescale")).unwrap_or(1).max(1) as f64,
            number(attribute("startNumber")).unwrap_or(1),
        );
        let timeline =
            inherited("SegmentTemplate").find_map(|template| children(template, "SegmentTimeline").next());
        let times = segment_times(timeline, number(attribute("duration")), (length_s * scale).round() as u64);
        let last = number(attribute("endNumber")).unwrap_or(u64::MAX);
        for (index, &time) in (0..=last.saturating_sub(first)).zip(&times) {
            let at_s = start_s + time.saturating_sub(times[0]) as f64 / scale;
            self.add_media(
                stream,
                &base,
                &expand(media, rendition, first.saturating_add(index), time),
                at_s,
                None,
            )?;
        }
        Ok(())
    }
}

/// The manifest, for a player that would look for its files beside another address. `base` leads from there to the
/// manifest's folder, and must need no escaping. `None` if it is no manifest.
pub fn with_base(text: &str, base: &str) -> Option<String> {
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let document = parse(text).ok()?;
    let root = document.root_element();

    let mut rebased = text.to_owned();
    match children(root, "BaseURL").next().and_then(|own| own.first_child()) {
        Some(own) if resolve("", own.text()?).is_ok_and(|path| path.is_some()) => {
            let blank_bytes = own.text()?.len() - own.text()?.trim_start().len();
            rebased.insert_str(rebased.floor_char_boundary(own.range().start + blank_bytes), base);
        }
        Some(_) => {}
        None => rebased.insert_str(
            children(root, "Period").next()?.range().start,
            &format!("<BaseURL>{base}</BaseURL>"),
        ),
    }
    Some(rebased)
}

fn parse(text: &str) -> Result<Document<'_>, Error> {
    // An end of an element is believed only where no quote or comment could be hiding it, so this errs upwards.
    let (mut depth, mut rest) = (0_usize, text);
    while let Some((_, tag)) = rest.split_once('<') {
        let hiding = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")]
            .into_iter()
            .find(|(start, _)| tag.starts_with(start));
        rest = hiding
            .map_or(tag, |(start, end)| tag[start.len()..].split_once(end).map_or("", |(_, rest)| rest));
        let is_empty = || {
            let mut quote = None;
            let is_end = |own: char| match own {
                '"' | '\'' if quote.is_none() => quote.replace(own).is_some(),
                _ => {
                    quote.take_if(|quote| *quote == own).is_none()
                        && quote.is_none()
                        && matches!(own, '>' | '<')
                }
            };
            tag.find(is_end).is_some_and(|end| tag[..end].ends_with('/'))
        };
        match hiding {
            None if tag.starts_with('/') => depth = depth.saturating_sub(1),
            None if !is_empty() => depth += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(Error::TooDeep);
        }
    }
    Ok(Document::parse(text)?)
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
    let mut runs = children(timeline, "S").peekable();
    while let Some(run) = runs.next() {
        time = number(run.attribute("t")).unwrap_or(time);
        let ticks = number(run.attribute("d")).unwrap_or(1).max(1);
        let count = match run.attribute("r") {
            // It repeats until the next run begins, or else to the period's end.
            Some(repeats) if repeats.trim().starts_with('-') => {
                let period_end = times.first().unwrap_or(&time).saturating_add(period_ticks);
                let end = runs.peek().and_then(|next| number(next.attribute("t"))).unwrap_or(period_end);
                end.saturating_sub(time).div_ceil(ticks)
            }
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
        .scan(0, |bytes, part| {
            (std::mem::replace(bytes, *bytes + part.len()) < MAX_NAME_BYTES).then_some(part)
        })
        .collect()
}

fn children<'a, 'text>(node: Node<'a, 'text>, name: &'static str) -> impl Iterator<Item = Node<'a, 'text>> {
    node.children().filter(move |child| child.tag_name().name() == name)
}

fn number(text: Option<&str>) -> Option<u64> {
    text?.trim().parse().ok()
}

/// The length of a range such as `100-199`.
fn range_bytes(range: &str) -> Option<u64> {
    let (first, last) = range.split_once('-')?;
    number(Some(last))?.checked_sub(number(Some(first))?)?.checked_add(1)
}

fn span(node: Node<'_, '_>, attribute: &str) -> Option<Duration> {
    let span: jiff::Span = node.attribute(attribute)?.trim().parse().ok()?;
    span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}
