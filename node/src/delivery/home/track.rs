//! Which track a range of a title is read on, and where a track's bytes are in the stored title.

use std::ops::Range;
use std::sync::Arc;

use matinee_model::Rate;
use matinee_model::home::{TrackId, TrackKind};
use matinee_model::ladder::{Kind, Ladder, Rendition};
use matinee_proto::Record;

#[derive(Clone)]
pub struct Track {
    pub(super) id: TrackId,
    pub(super) size: u64,
    pub(super) rate: Rate,
    rendition: Option<Arc<Rendition>>,
}

impl Track {
    /// Of a ladder, players read only the index and the playlists on this track. It stands for the least rendition.
    pub fn whole(title: &Record) -> Self {
        Self {
            id: TrackId::whole(title.version),
            size: title.size.0,
            rate: title.least_rate(),
            rendition: None,
        }
    }

    /// One that is shared with nobody, and never reaches the disks.
    pub fn relayed(title: &Record) -> Self {
        let id = TrackId { version: title.version, kind: TrackKind::Relayed(rand::random()) };
        Self { id, size: title.size.0, rate: title.rate, rendition: None }
    }

    /// The track for a range of the stored title, and the range on it. That is this one, unless the range is of a
    /// rendition's picture or sound.
    pub fn locate(&self, ladder: Option<&Ladder>, stored: Range<u64>) -> (Self, Range<u64>) {
        let in_rendition = ladder.and_then(|ladder| {
            let (number, offset) = ladder.rendition_at(stored.start)?;
            let rendition = ladder.rendition(number).filter(|rendition| rendition.kind != Kind::Subtitles)?;
            let id = TrackId { kind: TrackKind::Rendition(number), ..self.id };
            let track =
                Self { id, size: rendition.size, rate: rendition.rate, rendition: Some(rendition.clone()) };
            Some((track, offset..offset + (stored.end - stored.start)))
        });
        in_rendition.unwrap_or_else(|| (self.clone(), stored))
    }

    pub fn is_relayed(&self) -> bool {
        self.id.is_relayed()
    }

    pub fn is_rendition(&self) -> bool {
        self.rendition.is_some()
    }

    /// `None` unless it is a rendition.
    pub(super) fn kind(&self) -> Option<Kind> {
        self.rendition.as_ref().map(|rendition| rendition.kind)
    }

    /// Where the bytes of `range` are in the stored title, in order.
    pub(super) fn stored(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let whole = Some(range.clone()).filter(|range| self.rendition.is_none() && !range.is_empty());
        self.rendition.iter().flat_map(move |rendition| rendition.stored(range.clone())).chain(whole)
    }

    /// How much of its start is within the first `stored_bytes` of the title.
    pub(super) fn length_before(&self, stored_bytes: u64) -> u64 {
        self.rendition.as_ref().map_or(stored_bytes, |rendition| rendition.length_before(stored_bytes))
    }
}
