//! Titles' names as they stand in the path of a URL.

use matinee_model::TitleName;
use matinee_proto::Failure;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn encode_path(path: &str) -> String {
    utf8_percent_encode(path, ESCAPED).to_string()
}

/// What follows the first `skip` parts of `path`, decoded exactly once: a name, or a file in a folder title.
pub fn path_in(path: &str, skip: usize) -> Result<TitleName, Failure> {
    let encoded = path.splitn(skip + 2, '/').nth(skip + 1).unwrap_or_default();
    Ok(percent_decode_str(encoded)
        .decode_utf8()
        .map_err(|_| Failure::Invalid("the name is not UTF-8".into()))?
        .parse()?)
}

/// The same for a folder, which is empty for the top and otherwise ends with a slash.
pub fn folder_in(path: &str, skip: usize) -> Result<String, Failure> {
    let path = path.strip_suffix('/').unwrap_or(path);
    if path.split('/').count() <= skip + 1 {
        Ok(String::new())
    } else {
        Ok(format!("{}/", path_in(path, skip)?))
    }
}
