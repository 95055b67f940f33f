//! One scenario under several seeds, side by side.

use rayon::prelude::*;

use crate::{Outcome, PlanError, Sample, Scenario, bound, simulate};

/// Runs `measure` with the scenario's own seed and the ones that follow it, `seeds` in all.
pub(crate) fn with_seeds<Figure: Send>(
    scenario: &Scenario,
    seeds: u32,
    measure: impl Fn(&Scenario) -> Result<Figure, PlanError> + Sync,
) -> Result<Vec<Figure>, PlanError> {
    PlanError::unless((1..=1000).contains(&seeds), "the number of seeds", "from 1 to 1000")?;
    let seeded =
        |offset: u32| Scenario { seed: scenario.seed.wrapping_add(offset.into()), ..scenario.clone() };
    (0..seeds).into_par_iter().map(|offset| measure(&seeded(offset))).collect()
}

#[derive(Clone, Debug)]
pub struct Trials {
    outcomes: Vec<Outcome>,
    pub bound: Sample,
}

impl Trials {
    pub fn run(scenario: &Scenario, seeds: u32) -> Result<Self, PlanError> {
        let runs = with_seeds(scenario, seeds, |scenario| Ok((simulate(scenario)?, bound(scenario)?)))?;
        let (outcomes, bounds): (_, Vec<_>) = runs.into_iter().unzip();
        Ok(Self { outcomes, bound: bounds.into_iter().collect() })
    }

    pub fn sample(&self, figure: impl Fn(&Outcome) -> f64) -> Sample {
        self.outcomes.iter().map(figure).collect()
    }

    pub fn acceptance(&self) -> Sample {
        self.sample(Outcome::acceptance)
    }

    /// The median of something counted.
    pub fn count(&self, count: impl Fn(&Outcome) -> u64) -> u64 {
        self.sample(|outcome| count(outcome) as f64).median() as u64
    }
}
