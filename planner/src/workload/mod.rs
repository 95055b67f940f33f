//! Who asks for what, where and when: a made-up audience or a logged one.

mod film;
mod habits;
mod popularity;
mod synthetic;

use std::sync::Arc;
use std::time::Duration;

pub use film::Film;
pub use habits::Habits;
pub(crate) use habits::Itinerary;
pub use popularity::Shift;
pub(crate) use popularity::Zipf;
pub use synthetic::{Hit, Synthetic};

use crate::PlanError;
use crate::log::RequestLog;

/// A viewer presses play.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Request {
    /// Since the start of the run.
    pub time: Duration,
    /// A place in the library, from 0.
    pub title: usize,
    /// From 0. It is also the number of the viewer's home node.
    pub site: usize,
}

pub type Requests<'a> = Box<dyn Iterator<Item = Request> + Send + 'a>;

#[derive(Clone, Debug)]
pub enum Audience {
    Synthetic(Synthetic),
    Logged(Arc<RequestLog>),
}

impl Audience {
    pub fn sites(&self) -> usize {
        match self {
            Self::Synthetic(audience) => audience.sites,
            Self::Logged(log) => log.sites.len(),
        }
    }

    /// How many would be watching at once, on average, if nobody were refused or left early.
    pub fn mean_viewers(&self, typical: Film) -> f64 {
        match self {
            Self::Synthetic(audience) => audience.viewers,
            Self::Logged(log) => {
                let length = |request: &Request| log.titles[request.title].film(typical).length.as_secs_f64();
                log.requests.iter().map(length).sum::<f64>() / (log.span() + typical.length).as_secs_f64()
            }
        }
    }

    /// The titles, which are like `typical` unless the audience says otherwise.
    pub fn library(&self, typical: Film, seed: u64) -> Vec<Film> {
        match self {
            Self::Synthetic(audience) => audience.library(typical, seed),
            Self::Logged(log) => log.titles.iter().map(|title| title.film(typical)).collect(),
        }
    }

    pub(crate) fn requests(&self, typical: Film, duration: Duration, seed: u64) -> Requests<'_> {
        let in_time = move |request: &Request| request.time < duration;
        match self {
            Self::Synthetic(audience) => Box::new(audience.requests(typical, seed).take_while(in_time)),
            Self::Logged(log) => Box::new(log.requests.iter().copied().take_while(in_time)),
        }
    }

    pub(crate) fn check(&self, typical: Film, duration: Duration) -> Result<(), PlanError> {
        match self {
            Self::Synthetic(audience) => audience.check(typical, duration),
            Self::Logged(_) => Ok(()),
        }
    }
}
