//! Beyond the paper's charts: viewers who overtake a copy, and workloads that it does not try.

use matinee_model::{Rate, Share, Size};
use rayon::prelude::*;

use super::{DAILY, Design, FILM, POLICIES, STREAMS, TITLES};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};
use crate::workload::{Audience, Habits, Hit, Synthetic};
use crate::{Failure, PlanError, Scenario, Strategy, Trials};

pub(in crate::papers) fn overtaking(effort: Effort<'_>) -> Result<Section, PlanError> {
    const LEADS_MIN: [f64; 7] = [1.0, 3.0, 6.0, 12.0, 18.0, 30.0, 45.0];

    let mut section = Section::new("Early acceptance (section 3)");
    section.text(
        "The paper lets viewers onto a copy once 12 of its 90 minutes are there, so that under 5% overtake it. \
         It gives the ratio of play, winding forward, winding back and pause, 19:1:1:1, and no speeds. Here \
         each wind or pause lasts a minute on average, and the viewer starts at the worst moment, just as the \
         copy becomes usable.",
    );

    let caption = "The share of viewers who overtake a copy of a 90-minute title, by its lead.";
    let columns = ["Winding".to_owned()].into_iter().chain(LEADS_MIN.map(|lead| format!("{lead} min")));
    let mut table = Table::new(caption, columns);
    let mut series = Vec::new();
    for speed in [2.0, 4.0, 8.0] {
        let share = |lead: f64, seed: u32| Habits::overtaking(speed, Share(lead / 90.0), seed.into());
        let samples = LEADS_MIN.map(|lead| (1..=effort.seeds).map(|seed| share(lead, seed)).collect());
        let curve = Series::new(format!("{speed} times play"), samples);
        table.row(&curve.name, curve.samples.iter().map(|sample| Share(sample.median()).to_string()));
        series.push(curve);
    }

    section.chart(Chart {
        name: "overtaking".into(),
        caption: caption.into(),
        x_label: "lead, in minutes",
        y_label: "share who overtake",
        across: Across::Numbers(LEADS_MIN.to_vec()),
        series,
    });
    section.table(table);
    Ok(section)
}

pub(in crate::papers) fn other_workloads(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("Workloads that the paper does not try");
    section.text("Each row changes one thing about 10×160×52 with a link of 640 streams, which binds.");

    let policies = || POLICIES.map(|strategy| strategy.to_string());
    let columns = || ["Workload".to_owned()].into_iter().chain(policies());
    let mut accepted = Table::new("Acceptance.", columns());
    let mut written = Table::new("Bytes written to new replicas, with titles of 4 Mbit/s.", columns());
    for (name, scenario) in workloads(effort) {
        (effort.progress)(name);
        let run =
            |&strategy: &Strategy| Trials::run(&Scenario { strategy, ..scenario.clone() }, effort.seeds);
        let trials: Vec<_> = POLICIES.par_iter().map(run).collect::<Result<_, _>>()?;
        accepted.row(name, trials.iter().map(|trials| trials.acceptance().text(3)));
        written
            .row(name, trials.iter().map(|trials| Size(trials.count(|run| run.written_bytes)).to_string()));
    }
    section.table(accepted);
    section.table(written);
    Ok(section)
}

fn workloads(effort: Effort<'_>) -> Vec<(&'static str, Scenario)> {
    let design = Design { nodes: 10, slots: 52 };
    let plain = Scenario { link: FILM.streams(640), ..design.scenario(Strategy::DEMAND, DAILY, effort) };
    let usual = Synthetic::new(TITLES, design.nodes, STREAMS as f64);
    let watched_by = |audience| Scenario { audience: Audience::Synthetic(audience), ..plain.clone() };

    let (at, lasts) = (effort.duration / 2, effort.duration / 7);
    let habits = Habits { restless: Share(1.0), leave_early: Share(0.3), ..Habits::default() };
    let unequal = (0..10).map(|place| FILM.node(70 + 20 * place, 25 + 6 * place)).collect();
    let failure = Some(Failure { node: 0, at, lasts });
    vec![
        ("Unchanged", plain.clone()),
        ("Skew 0.5", watched_by(Synthetic { skew: 0.5, ..usual })),
        ("Skew 1.4", watched_by(Synthetic { skew: 1.4, ..usual })),
        ("Nodes of 70 to 250 streams and 25 to 79 slots", Scenario { nodes: unequal, ..plain.clone() }),
        ("Lengths and rates that vary fourfold", watched_by(Synthetic { spread: 4.0, ..usual })),
        (
            "Half of each site's requests follow its own taste",
            watched_by(Synthetic { taste: Share(0.5), ..usual }),
        ),
        ("Sites' audiences follow Zipf's law", watched_by(Synthetic { site_skew: 1.0, ..usual })),
        (
            "A hit takes 30% of requests for a seventh of the run",
            watched_by(Synthetic { hit: Some(Hit { share: Share(0.3), at, lasts }), ..usual }),
        ),
        ("All pause and seek, and 30% leave early", Scenario { habits, ..plain.clone() }),
        ("A node is down for a seventh of the run", Scenario { failure, ..plain.clone() }),
        (
            "The same, with two copies and 92 slots",
            Scenario { failure, copies: 2, nodes: vec![FILM.node(160, 92); 10], ..plain.clone() },
        ),
        ("An unlimited link", Scenario { link: Rate::UNLIMITED, ..plain.clone() }),
    ]
}
