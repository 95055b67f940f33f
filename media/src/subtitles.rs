//! SubRip and WebVTT subtitles, in whatever encoding they were saved, as the WebVTT that a browser takes.

use std::fmt::Write;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Languages, by their codes and names, with the country whose old encodings they are most likely in. A few lines of
/// text are too little to tell those apart.
const COUNTRIES: [(&str, &str); 16] = [
    ("ru rus russian uk ukr ukrainian bg bul bulgarian", "ru"),
    ("pl pol polish", "pl"),
    ("cs cze ces czech sk slo slk slovak", "cz"),
    ("hu hun hungarian", "hu"),
    ("ro rum ron romanian hr hrv croatian sl slv slovenian", "ro"),
    ("el gre ell greek", "gr"),
    ("tr tur turkish", "tr"),
    ("he heb hebrew", "il"),
    ("ar ara arabic fa per fas persian", "sa"),
    ("th tha thai", "th"),
    ("ja jpn japanese", "jp"),
    ("ko kor korean", "kr"),
    ("zh chi zho chinese chs", "cn"),
    ("cht", "tw"),
    ("vi vie vietnamese", "vn"),
    ("lt lit lithuanian lv lav latvian", "lt"),
];

/// `name` is the file's, which may have its language, as in `film.pl.srt`.
///
/// Only the cues come through. Of their markup only italics, bold and underlining do, and the rest stays text.
pub fn to_web_vtt(name: &str, bytes: &[u8]) -> String {
    let text = decode(name, bytes).replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    let is_web_vtt = lines.first().is_some_and(|line| line.starts_with("WEBVTT"));

    let (mut output, mut is_in_cue) = (String::from("WEBVTT\n"), false);
    for (index, line) in lines.iter().enumerate() {
        let is_number =
            line.parse::<u32>().is_ok() && lines.get(index + 1).is_some_and(|next| timing(next).is_some());
        // Some editors leave a blank line between a cue's times and its text.
        let is_after_times = !is_web_vtt && lines[..index].last().is_some_and(|last| timing(last).is_some());
        if let Some((start, end, settings)) = timing(line) {
            writeln!(output, "\n{start} --> {end}{}", if is_web_vtt { settings } else { "" }).ok();
            is_in_cue = true;
        } else if (line.is_empty() && !is_after_times) || is_number {
            is_in_cue = false;
        } else if let Some(text) =
            is_in_cue.then(|| cue_text(line, is_web_vtt)).filter(|text| !text.is_empty())
        {
            writeln!(output, "{text}").ok();
        }
    }
    output
}

fn decode(name: &str, bytes: &[u8]) -> String {
    let zeros_from = |start: usize| bytes.iter().skip(start).step_by(2).filter(|&&byte| byte == 0).count();
    let encoding = match Encoding::for_bom(bytes) {
        Some((encoding, _)) => encoding,
        // The digits of the times are half zeros in UTF-16.
        None if zeros_from(1) > bytes.len() / 16 + zeros_from(0) => UTF_16LE,
        None if zeros_from(0) > bytes.len() / 16 => UTF_16BE,
        None if is_mostly_utf8(bytes) => UTF_8,
        None => {
            let is_named = |words: &str| {
                name.rsplit('.')
                    .take(3)
                    .any(|part| words.split(' ').any(|word| word.eq_ignore_ascii_case(part)))
            };
            let country =
                COUNTRIES.iter().find(|(words, _)| is_named(words)).map(|(_, country)| country.as_bytes());
            let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
            detector.feed(bytes, true);
            detector.guess(country, Utf8Detection::Deny)
        }
    };
    encoding.decode(bytes).0.into_owned()
}

/// A credit that was pasted in from another encoding must not garble the rest.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let letters =
        bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter(|letter| !letter.is_ascii());
    10 * bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count() <= letters.count()
}

/// The two times of a line such as `0:00:01,5 --> 0:00:03,000`, and what follows them.
fn timing(line: &str) -> Option<(String, String, &str)> {
    let (start, rest) = line.split_once("-->")?;
    let rest = rest.trim_start();
    let (end, settings) = rest.split_at(rest.find(char::is_whitespace).unwrap_or(rest.len()));
    Some((time(start.trim())?, time(end)?, settings))
}

fn time(text: &str) -> Option<String> {
    let after_a_colon = || text.rsplit_once(':').filter(|_| text.matches(':').count() == 3);
    let (whole, fraction) = text.split_once([',', '.']).or_else(after_a_colon).unwrap_or((text, "0"));
    let seconds =
        whole.split(':').try_fold(0_u32, |sum, part| sum.checked_mul(60)?.checked_add(part.parse().ok()?))?;
    let milliseconds = (format!("0.{fraction}").parse::<f64>().ok()? * 1e3).round().min(999.0);
    let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
    whole.contains(':').then(|| format!("{hours:02}:{minutes:02}:{:02}.{milliseconds:03}", seconds % 60))
}

fn cue_text(line: &str, is_web_vtt: bool) -> String {
    let (mut text, mut rest) = (String::new(), line);
    while let Some(next) = rest.chars().next() {
        let closed_by = |end: char| {
            rest.char_indices().take(200).find(|&(_, own)| own == end).map(|(at, _)| &rest[..=at])
        };
        let markup = match next {
            '<' => closed_by('>').map(str::to_ascii_lowercase).filter(|tag| is_known(tag, is_web_vtt)),
            // SubStation's orders, such as `{\an8}`, stray into many files.
            '{' if rest.starts_with("{\\") => closed_by('}').map(String::from),
            _ => None,
        };
        rest = &rest[markup.as_ref().map_or(next.len_utf8(), String::len)..];
        match (markup.as_deref(), next) {
            (Some(tag @ ("<i>" | "</i>" | "<b>" | "</b>" | "<u>" | "</u>")), _) => text.push_str(tag),
            (Some(_), _) => {}
            (None, '<') => text.push_str("&lt;"),
            (None, '>') => text.push_str("&gt;"),
            (None, '&') if !is_web_vtt => text.push_str("&amp;"),
            (None, other) => text.push(other),
        }
    }
    text
}

fn is_known(tag: &str, is_web_vtt: bool) -> bool {
    let name = tag.trim_start_matches(['<', '/']).split([' ', '.', '>']).next().unwrap_or_default();
    matches!(name, "i" | "b" | "u" | "font")
        || (is_web_vtt && (matches!(name, "c" | "v" | "lang" | "ruby" | "rt") || name.contains(':')))
}

#[cfg(test)]
mod tests {
    use encoding_rs::{SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    #[test]
    fn subrip_as_people_write_it_becomes_cues_whose_text_is_no_markup() {
        let text = "1\r\n0:00:01,5 --> 00:00:03,000 X1:4\r\n{\\an8}<I>Tom</I> & <font color=red>Jo</font>\r\n\
                    2\r00:01:00.000-->01:00:00,020\r<script>1 --> 2</script>\n7\n\nstray";
        let expected = "WEBVTT\n\n00:00:01.500 --> 00:00:03.000\n<i>Tom</i> &amp; Jo\n\n\
                        00:01:00.000 --> 01:00:00.020\n&lt;script&gt;1 --&gt; 2&lt;/script&gt;\n7\n";
        assert_eq!(to_web_vtt("a.srt", text.as_bytes()), expected);
    }

    #[test]
    fn doubled_line_ends_a_blank_line_before_the_text_and_a_colon_before_the_fraction_lose_nothing() {
        for text in
            ["1\r\r\n00:00:01,500 --> 00:00:03,000\r\r\nHi\r\r\n", "1\n00:00:01:500 --> 00:00:03:000\n\nHi\n"]
        {
            assert_eq!(to_web_vtt("a.srt", text.as_bytes()), "WEBVTT\n\n00:00:01.500 --> 00:00:03.000\nHi\n");
        }
    }

    #[test]
    fn one_stray_byte_does_not_garble_a_file_of_utf8() {
        let text = format!("1\n00:00:01,000 --> 00:00:03,000\n{}", "Où est passé le café ?\n".repeat(4));
        assert!(to_web_vtt("a.srt", &[text.as_bytes(), b"\xa9 2001"].concat()).contains("Où est passé"));
    }

    #[test]
    fn web_vtt_keeps_its_cues_places_and_loses_its_styles() {
        let text = "WEBVTT\n\nSTYLE\n::cue { color: red }\n\nintro\n00:01.000 --> 00:02.000 line:0\n<v Ann>A &amp; B";
        assert_eq!(
            to_web_vtt("a.vtt", text.as_bytes()),
            "WEBVTT\n\n00:00:01.000 --> 00:00:02.000 line:0\nA &amp; B\n"
        );
    }

    #[test]
    fn the_encodings_that_people_have_are_told_apart() {
        let cue = |text: &str| format!("1\r\n00:00:01,000 --> 00:00:03,000\r\n{text}\r\n");
        let old = [
            ("a.srt", WINDOWS_1252, "Où est passé le café, ma chère ?"),
            ("a.srt", WINDOWS_1251, "Привет, как у тебя дела сегодня?"),
            ("a.pl.srt", WINDOWS_1250, "Zażółć gęślą jaźń"),
            ("a.ja.srt", SHIFT_JIS, "こんにちは、世界"),
            ("a.srt", UTF_8, "Grüße 世界"),
        ];
        for (name, encoding, text) in old {
            assert!(to_web_vtt(name, &encoding.encode(&cue(text)).0).contains(text), "{text}");
        }

        for start in ["", "\u{feff}"] {
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<_> =
                    format!("{start}{}", cue("Grüße")).encode_utf16().flat_map(to_bytes).collect();
                assert!(to_web_vtt("a.srt", &bytes).ends_with("03.000\nGrüße\n"));
            }
        }
    }
}
