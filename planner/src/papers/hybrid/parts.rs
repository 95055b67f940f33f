//! Beyond the paper: what homes' parts and leads save of the link, and what an outage costs.

use std::time::Duration;

use matinee_model::Size;
use rayon::prelude::*;

use super::{FILM, TITLES};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};
use crate::workload::{Audience, Synthetic};
use crate::{Outage, Outcome, PlanError, Scenario, Strategy, Trials};

const NODES: usize = 5;
const VIEWERS: f64 = 200.0;
const LINK: u64 = 64;
const AHEAD_MIN: [u64; 4] = [0, 2, 10, 30];
const OUTAGES_S: [u64; 5] = [15, 45, 120, 300, 900];

pub(in crate::papers) fn parts_and_leads(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("Parts, leads and outages");
    section.text(format!(
        "Here {NODES} nodes of 100 slots and ample bandwidth have {VIEWERS} viewers and a link of {LINK} streams. \
         Parts take the room that replicas leave. A lead is how long a viewer could play on with no link, and \
         is averaged over those whose home has no whole replica."
    ));
    let scenario = Scenario {
        link: FILM.streams(LINK),
        audience: Audience::Synthetic(Synthetic::new(TITLES, NODES, VIEWERS)),
        duration: effort.duration,
        warm_up: Scenario::usual_warm_up(effort.duration),
        ..Scenario::new(FILM, NODES, 5000, 100)
    };
    by_ahead(&mut section, &scenario, effort)?;
    by_outage(&mut section, &scenario, effort)?;
    Ok(section)
}

fn by_ahead(section: &mut Section, scenario: &Scenario, effort: Effort<'_>) -> Result<(), PlanError> {
    let columns = ["Policy and ahead", "Acceptance", "Began on parts", "Parts held", "Lead"];
    let mut table = Table::new("Parts and leads, by the most that is fetched ahead.", columns);
    let (mut acceptances, mut leads, mut parts) = (Vec::new(), Vec::new(), Vec::new());
    for strategy in [Strategy::DEMAND, Strategy::LRU] {
        (effort.progress)(&format!("parts and leads under {strategy}"));
        let run = |&minutes: &u64| {
            let ahead = Duration::from_secs(60 * minutes);
            Trials::run(&Scenario { strategy, ahead, ..scenario.clone() }, effort.seeds)
        };
        let all: Vec<_> = AHEAD_MIN.par_iter().map(run).collect::<Result<_, _>>()?;

        for (minutes, trials) in AHEAD_MIN.iter().zip(&all) {
            let cells = [
                trials.acceptance().text(3),
                trials.sample(|run| run.from_parts as f64 / run.admitted.max(1) as f64).text(3),
                Size(trials.count(|run| run.part_bytes as u64)).to_string(),
                format!("{:.0} s", trials.sample(|run| run.lead_s).median()),
            ];
            table.row(format!("{strategy}, {minutes} min"), cells);
        }
        let series = |figure: fn(&Outcome) -> f64| {
            Series::new(strategy.name(), all.iter().map(|trials| trials.sample(figure)))
        };
        acceptances.push(series(Outcome::acceptance));
        leads.push(series(|run| run.lead_s / 60.0));
        parts.push(series(|run| run.part_bytes / FILM.size().0 as f64 / NODES as f64));
    }

    for (name, caption, y_label, series) in [
        ("ahead", "Acceptance, by the most that is fetched ahead.", "acceptance", acceptances),
        ("leads", "The mean lead. Parts that were there already count too.", "lead, in minutes", leads),
        ("parts", "The parts that a node holds, on average.", "parts, in titles", parts),
    ] {
        let across = Across::Steps(AHEAD_MIN.map(|minutes| format!("{minutes} min")).into());
        let (name, caption) = (name.into(), caption.into());
        section.chart(Chart { name, caption, x_label: "ahead", y_label, across, series });
    }
    section.table(table);
    Ok(())
}

fn by_outage(section: &mut Section, scenario: &Scenario, effort: Effort<'_>) -> Result<(), PlanError> {
    let caption = "The share of all viewers who play through an outage of the link, under demand.";
    let lengths: Vec<_> = OUTAGES_S.map(|seconds| format!("{seconds} s")).into();
    let mut table = Table::new(caption, ["Link and ahead".to_owned()].into_iter().chain(lengths.clone()));
    let mut series = Vec::new();
    for (link, minutes) in [(LINK, 0), (LINK, 10), (2 * LINK, 10)] {
        let name = format!("{link} streams, {minutes} min ahead");
        (effort.progress)(&format!("outages with {name}"));
        let run = |&seconds: &u64| {
            // Nothing after the outage matters here, so the run ends with it.
            let outage =
                Outage { node: None, at: scenario.duration / 2, lasts: Duration::from_secs(seconds) };
            let scenario = Scenario {
                link: FILM.streams(link),
                ahead: Duration::from_secs(60 * minutes),
                outage: Some(outage),
                duration: outage.at + outage.lasts,
                ..scenario.clone()
            };
            let trials = Trials::run(&scenario, effort.seeds)?;
            Ok(trials.sample(|run| run.outage.unwrap_or_default().played_through_share()))
        };
        let shares: Vec<_> = OUTAGES_S.par_iter().map(run).collect::<Result<_, PlanError>>()?;
        table.row(&name, shares.iter().map(|share| share.text(2)));
        series.push(Series::new(name, shares));
    }

    section.chart(Chart {
        name: "outages".into(),
        caption: caption.into(),
        x_label: "length of the outage",
        y_label: "share who play through",
        across: Across::Steps(lengths),
        series,
    });
    section.table(table);
    Ok(())
}
