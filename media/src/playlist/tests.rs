use proptest::prelude::*;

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

fn needs_of(files: &[(&str, &[u8])]) -> Result<Needs, Error> {
    Needs::of(files[0].0, &|path| Some(files.iter().find(|(own, _)| *own == path)?.1.to_vec()))
}

fn files_of(name: &str, text: &str) -> Vec<String> {
    needs_of(&[(name, text.as_bytes())]).unwrap().files.into_keys().collect()
}

fn manifest(length: &str, template: &str) -> String {
    format!(
        r#"<MPD mediaPresentationDuration="{length}"><Period><AdaptationSet><Representation><SegmentTemplate media="$Number$" {template}</SegmentTemplate></Representation></AdaptationSet></Period></MPD>"#
    )
}

#[test]
fn dash_templates_timelines_and_base_urls_are_followed() {
    let needs = needs_of(&[("a.mpd", DASH.as_bytes())]).unwrap();
    let media = ["a25", "a45", "a5", "hi-01.m4s", "hi-02.m4s", "hi.mp4", "lo-01.m4s", "lo-02.m4s", "lo.mp4"]
        .map(|file| format!("media/{file}"));
    assert_eq!(needs.files.into_keys().collect::<Vec<_>>(), [&["en gb.vtt".to_owned()][..], &media].concat());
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
    assert!(needs.warnings.first().unwrap().contains("byte-order mark"));
    assert!(
        format!("{:#}", needs_of(&[("a.m3u8", MEDIA.as_bytes())]).unwrap_err())
            .contains("outside the folder")
    );
}

#[test]
fn a_length_of_whole_segments_asks_for_none_more() {
    assert_eq!(
        files_of("a.mpd", &manifest("PT30M1.800S", r#"timescale="90000" duration="180180">"#)).len(),
        900
    );
    assert_eq!(files_of("a.mpd", &manifest("P0Y0M0DT0H0M4.000S", r#"duration="2">"#)), ["1", "2"]);
}

#[test]
fn an_open_run_repeats_until_the_next_begins() {
    let runs = r#"><SegmentTimeline><S t="0" d="2" r="-1"/><S t="6" d="4"/></SegmentTimeline>"#;
    assert_eq!(files_of("a.mpd", &manifest("PT10S", runs)), ["1", "2", "3", "4"]);
}

#[test]
fn neither_a_gap_nor_a_key_from_elsewhere_is_needed() {
    let text = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-KEY:METHOD=AES-128,URI=\"/keys/1\"\n#EXTINF:2,\n0.ts\n\
            #EXT-X-GAP\n#EXTINF:2,\n1.ts\n#EXT-X-KEY:METHOD=AES-128,URI=\"key\"\n#EXTINF:2,\n2.ts\n";
    assert_eq!(files_of("a.m3u8", text), ["0.ts", "2.ts", "key"]);
}

#[test]
fn segment_times_are_read_however_they_are_spelled_and_not_believed_if_absurd() {
    let read = |time: &str| {
        let text = format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:{time}\n0.ts\n");
        let needs = needs_of(&[("a.m3u8", text.as_bytes())]).unwrap();
        (needs.files.len(), needs.length.map(|length| length.as_secs()), needs.warnings.len())
    };
    assert_eq!(["2", " 2.0,", "2.0,Artist, Title"].map(read), [(1, Some(2), 0); 3]);
    assert_eq!(["0,", "-1,", "2000000,"].map(read), [(1, None, 1); 3]);
}

#[test]
fn a_manifest_with_no_length_of_its_own_has_that_of_its_periods() {
    let text = DASH
        .replace(r#" mediaPresentationDuration="PT5S""#, "")
        .replace("<Period>", r#"<Period duration="PT5S">"#);
    assert_eq!(needs_of(&[("a.mpd", text.as_bytes())]).unwrap().length, Some(Duration::from_secs(5)));
}

#[test]
fn a_manifest_is_given_a_base_or_has_its_own_lengthened() {
    assert!(with_base(DASH, "film/").unwrap().contains("<BaseURL>film/media/</BaseURL>"));
    assert!(with_base(&manifest("PT1S", ">"), "film/").unwrap().contains("<BaseURL>film/</BaseURL><Period>"));
}

#[test]
fn nesting_that_would_overflow_the_stack_is_refused_however_it_is_disguised() {
    for level in ["<a>", "<a b='/>'>", "<a><!-- </a> -->", "<a><![CDATA[</a>]]>"] {
        assert!(
            matches!(needs_of(&[("a.mpd", level.repeat(100_000).as_bytes())]), Err(Error::TooDeep)),
            "{level}"
        );
    }
}

proptest! {
    #![proptest_config(crate::seeded(600))]

    #[test]
    fn a_mangled_playlist_is_refused_or_names_only_files_in_its_folder(
        (name, sound) in prop::sample::select(&[("a.mpd", DASH), ("a.m3u8", MASTER), ("hi/a.m3u8", MEDIA)]),
        place: prop::sample::Index,
        cut in 0..3_usize,
        scrap in prop::sample::select(&["", "$", "99999999999999999999", "-", "../", "\n"]),
    ) {
        let (mut text, at) = (sound.as_bytes().to_vec(), place.index(sound.len()));
        text.splice(at..sound.len().min(at + cut), scrap.bytes());
        for path in needs_of(&[(name, &text)]).into_iter().flat_map(|needs| needs.files.into_keys()) {
            prop_assert!(!path.starts_with('/') && path.split('/').all(|part| part != ".."));
        }
    }
}
