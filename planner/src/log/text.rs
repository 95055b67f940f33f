//! From a file's bytes to text: UTF-8 or UTF-16, with or without a byte-order mark.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{LogError, Problem};

/// How zip, gzip and old Office files begin.
const BINARY_SIGNATURES: [&[u8]; 3] = [b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"];

/// The text, with every kind of line end made `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String, LogError> {
    if BINARY_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err(LogError::NotText);
    }

    let (text, _, malformed) = unmarked_encoding(bytes).decode(bytes);
    // Files that were joined end to end have a mark at each seam, and DOS ends a file with 0x1a.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{feff}', '\u{1a}'], "");
    let flaw = text.find(|letter| letter == '\0' || (malformed && letter == char::REPLACEMENT_CHARACTER));
    match flaw {
        Some(place) => {
            let line = text[..place].matches('\n').count() as u64 + 1;
            Err(LogError::Line { line, problem: Problem::Encoding })
        }
        None => Ok(text),
    }
}

/// UTF-16 with no mark shows itself by the zero byte beside each digit and separator.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(1024)];
    let zeros = |offset| start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if even.max(odd) * 8 <= start.len() => UTF_8,
        (even, odd) if even > odd => UTF_16BE,
        _ => UTF_16LE,
    }
}
