use super::*;

const CLEAN: &str = "time,title,site
1362062307,Amélie,n2
1362062367,\"Up, Up\",n10
1362065907,Amélie,n10
";

fn read(text: impl AsRef<[u8]>) -> RequestLog {
    RequestLog::parse(text.as_ref()).unwrap()
}

fn problem(text: impl AsRef<[u8]>) -> (u64, Problem) {
    match RequestLog::parse(text.as_ref()) {
        Err(LogError::Line { line, problem }) => (line, problem),
        other => panic!("no line is blamed: {other:?}"),
    }
}

#[test]
fn times_count_from_the_first_request_and_names_are_put_in_order() {
    let log = read(CLEAN);
    let rows = log.requests.iter().map(|request| (request.time.as_secs(), request.title, request.site));
    assert_eq!(rows.collect::<Vec<_>>(), [(0, 0, 0), (60, 1, 1), (3600, 0, 1)]);
    assert_eq!(log.sites, ["n2", "n10"]);
    assert_eq!([&log.titles[0].name, &log.titles[1].name], ["Amélie", "Up, Up"]);
}

#[test]
fn encodings_and_line_ends_make_no_difference() {
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", CLEAN.replace('\n', line_end));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            assert_eq!(read(&text), read(CLEAN));
            assert_eq!(read(utf16(u16::to_le_bytes)), read(CLEAN));
            assert_eq!(read(utf16(u16::to_be_bytes)), read(CLEAN));
        }
    }
}

#[test]
fn a_spreadsheets_export_reads_like_a_clean_log() {
    let export = "Plays in February;;;

 SITE ;Viewer;Title;Time
n10;ann;Ame\u{301}lie;2013-02-28 15:38:27
;;;
n2;bob;Amélie;2013-02-28 14:38:27

n10;cy;Up, Up;2013-02-28 14:39:27
";
    assert_eq!(read(export), read(CLEAN));
    assert_eq!(read(export.replace(';', "\t")), read(CLEAN));
}

#[test]
fn one_moment_can_be_written_in_many_ways() {
    for time in [
        "1362062367.0",
        "1362062367000",
        "\"1,362,062,367\"",
        "2013-02-28T14:39:27Z",
        "2013-02-28T15:39:27+01:00",
        "28.02.2013 14:39:27",
        "28/02/2013 14:39:27",
        "2/28/2013 2:39:27 PM",
        "2013/02/28 02:39:27 PM",
        "28/Feb/2013:09:39:27 -0500",
    ] {
        assert_eq!(read(CLEAN.replace("1362062367", time)), read(CLEAN), "{time}");
    }
}

#[test]
fn letter_case_and_spacing_do_not_make_another_title_or_site() {
    let log = read("time,title,site\n1,up up,oslo.\n2,Up\u{a0}Up,Oslo\n3,Up  Up,Ｏｓｌｏ\n");
    assert_eq!((log.titles.len(), log.sites), (1, vec!["Oslo".to_owned()]));
}

#[test]
fn a_length_or_rate_on_any_row_holds_for_its_title() {
    let log = read("time;title;site;length;rate\n1;a;x;;1,5Mbit\n2;a;x;0:30:00;\n3;b;x;;\n");
    let films: Vec<_> = log.titles.iter().map(|title| title.film(Film::FEATURE)).collect();
    assert_eq!(films, [Film { length: Duration::from_secs(1800), rate: Rate(1_500_000) }, Film::FEATURE]);
}

#[test]
fn what_is_ambiguous_is_refused_by_its_line() {
    let with_row = |row: &str| problem(format!("A title\n{CLEAN}\n{row}\n"));
    assert_eq!(with_row("01/02/2013 10:00,a,x"), (7, Problem::DayOrMonth("01/02/2013 10:00".into())));
    assert_eq!(with_row("2013-02-28,a,x"), (7, Problem::DateOnly("2013-02-28".into())));
    assert_eq!(with_row("1.36206E+09,a,x"), (7, Problem::Rounded("1.36206E+09".into())));
    assert_eq!(with_row("1362062307,,x"), (7, Problem::EmptyField("title")));
    assert_eq!(with_row("1362062307,\"a,x\n1362062308,b,x"), (7, Problem::OpenQuote));
    assert_eq!(
        with_row("1362062307,Up, Up,x"),
        (7, Problem::ExtraFields { found: 4, expected: 3, separator: ',' })
    );

    assert_eq!(problem(b"time,title,site\n1,a,x\n2,Am\xe9lie,x\n"), (3, Problem::Encoding));
    assert_eq!(problem("time,title,site\n41333.61,a,x\n41334.2,a,x\n"), (2, Problem::DayNumbers));
    assert!(matches!(
        problem("time,title,site\n28/02/2013 1:00,a,x\n02/28/2013 1:00,a,x\n"),
        (_, Problem::DayOrMonth(_))
    ));
    assert_eq!(problem("time,title\n1,a\n"), (1, Problem::MissingColumn("site")));
    assert_eq!(
        problem("time,title,site\n2013-02-28 14:00,a,x\n2013-02-28T14:00:00+01:00,a,x\n"),
        (3, Problem::MixedZones { zoned: 3, unzoned: 2 })
    );
    assert_eq!(
        problem("time,title,site,length\n1,a,x,90m\n2,a,x,91m\n"),
        (3, Problem::Contradicts { column: "length", other: 2 })
    );
}

#[test]
fn a_file_that_is_no_log_says_what_it_is() {
    assert!(matches!(RequestLog::parse(b""), Err(LogError::Empty)));
    assert!(matches!(RequestLog::parse(b"time,title,site\n"), Err(LogError::Empty)));
    assert!(matches!(RequestLog::parse(b"1,a,x\n"), Err(LogError::NoHeader)));
    assert!(matches!(RequestLog::parse(b"PK\x03\x04"), Err(LogError::NotText)));
}

#[test]
fn no_damaged_byte_causes_a_panic() {
    let log =
        "time,title,site,length,rate\n2013-02-28T14:39:27+01:00,é,n1,1:30:00,4Mbit\n1362062307.5,b,n2,9m,\n";
    for place in 0..log.len() {
        for byte in *b"\0\n\",;9-.e\xff" {
            let mut damaged = log.as_bytes().to_vec();
            damaged[place] = byte;
            if let Ok(log) = RequestLog::parse(&damaged) {
                assert!(log.requests.is_sorted() && !log.requests.is_empty());
            }
        }
    }
}
