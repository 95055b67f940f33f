//! When to read a group's parity in place of one of its data blocks, after Birk.
//!
//! It costs the disks nothing, since the other blocks are wanted anyway. But they must then all be read at
//! once and held, so it is done only to get round a disk that is well behind.

/// A data disk is well behind when its queue is over this many reads,
pub(super) const LONG: f64 = 8.0;
/// and the parity's is at least this many shorter.
const MARGIN: f64 = 4.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ParityUse {
    Never,
    /// Birk's rule: if the first block's disk is well behind.
    Selective,
    /// If any block's disk is well behind. A disk that stays slow is seldom the first, and would still hold
    /// up most of its groups under Birk's rule.
    #[default]
    Anywhere,
    /// Whenever the parity's queue is shorter than the first block's.
    BelowFirst,
    /// Whenever it is shorter than the longest.
    BelowLongest,
}

impl ParityUse {
    /// The blocks of a group to read, as many as it has `data` blocks, given the queue of each block's disk. Each parity
    /// may stand in for a data block, the one with the shorter queue first. `None` if none does.
    pub fn choose(self, queues: &[f64], data: usize) -> Option<Vec<usize>> {
        let (mut chosen, mut parities): (Vec<_>, Vec<_>) =
            (0..queues.len()).partition(|&column| column < data);
        parities.sort_by(|&one, &other| queues[one].total_cmp(&queues[other]));
        for parity in parities {
            let waits: Vec<_> = chosen.iter().map(|&column| queues[column]).collect();
            self.skip(&waits, queues[parity]).into_iter().for_each(|skipped| chosen[skipped] = parity);
        }
        chosen.iter().any(|&column| column >= data).then_some(chosen)
    }

    /// The data block to leave out, given each disk's queue in reads. That of a dead disk is infinite, and
    /// is left out under every rule.
    pub(super) fn skip(self, data: &[f64], parity: f64) -> Option<usize> {
        // Of equals the last is left out, as it is wanted latest.
        let (worst, &longest) = data.iter().enumerate().max_by(|one, other| one.1.total_cmp(other.1))?;
        let is_well_behind = |queue: f64| queue > LONG && parity <= queue - MARGIN;
        let is_worthwhile = match self {
            Self::Never => false,
            Self::Selective => is_well_behind(data[0]),
            Self::Anywhere => is_well_behind(longest),
            Self::BelowFirst => parity < data[0],
            Self::BelowLongest => parity < longest,
        };
        (parity.is_finite() && (is_worthwhile || longest.is_infinite())).then_some(worst)
    }
}
