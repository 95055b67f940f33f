//! The smallest link that meets a target, found in few runs.
//!
//! The answer meets the target and one step less does not. Acceptance rises with the link up to the
//! noise of a run, so that is taken as the smallest.

use matinee_model::{Rate, Share};

use crate::trials::with_seeds;
use crate::{PlanError, Sample, Scenario, bound, simulate};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// A share of what one pooled server would accept.
    OfBound(Share),
    /// A share of all requests.
    Acceptance(Share),
}

impl Default for Target {
    fn default() -> Self {
        Self::OfBound(Share(0.95))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Search {
    pub target: Target,
    /// Links are tried in multiples of this. By default it is a hundredth of what an unlimited link
    /// could be asked to carry, in whole streams.
    pub step: Option<Rate>,
}

/// What a search found under several seeds.
#[derive(Clone, Debug)]
pub struct LinkNeeded {
    /// In bit/s, and infinite where no link is enough.
    pub links: Sample,
    /// The acceptance that was asked for.
    pub target: f64,
    /// The acceptance with that link, or with an unlimited one if none is enough.
    pub acceptance: f64,
    pub bound: f64,
    pub step: Rate,
}

impl LinkNeeded {
    /// The median.
    pub fn link(&self) -> Option<Rate> {
        Some(self.links.median()).filter(|link| link.is_finite()).map(|link| Rate(link as u64))
    }
}

/// One seed's answer.
struct Found {
    link: Option<Rate>,
    acceptance: f64,
    target: f64,
    bound: f64,
}

impl Search {
    /// The scenario's own link is ignored.
    pub fn run(&self, scenario: &Scenario, seeds: u32) -> Result<LinkNeeded, PlanError> {
        let step = self.step.unwrap_or_else(|| usual_step(scenario));
        PlanError::unless(step > Rate::ZERO && step != Rate::UNLIMITED, "the step", "above 0, and limited")?;
        let found = with_seeds(scenario, seeds, |scenario| self.find(scenario, step))?;

        let median = |figure: fn(&Found) -> f64| found.iter().map(figure).collect::<Sample>().median();
        Ok(LinkNeeded {
            links: found.iter().map(|found| found.link.map_or(f64::INFINITY, |link| link.0 as f64)).collect(),
            target: median(|found| found.target),
            acceptance: median(|found| found.acceptance),
            bound: median(|found| found.bound),
            step,
        })
    }

    fn find(&self, scenario: &Scenario, step: Rate) -> Result<Found, PlanError> {
        let bound = bound(scenario)?;
        let target = match self.target {
            Target::OfBound(share) => share.0 * bound,
            Target::Acceptance(share) => share.0,
        };
        let link_of = |steps: u64| Rate(steps.saturating_mul(step.0));
        let run = |link| simulate(&Scenario { link, ..scenario.clone() });

        let unlimited = run(Rate::UNLIMITED)?;
        let mut found = Found { link: None, acceptance: unlimited.acceptance(), target, bound };
        if found.acceptance < target {
            return Ok(found);
        }

        // A step of link is worth at most the viewers that it carries, which gives the first guesses.
        let carried = unlimited.link_used_bps / step.0 as f64;
        let slope = (unlimited.acceptance() - unlimited.local as f64 / unlimited.requests as f64) / carried;
        let mut bracket = Bracket { least: 0, enough: None, tries: 0, reach: 1 };
        let mut guess = carried - (found.acceptance - target) / slope;
        while let Some(steps) = bracket.next(guess) {
            let acceptance = run(link_of(steps))?.acceptance();
            if acceptance >= target {
                (bracket.enough, found.acceptance) = (Some(steps), acceptance);
            } else {
                bracket.least = steps.saturating_add(1);
            }
            guess = steps as f64 + (target - acceptance) / slope;
        }
        Ok(Found { link: bracket.enough.map(link_of), ..found })
    }
}

/// The steps among which the answer lies.
struct Bracket {
    /// Everything below this falls short.
    least: u64,
    enough: Option<u64>,
    tries: u32,
    reach: u64,
}

impl Bracket {
    /// Guesses are followed this many times. After that the range is doubled or halved, which must end.
    const GUESSES: u32 = 4;

    fn next(&mut self, guess: f64) -> Option<u64> {
        let most = self.enough.unwrap_or(u64::MAX).checked_sub(1).filter(|&most| most >= self.least)?;
        self.tries += 1;
        let steps = match self.enough {
            _ if self.tries <= Self::GUESSES => guess.ceil() as u64,
            Some(enough) => enough.saturating_sub(self.reach).max(self.least.midpoint(most)),
            None => self.least.saturating_add(self.reach),
        };
        if self.tries > Self::GUESSES {
            self.reach = self.reach.saturating_mul(2);
        }
        Some(steps.clamp(self.least, most))
    }
}

fn usual_step(scenario: &Scenario) -> Rate {
    let capacity = scenario.film.streams_in(scenario.bandwidth());
    let streams = capacity.min(scenario.audience.mean_viewers(scenario.film));
    scenario.film.streams(((streams / 100.0) as u64).max(1))
}
