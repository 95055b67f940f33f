//! Independent streams of random numbers from one seed.
//!
//! Each use has a stream of its own, so that two policies meet the very same viewers.

use rand::{Rng, SeedableRng};

pub(crate) type Random = rand_pcg::Pcg64Mcg;

#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Library,
    Placement,
    Taste,
    Requests,
    /// The doings of the viewer who makes this request, counted from the start of the run.
    Viewer(u64),
}

impl Stream {
    pub fn of(self, seed: u64) -> Random {
        let index = match self {
            Self::Library => 0,
            Self::Placement => 1,
            Self::Taste => 2,
            Self::Requests => 3,
            Self::Viewer(request) => 4 + request,
        };
        Random::seed_from_u64(Random::seed_from_u64(seed).random::<u64>() ^ index)
    }
}

pub(crate) fn exponential(random: &mut Random, mean: f64) -> f64 {
    -mean * (1.0 - random.random::<f64>()).ln()
}
