//! The names of titles and of the cluster's members, checked once at the edge.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use unicode_normalization::UnicodeNormalization;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("the name is empty")]
    Empty,
    #[error("the name is {0} bytes long, and the limit is {max}", max = TitleName::MAX_BYTES)]
    TooLong(usize),
    #[error("the name {0:?} contains a control character")]
    Control(String),
    #[error("the name {0:?} has a part that is empty, \".\" or \"..\"; write it like films/casablanca.mp4")]
    Part(String),
    #[error("{0:?} cannot name a node or coordinator; use 1 to 63 letters, digits, \".\", \"-\" or \"_\"")]
    Member(String),
    #[error("{0:?} is not a title's version, which is 32 hexadecimal digits")]
    Version(String),
}

/// A title's name, in Unicode's composed form, so that `ä` is one name however it was typed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TitleName(Arc<str>);

impl TitleName {
    pub const MAX_BYTES: usize = 1024;

    /// An empty title of this name keeps a folder or a bucket there while nothing else is in it.
    pub const FOLDER_MARKER: &str = ".matinee-folder";

    /// The folder of the parts of S3's uploads.
    pub const UPLOADS: &str = ".matinee-uploads/";

    pub fn is_folder_marker(&self) -> bool {
        self.last_part() == Self::FOLDER_MARKER
    }

    /// Whether Matinee keeps it for itself, so that no title or folder can be given it.
    pub fn is_reserved(&self) -> bool {
        self.is_hidden_from("") || Self::UPLOADS.strip_suffix('/') == Some(&self.0)
    }

    /// Whether a listing of `prefix` leaves it out, as one of Matinee's own.
    pub fn is_hidden_from(&self, prefix: &str) -> bool {
        self.is_folder_marker() || (self.0.starts_with(Self::UPLOADS) && !prefix.starts_with(Self::UPLOADS))
    }

    pub fn last_part(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Brings part of a name into the form in which names are stored.
    pub fn normalize(text: &str) -> String {
        // Most names are ASCII, which has only one form.
        if text.is_ascii() { text.into() } else { text.nfc().collect() }
    }

    /// The folders that lead to this name: `a` and `a/b` for `a/b/c`.
    pub fn folders(&self) -> impl Iterator<Item = &str> {
        self.0.match_indices('/').map(|(end, _)| &self.0[..end])
    }

    /// This name and then its folders, any of which may be a folder title that it is a file of.
    pub fn lineage(&self) -> impl Iterator<Item = Self> {
        [self.clone()].into_iter().chain(self.folders().map(|folder| Self(folder.into())))
    }
}

impl std::borrow::Borrow<str> for TitleName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl FromStr for TitleName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let name = Self::normalize(text);
        if name.is_empty() {
            Err(NameError::Empty)
        } else if name.len() > Self::MAX_BYTES {
            Err(NameError::TooLong(name.len()))
        } else if name.contains(char::is_control) {
            Err(NameError::Control(name))
        } else if name.split('/').any(|part| matches!(part, "" | "." | "..")) {
            Err(NameError::Part(name))
        } else {
            Ok(Self(name.into()))
        }
    }
}

impl fmt::Display for TitleName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// The name of a node or a coordinator.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberName(Arc<str>);

impl MemberName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for MemberName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        if plain && (1..=63).contains(&text.len()) {
            Ok(Self(text.into()))
        } else {
            Err(NameError::Member(text.chars().take(80).collect()))
        }
    }
}

impl fmt::Display for MemberName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&self.0)
    }
}

/// Identifies one upload of a title. It is drawn at random and never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u128);

impl FromStr for Version {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let well_formed = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u128::from_str_radix(text, 16) {
            Ok(number) if well_formed => Ok(Self(number)),
            _ => Err(NameError::Version(text.chars().take(80).collect())),
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn awkward_names_are_kept_as_typed() {
        for text in ["a+b", "a b", "a#b", "a?b", "50%", "日本語", "films/a..b/.c"] {
            assert_eq!(text.parse::<TitleName>().unwrap().as_str(), text);
        }
    }

    #[test]
    fn composed_and_decomposed_letters_are_one_name() {
        assert_eq!("a\u{308}".parse::<TitleName>(), "ä".parse::<TitleName>());
    }

    #[test]
    fn a_bad_name_is_refused_with_its_cause() {
        let error = |text: &str| text.parse::<TitleName>().unwrap_err();
        for text in ["../x", "/x", "x/", "a//b", "a/./b"] {
            assert_eq!(error(text), NameError::Part(text.into()));
        }
        assert_eq!(error("a\nb"), NameError::Control("a\nb".into()));
        assert_eq!(error(&"x".repeat(1025)), NameError::TooLong(1025));
        assert_eq!(error(""), NameError::Empty);
    }

    #[test]
    fn a_version_reads_back_from_its_text() {
        assert_eq!(Version(0xabc).to_string().parse(), Ok(Version(0xabc)));
        assert!("abc".parse::<Version>().is_err());
    }
}
