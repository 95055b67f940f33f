//! "What do I need?": for a library and an audience, the trade of storage against link, in real units.

mod disks;

use std::collections::BTreeSet;

pub use disks::{Disks, Durability, years_text};
use matinee_model::cluster::Capacity;
use matinee_model::{Rate, Share, Size};
use rayon::prelude::*;

use crate::report::{Across, Chart, Progress, Report, Section, Series, Table};
use crate::workload::Film;
use crate::{LinkNeeded, PlanError, Scenario, Search};

/// The storage that is tried, as shares of the way from the least that holds the required copies to the
/// whole library on every node.
const EXTRAS: [f64; 7] = [0.0, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0];

#[derive(Clone, Debug)]
pub struct Sizing {
    /// Its nodes' storage and its link are what is to be found.
    pub scenario: Scenario,
    pub disks: Disks,
    pub search: Search,
    pub seeds: u32,
}

/// One amount of storage, and what follows from it.
#[derive(Clone, Debug)]
pub struct Choice {
    /// Titles' bytes on each node.
    pub storage: Size,
    /// Disk space on each node, with parity and mirrors.
    pub disk_space: Size,
    pub needed: LinkNeeded,
    /// Counting only the required copies, and only if some link is enough.
    pub durability: Option<Durability>,
}

impl Sizing {
    pub fn choices(&self, progress: Progress<'_>) -> Result<Vec<Choice>, PlanError> {
        self.scenario.check()?;
        self.disks.check()?;
        let choose = |storage: Size| {
            progress(&format!("the link with {storage} on each node"));
            self.choice(storage)
        };
        self.storages().into_par_iter().map(choose).collect()
    }

    fn copies(&self) -> usize {
        usize::from(self.scenario.copies).min(self.scenario.nodes.len())
    }

    /// From the least to the most, each a whole number of the largest title.
    fn storages(&self) -> Vec<Size> {
        // A made-up library of unequal titles differs from seed to seed, and each one must fit.
        let seeds = (0..self.seeds.into()).map(|offset| self.scenario.seed.wrapping_add(offset));
        let (mut whole, mut largest, mut smallest) = (0, 1, u64::MAX);
        for library in seeds.map(|seed| self.scenario.audience.library(self.scenario.film, seed)) {
            whole = whole.max(Film::total_size(&library).0);
            for film in library {
                (largest, smallest) = (largest.max(film.size().0), smallest.min(film.size().0));
            }
        }

        let packing = if largest > smallest { largest as f64 } else { 0.0 };
        let least = whole as f64 * self.copies() as f64 / self.scenario.nodes.len() as f64 + packing;
        let storage = |extra: f64| {
            let bytes = least + extra * (whole as f64 - least);
            Size(((bytes / largest as f64).ceil() as u64).saturating_mul(largest).min(whole))
        };
        EXTRAS.map(storage).into_iter().collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn choice(&self, storage: Size) -> Result<Choice, PlanError> {
        let nodes = self.scenario.nodes.iter().map(|&node| Capacity { storage, ..node }).collect();
        let scenario = Scenario { nodes, ..self.scenario.clone() };
        let needed = self.search.run(&scenario, self.seeds)?;

        let placement = scenario.placement()?;
        let holder_sets: BTreeSet<BTreeSet<_>> =
            placement.iter().map(|holders| holders.iter().collect()).collect();
        let required = Film::total_size(&scenario.library()).0 / scenario.nodes.len() as u64;
        // Repair reserves at most half of the link. A cluster needs some link for it, even if viewers do not.
        let durability = needed.link().map(|link| {
            let repair = Rate(link.max(needed.step).0 / 2);
            let refill = repair.time_for(required.saturating_mul(self.copies() as u64));
            self.disks.durability(self.copies(), holder_sets.len(), refill)
        });
        Ok(Choice { storage, disk_space: self.disks.space_for(storage), needed, durability })
    }

    /// What was asked, in a few sentences.
    pub fn summary(&self, choices: &[Choice]) -> Vec<String> {
        let Self { scenario, disks, .. } = self;
        let library = scenario.library();
        let nodes = scenario.nodes.len();
        let mut lines = vec![
            format!(
                "Library: {} titles, {} in all; copies required: {}.",
                library.len(),
                Film::total_size(&library),
                self.copies()
            ),
            format!(
                "Audience: {:.0} viewers at once, on average.",
                scenario.audience.mean_viewers(scenario.film)
            ),
            format!(
                "Nodes: {nodes}; bandwidth in all: {}; policy: {}.",
                scenario.bandwidth(),
                scenario.strategy
            ),
            format!(
                "Disks: {} per node, layout {}; {} fail in a year, and a rebuild takes {:.0} h.",
                disks.count,
                disks.layout.name(),
                disks.yearly_failures,
                disks.rebuild.as_secs_f64() / 3600.0
            ),
        ];
        lines.extend(choices.first().map(|Choice { needed, .. }| {
            format!(
                "Target: accept {}, where one pooled server would accept {}.",
                Share(needed.target),
                Share(needed.bound)
            )
        }));
        lines
    }

    pub fn table(&self, choices: &[Choice]) -> Table {
        let caption = "Disk space includes parity and mirrors. Each run starts with only the required copies, so even \
                       the largest nodes need a link to fill up. The mean times to loss count those copies and \
                       failing disks alone; a thinner link makes repair slower. A dash means that no link is enough.";
        let columns = [
            "Stored per node",
            "Disk per node",
            "Disk in all",
            "Link",
            "To lose a given title",
            "To lose any title",
        ];
        let mut table = Table::new(caption, columns);
        for choice in choices {
            let years = |years: fn(Durability) -> f64| {
                choice.durability.map_or("–".into(), |times| years_text(years(times)))
            };
            let cells = [
                choice.disk_space.to_string(),
                Size(choice.disk_space.0.saturating_mul(self.scenario.nodes.len() as u64)).to_string(),
                choice.needed.link().map_or("–".into(), |link| link.to_string()),
                years(|times| times.given_title_years),
                years(|times| times.any_title_years),
            ];
            table.row(choice.storage.to_string(), cells);
        }
        table
    }

    /// `source` says where the audience came from, if not from the planner.
    pub fn report(&self, choices: &[Choice], source: Option<String>) -> Report {
        const GIB: f64 = (1 << 30) as f64;

        let mut section = Section::new("Storage against link");
        self.summary(choices).into_iter().chain(source).for_each(|line| section.text(line));
        let links = choices.iter().map(|choice| choice.needed.links.scaled(1e-6));
        section.chart(Chart {
            name: "storage-against-link".into(),
            caption: format!(
                "Medians of {} seeds, with the 95% confidence interval of their mean.",
                self.seeds
            ),
            x_label: "disk space per node, in GiB",
            y_label: "link needed, in Mbit/s",
            across: Across::Numbers(choices.iter().map(|choice| choice.disk_space.0 as f64 / GIB).collect()),
            series: vec![Series::new(self.scenario.strategy.name(), links)],
        });
        section.table(self.table(choices));
        Report { title: "What this library and audience need".into(), sections: vec![section] }
    }
}
