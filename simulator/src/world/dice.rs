//! The one source of chance in a run.

use std::time::Duration;

use matinee_model::Version;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

pub struct Dice(Pcg64Mcg);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Pcg64Mcg::seed_from_u64(seed))
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random::<f64>() < probability
    }

    pub fn between(&mut self, least: f64, most: f64) -> f64 {
        least + (most - least) * self.0.random::<f64>()
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    pub fn version(&mut self) -> Version {
        Version(self.0.random())
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A span that is as likely to be near `least_s` as near `most_s`, on a logarithmic scale.
    pub fn span(&mut self, least_s: f64, most_s: f64) -> Duration {
        Duration::from_secs_f64(self.between(least_s.ln(), most_s.ln()).exp())
    }

    /// The wait for the next of independent events that come every `mean_s` on average.
    pub fn wait(&mut self, mean_s: f64) -> Duration {
        Duration::from_secs_f64(-mean_s * (1.0 - self.0.random::<f64>()).ln())
    }
}
