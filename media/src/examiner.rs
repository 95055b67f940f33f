//! Examining a video as its bytes go by, once and in order, so that an upload need not be read again.

use crate::containers::{self, Container, Halt, SNIFF_BYTES};
use crate::tally::{Curve, LONGEST_S, Tally};

/// A mean rate outside these, in bit/s, is taken for a fault in the file's times. A still picture with no sound takes
/// more than the first, and uncompressed 8K less than the second.
const PLAUSIBLE_BPS: std::ops::RangeInclusive<f64> = 200.0..=50e9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Video {
    /// By its first bytes.
    pub media_type: Option<&'static str>,
    pub curve: Result<Curve, Unknown>,
    pub flaws: Vec<Flaw>,
}

/// Why a file's length cannot be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unknown {
    #[error("it is in no container that can be read")]
    Container,
    #[error("it has no index, or no picture or sound with a time")]
    NoSamples,
    #[error("its times come to {0} s, which cannot be right for its size")]
    Implausible(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("it is cut short, and will not play to its end")]
    CutShort,
    #[error("its last {0}% is no picture or sound that can be read, so it may be damaged or cut short")]
    UnreadableEnd(u8),
    #[error("its index is at the end, so players start slowly; ffmpeg's -movflags +faststart moves it")]
    IndexAtEnd,
}

/// What it finds does not depend on how the bytes are cut into pieces.
#[derive(Default)]
pub struct Examiner {
    /// Absent until enough has come to tell which it is.
    container: Option<Box<dyn Container>>,
    has_given_up: bool,
    tally: Tally,
    size: u64,
    /// Only zeros come after this, as in a download whose room was set aside and never filled.
    filled: u64,
    /// Where the container reads next.
    position: u64,
    /// The bytes from there on, where they did not come in one piece, and how many it has asked for.
    held: Vec<u8>,
    wanted: usize,
}

impl Examiner {
    pub fn push(&mut self, mut bytes: &[u8]) {
        let mut start = self.size;
        self.size += bytes.len() as u64;
        self.filled =
            bytes.iter().rposition(|&byte| byte != 0).map_or(self.filled, |last| start + last as u64 + 1);

        while !self.has_given_up {
            // What lies before the position is a sample's data, which nobody looks at.
            let skipped = self.position.saturating_sub(start).min(bytes.len() as u64);
            (bytes, start) = (&bytes[skipped as usize..], start + skipped);

            if self.held.is_empty() && bytes.len() >= self.wanted.max(1) {
                self.step(bytes);
                continue;
            }
            let (more, rest) = bytes.split_at(bytes.len().min(self.wanted.saturating_sub(self.held.len())));
            self.held.extend_from_slice(more);
            (bytes, start) = (rest, start + more.len() as u64);
            if self.held.len() < self.wanted.max(1) {
                return;
            }
            self.step_on_held();
        }
    }

    pub fn finish(mut self) -> Video {
        // A very short file.
        if self.container.is_none() && !self.has_given_up {
            (self.container, self.wanted) = (containers::recognize(&self.held), 0);
            self.has_given_up = self.container.is_none();
            self.push(&[]);
        }
        let Some(mut container) = self.container else {
            return Video { media_type: None, curve: Err(Unknown::Container), flaws: Vec::new() };
        };

        let (length_s, mut flaws) = container.finish(self.size, &mut self.tally);
        let unread = self.size.saturating_sub(self.tally.end().max(container.index_end()).min(self.filled));
        if unread > self.size / 10 + (1 << 20) && self.tally.end() > 0 && !flaws.contains(&Flaw::CutShort) {
            flaws.push(Flaw::UnreadableEnd((100.0 * unread as f64 / self.size as f64) as u8));
        }

        let is_plausible =
            length_s <= LONGEST_S && PLAUSIBLE_BPS.contains(&(8.0 * self.size as f64 / length_s));
        let curve = match self.tally.into_curve(length_s, self.size).filter(|_| length_s > 0.0) {
            None => Err(Unknown::NoSamples),
            Some(curve) if is_plausible => Ok(curve),
            Some(_) => Err(Unknown::Implausible(length_s as u64)),
        };
        Video { media_type: Some(container.media_type()), curve, flaws }
    }

    fn step_on_held(&mut self) {
        let (mut held, before) = (std::mem::take(&mut self.held), self.position);
        self.step(&held);
        held.drain(..(self.position - before).min(held.len() as u64) as usize);
        self.held = held;
    }

    /// `bytes` start at the position.
    fn step(&mut self, bytes: &[u8]) {
        let outcome = match &mut self.container {
            Some(container) => {
                container.step(self.position, bytes, &mut self.tally).map(|length| length.max(1))
            }
            None if bytes.len() < SNIFF_BYTES => Err(Halt::Need(SNIFF_BYTES)),
            None => {
                self.container = containers::recognize(&bytes[..SNIFF_BYTES]);
                self.container.as_ref().map(|_| 0).ok_or(Halt::GiveUp)
            }
        };
        match outcome {
            Ok(length) => (self.position, self.wanted) = (self.position.saturating_add(length), 1),
            Err(Halt::Need(wanted)) => self.wanted = wanted.max(bytes.len() + 1),
            Err(Halt::GiveUp) => self.has_given_up = true,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Three seconds each. `scripts/make-media-samples` makes them.
    const SAMPLES: [&[u8]; 10] = [
        include_bytes!("../samples/plain.mp4"),
        include_bytes!("../samples/fragments.mp4"),
        include_bytes!("../samples/a.mkv"),
        include_bytes!("../samples/a.m2ts"),
        include_bytes!("../samples/a.mpg"),
        include_bytes!("../samples/a.avi"),
        include_bytes!("../samples/a.flv"),
        include_bytes!("../samples/a.wmv"),
        include_bytes!("../samples/a.ogv"),
        include_bytes!("../samples/a.rm"),
    ];

    fn examine(bytes: &[u8], piece: usize) -> Video {
        let mut examiner = Examiner::default();
        bytes.chunks(piece).for_each(|piece| examiner.push(piece));
        examiner.finish()
    }

    #[test]
    fn each_container_gives_its_length_and_one_that_is_cut_short_gives_less() {
        for sample in SAMPLES {
            let Video { media_type, curve, flaws } = examine(sample, 1 << 20);
            let length_s = curve.unwrap().length.as_secs_f64();
            assert!(
                (2.7..3.4).contains(&length_s) && flaws.is_empty(),
                "{media_type:?} {length_s} {flaws:?}"
            );

            let cut = examine(&sample[..sample.len() * 2 / 3], 1 << 20);
            assert!(
                cut.curve.is_ok_and(|curve| curve.length.as_secs_f64() < length_s - 0.2),
                "{media_type:?}"
            );
            // A broadcast's formats can be cut anywhere.
            let can_tell = !matches!(media_type, Some("video/mp2t" | "video/mpeg"));
            assert_eq!(cut.flaws.contains(&Flaw::CutShort), can_tell, "{media_type:?}");
        }
    }

    #[test]
    fn a_length_that_the_size_cannot_bear_is_not_believed() {
        let mut slowed = SAMPLES[0].to_vec();
        for at in (0..slowed.len() - 20).filter(|&at| matches!(&SAMPLES[0][at..at + 4], b"mdhd" | b"mvhd")) {
            slowed[at + 16..at + 20].copy_from_slice(&1_u32.to_be_bytes());
        }
        assert!(matches!(examine(&slowed, 999).curve, Err(Unknown::Implausible(_))));
        assert_eq!(examine(b"no video", 3).curve, Err(Unknown::Container));
    }

    #[test]
    fn a_download_whose_end_was_never_filled_in_is_noticed() {
        let hollow = [SAMPLES[3], &[0; 2 << 20]].concat();
        assert_eq!(examine(&hollow, 1 << 16).flaws, [Flaw::UnreadableEnd(97)]);

        // An index at the start names the samples all the same. Here its last one is made to span the zeros.
        let mut hollow = [SAMPLES[0], &[0; 2 << 20]].concat();
        let sizes = hollow.windows(4).position(|name| name == b"stsz").unwrap() - 4;
        let end = sizes + u32::from_be_bytes(hollow[sizes..][..4].try_into().unwrap()) as usize;
        hollow[end - 3] = 0x20;
        assert!(matches!(examine(&hollow, 1 << 16).flaws[..], [Flaw::UnreadableEnd(90..)]));
    }

    #[test]
    fn a_hole_in_an_avi_loses_only_what_was_in_it() {
        for start in (12_000..SAMPLES[5].len() * 2 / 3).step_by(499) {
            let mut holed = SAMPLES[5].to_vec();
            holed[start..start + 500].fill(0);
            holed[start + 500..][..8].copy_from_slice(b"word\xff\xff\xff\x00");
            assert!(examine(&holed, 999).curve.unwrap().length.as_secs_f64() > 2.5, "{start}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        #[test]
        fn a_mangled_video_gives_the_same_however_it_is_cut_into_pieces(
            sample in 0..SAMPLES.len(),
            changes in prop::collection::vec((0.0..1.0_f64, any::<u8>()), 0..8),
            piece in 1..5000_usize,
        ) {
            let mut bytes = SAMPLES[sample].to_vec();
            for (place, byte) in changes {
                // The headers are at the start.
                bytes[(place.powi(4) * SAMPLES[sample].len() as f64) as usize] = byte;
            }

            let whole = examine(&bytes, bytes.len());
            prop_assert_eq!(&whole, &examine(&bytes, piece));
            if let Ok(curve) = whole.curve {
                prop_assert!(curve.header_bytes + curve.bytes.iter().sum::<u64>() <= bytes.len() as u64);
            }
        }
    }
}
