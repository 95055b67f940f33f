//! Pins: the titles that a site is to keep whole, the order in which it fetches them, and how far it has come.

use rustc_hash::FxHashSet;

use crate::Version;

/// Starting a title takes a few round trips, so small ones are fetched side by side: up to this many, for as long as
/// those in front lack fewer bytes than this.
const AT_ONCE: (usize, u64) = (8, 4 * 1024 * 1024);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin {
    /// Every title whose name begins with this is pinned.
    pub prefix: String,
    pub by_unix_s: Option<i64>,
}

/// One site's pins, in the order in which they are filled: the earliest deadline first, and those with none last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins(Vec<Pin>);

/// A title, and how much of it is at the site.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stock {
    pub version: Version,
    pub size_bytes: u64,
    pub present_bytes: u64,
    pub is_complete: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub titles: u64,
    pub size_bytes: u64,
    pub present_bytes: u64,
    /// What must cross before this pin is complete, with all that the pins before it lack. Zero once it is.
    pub queued_bytes: u64,
}

/// What all of a site's pins come to. A title that two of them cover counts once in the sums.
#[derive(Debug, Default)]
pub struct Backlog {
    /// In the order of the pins.
    pub progress: Vec<Progress>,
    pub size_bytes: u64,
    /// The titles that are not complete, in the order in which they are fetched.
    pub queue: Vec<Stock>,
    pub versions: FxHashSet<Version>,
}

impl FromIterator<Pin> for Pins {
    fn from_iter<Given: IntoIterator<Item = Pin>>(pins: Given) -> Self {
        let mut pins = Vec::from_iter(pins);
        pins.sort_by(|one, other| one.rank().cmp(&other.rank()));
        Self(pins)
    }
}

impl Pin {
    fn rank(&self) -> (i64, &str) {
        (self.by_unix_s.unwrap_or(i64::MAX), &self.prefix)
    }
}

impl Stock {
    pub fn missing_bytes(&self) -> u64 {
        self.size_bytes.saturating_sub(self.present_bytes)
    }
}

impl Pins {
    pub fn iter(&self) -> impl Iterator<Item = &Pin> {
        self.0.iter()
    }

    pub fn cover(&self, name: &str) -> bool {
        self.0.iter().any(|pin| name.starts_with(&pin.prefix))
    }

    /// `stock_under` gives the titles whose names begin with a prefix, in the order of their names.
    pub fn backlog(&self, mut stock_under: impl FnMut(&str) -> Vec<Stock>) -> Backlog {
        let (mut backlog, mut queued_bytes) = (Backlog::default(), 0_u64);
        for pin in &self.0 {
            let (mut progress, mut is_complete) = (Progress::default(), true);
            for title in stock_under(&pin.prefix) {
                progress.titles += 1;
                progress.size_bytes = progress.size_bytes.saturating_add(title.size_bytes);
                progress.present_bytes = progress.present_bytes.saturating_add(title.present_bytes);
                is_complete &= title.is_complete;

                if backlog.versions.insert(title.version) {
                    backlog.size_bytes = backlog.size_bytes.saturating_add(title.size_bytes);
                    queued_bytes = queued_bytes.saturating_add(title.missing_bytes());
                    backlog.queue.extend(Some(title).filter(|title| !title.is_complete));
                }
            }
            backlog
                .progress
                .push(Progress { queued_bytes: if is_complete { 0 } else { queued_bytes }, ..progress });
        }
        backlog
    }
}

/// Those at the front of a queue that are fetched now.
pub fn due<'a>(queue: impl Iterator<Item = &'a Stock>) -> Vec<Version> {
    let mut bytes_in_front = 0_u64;
    let has_turn = |title: &&Stock| {
        let before = bytes_in_front;
        bytes_in_front = before.saturating_add(title.missing_bytes());
        before < AT_ONCE.1
    };
    queue.take(AT_ONCE.0).take_while(has_turn).map(|title| title.version).collect()
}
