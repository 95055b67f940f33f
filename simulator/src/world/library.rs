//! Every title that has been put in a run, and which version each name means now.

use std::collections::BTreeMap;

use matinee_model::home::{TrackId, TrackKind};
use matinee_model::site::mirror::Fingerprints;
use matinee_model::{Rate, Size, Time, Version};

use super::Dice;

/// Of a title, or of one of its renditions.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub size: u64,
    pub rate: Rate,
}

impl Shape {
    pub fn bytes_in(self, seconds: f64) -> u64 {
        (seconds * self.rate.0 as f64 / 8.0) as u64
    }

    pub fn seconds_of(self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / self.rate.0 as f64
    }
}

#[derive(Clone, Debug)]
pub struct Title {
    pub whole: Shape,
    /// The lowest first. It is empty for a title of one file.
    pub renditions: Vec<Shape>,
}

impl Title {
    /// A title of one to ten minutes, whose rate or lowest rendition is at most `stream`.
    pub fn draw(dice: &mut Dice, stream: Rate) -> Self {
        let length = dice.span(45.0, 600.0);
        let shape = |share: f64| {
            let rate = Rate((stream.0 as f64 * share) as u64);
            Shape { size: rate.bytes_in(length), rate }
        };
        if dice.chance(0.85) {
            return Self { whole: shape(dice.pick(&[0.5, 1.0, 1.0])), renditions: Vec::new() };
        }
        let renditions = vec![shape(0.3), shape(1.0), shape(2.0)];
        let size = renditions.iter().map(|rendition| rendition.size).sum();
        Self { whole: Shape { size, ..shape(2.0) }, renditions }
    }

    pub fn size(&self) -> Size {
        Size(self.whole.size)
    }
}

#[derive(Default)]
pub struct Library {
    /// A title's version is its place here, counted from 1.
    titles: Vec<Title>,
    /// The most popular first. `None` while it is deleted.
    pub names: Vec<Option<Version>>,
    /// Titles that nobody watches or stores. They make the catalog so large that a mirror takes rounds to catch up.
    pub unwatched: Vec<Version>,
    /// Of both kinds, those that are in the catalog now.
    pub fingerprints: Fingerprints,
    /// When each title came into the catalog, and when it left.
    pub stays: BTreeMap<Version, (Time, Option<Time>)>,
}

pub fn fingerprint(version: Version) -> u64 {
    (version.0 as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

/// The name of the title at a place in [`Library::names`].
pub fn name_at(place: usize) -> String {
    format!("{}/{place}", if place.is_multiple_of(2) { "even" } else { "odd" })
}

impl Library {
    pub fn add(&mut self, title: Title) -> Version {
        self.titles.push(title);
        Version(self.titles.len() as u128)
    }

    pub fn list(&mut self, now: Time, version: Version) {
        self.fingerprints.set(version, Some(fingerprint(version)));
        self.stays.insert(version, (now, None));
    }

    pub fn unlist(&mut self, now: Time, version: Version) {
        self.fingerprints.set(version, None);
        self.stays.entry(version).and_modify(|stay| stay.1 = Some(now));
    }

    pub fn add_unwatched(&mut self, now: Time, dice: &mut Dice) -> Version {
        let version = dice.version();
        self.unwatched.push(version);
        self.list(now, version);
        version
    }

    /// The title as the leader sends it to a mirror.
    pub fn listing(&self, version: Version) -> (Version, Option<usize>) {
        (version, self.names.iter().position(|&named| named == Some(version)))
    }

    pub fn title(&self, version: Version) -> &Title {
        &self.titles[version.0 as usize - 1]
    }

    pub fn shape(&self, track: TrackId) -> Shape {
        let title = self.title(track.version);
        match track.kind {
            TrackKind::Rendition(number) => title.renditions[number as usize],
            TrackKind::Whole | TrackKind::Relayed(_) => title.whole,
        }
    }

    pub fn current(&self) -> impl Iterator<Item = Version> {
        self.names.iter().flatten().copied()
    }

    pub fn is_current(&self, version: Version) -> bool {
        self.names.contains(&Some(version))
    }
}
