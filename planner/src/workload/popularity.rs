//! Zipf's law over ranks, and the two ways in which the paper moves titles through the ranks.

use std::str::FromStr;

use rand::Rng;

use crate::seeds::Random;

/// Draws ranks from 0, with chances in proportion to `1 / (rank + 1)^skew`.
pub(crate) struct Zipf {
    running_totals: Vec<f64>,
}

impl Zipf {
    pub fn new(ranks: usize, skew: f64) -> Self {
        let totals = (1..=ranks).scan(0.0, |total, rank| {
            *total += (rank as f64).powf(-skew);
            Some(*total)
        });
        Self { running_totals: totals.collect() }
    }

    pub fn draw(&self, random: &mut Random) -> usize {
        let point = random.random::<f64>() * self.running_totals.last().copied().unwrap_or(0.0);
        self.running_totals.partition_point(|&total| total < point)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shift {
    /// Equation 3: titles climb by the even ranks to the top, and sink by the odd ones.
    Gradual,
    /// Equation 4: the last title becomes the first, and all others drop one rank.
    Abrupt,
}

impl Shift {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gradual => "gradual",
            Self::Abrupt => "abrupt",
        }
    }

    /// The title at `rank` after `turns` rotations. At first, each title's number is its rank.
    pub(super) fn title_at(self, rank: usize, turns: u64, titles: usize) -> usize {
        let back = |place: usize| (place + titles - (turns % titles as u64) as usize) % titles;
        match self {
            Self::Abrupt => back(rank),
            Self::Gradual => {
                // The ranks form a ring, 0, 2, 4, … 5, 3, 1, round which every title moves one place.
                let place = back(if rank.is_multiple_of(2) { rank / 2 } else { titles - 1 - rank / 2 });
                if 2 * place < titles { 2 * place } else { 2 * (titles - 1 - place) + 1 }
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a kind of shift; choose gradual or abrupt")]
pub struct UnknownShift(String);

impl FromStr for Shift {
    type Err = UnknownShift;

    fn from_str(text: &str) -> Result<Self, UnknownShift> {
        let known =
            [Self::Gradual, Self::Abrupt].into_iter().find(|shift| shift.name().eq_ignore_ascii_case(text));
        known.ok_or_else(|| UnknownShift(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::seeds::Stream;

    fn ranking(shift: Shift, turns: u64, titles: usize) -> Vec<usize> {
        (0..titles).map(|rank| shift.title_at(rank, turns, titles) + 1).collect()
    }

    #[test]
    fn rotations_follow_equations_3_and_4() {
        assert_eq!(ranking(Shift::Gradual, 0, 6), [1, 2, 3, 4, 5, 6]);
        assert_eq!(ranking(Shift::Gradual, 1, 6), [2, 4, 1, 6, 3, 5]);
        assert_eq!(ranking(Shift::Gradual, 2, 6), [4, 6, 2, 5, 1, 3]);
        assert_eq!(ranking(Shift::Gradual, 1, 5), [2, 4, 1, 5, 3]);
        assert_eq!(ranking(Shift::Abrupt, 2, 6), [5, 6, 1, 2, 3, 4]);
        assert_eq!(ranking(Shift::Gradual, 7, 1), [1]);
    }

    #[test]
    fn ranks_are_drawn_by_zipfs_law() {
        let (zipf, mut random) = (Zipf::new(3, 1.0), Stream::Requests.of(1));
        let mut counts = [0.0_f64; 3];
        (0..22_000).for_each(|_| counts[zipf.draw(&mut random)] += 1.0);
        for (count, expected) in counts.into_iter().zip([12_000.0, 6000.0, 4000.0]) {
            assert!((count - expected).abs() < 250.0, "{counts:?}");
        }
    }
}
