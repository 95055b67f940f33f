//! Sections 5.1, 5.3 and 5.4: acceptance against the link, on unequal nodes, and against the period.

use rayon::prelude::*;

use super::link::streams_needed;
use super::{Change, DAILY, Design, FILM, HOUR, POLICIES, STREAMS, TABLE_4, WIDE};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};
use crate::workload::Shift;
use crate::{PlanError, Sample, Scenario, Strategy, Trials, erlang_acceptance};

const LINKS: [u64; 7] = [160, 320, 640, 960, 1120, 1280, 1600];
/// Table 3: each group's figure and nodes, and its least, middle and greatest storage.
const GROUPS: [(u8, usize, [u64; 3]); 4] =
    [(2, 20, [22, 26, 30]), (3, 10, [44, 52, 60]), (4, 5, [88, 96, 104]), (5, 2, [205, 215, 225])];

pub(in crate::papers) fn against_wide_striping(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("5.1 Wide striping against replication (Figures 2 to 6)");
    let wide = over_links("wide".into(), &WIDE.scenario(Strategy::Wide, DAILY, effort), effort)?;
    let in_prose = streams_needed(Design { nodes: 20, slots: 24 }, Strategy::THRESHOLD, DAILY, effort)?;
    section.text(format!(
        "The paper finds that replication accepts more than wide striping once the link is smaller than the \
         nodes' bandwidth, and that more storage needs less link. Its example is 20×80×24, with a link of \
         1280; we find {}. With an ample link wide striping accepts {}, and Erlang's formula gives {:.4}.",
        if in_prose.median().is_finite() { in_prose.text(0) } else { "no link enough".into() },
        wide.samples[LINKS.len() - 1].text(4),
        erlang_acceptance(STREAMS, STREAMS as f64),
    ));

    for (figure, nodes, slots) in GROUPS {
        let curve = |strategy: Strategy, slots| {
            let scenario = Design { nodes, slots }.scenario(strategy, DAILY, effort);
            over_links(format!("{strategy}, {slots} slots"), &scenario, effort)
        };
        let series = vec![
            curve(Strategy::DEMAND, slots[1])?,
            curve(Strategy::THRESHOLD, slots[1])?,
            curve(Strategy::THRESHOLD, slots[2])?,
            wide.clone(),
            curve(Strategy::THRESHOLD, slots[0])?,
        ];
        let caption = format!("Figure {figure}: {nodes} nodes of {} streams.", STREAMS / nodes as u64);
        section.chart(link_chart(format!("acceptance-{nodes}-nodes"), caption, series));
    }

    let (design, abrupt) = (TABLE_4[0].0, Change { shift: Shift::Abrupt, ..DAILY });
    let curve = |strategy: Strategy| {
        over_links(strategy.to_string(), &design.scenario(strategy, abrupt, effort), effort)
    };
    let series = POLICIES.into_iter().map(curve).chain([Ok(wide)]).collect::<Result<_, _>>()?;
    section.chart(link_chart(
        "acceptance-abrupt".into(),
        format!("Figure 6(b): {design}; {abrupt}."),
        series,
    ));
    Ok(section)
}

pub(in crate::papers) fn unequal_nodes(effort: Effort<'_>) -> Result<Section, PlanError> {
    /// Each cluster's name, and the streams and slots by which one node differs from the next.
    const CLUSTERS: [(&str, u64, u64); 3] = [("equal", 0, 0), ("5% apart", 16, 5), ("10% apart", 32, 10)];

    let mut section = Section::new("5.3 Unequal nodes (Figure 8)");
    section.text(
        "The paper finds that unequal nodes do about as well as equal ones. The equal cluster is 5×320×104. \
         The others have 288 to 352 streams with 94 to 114 slots, and 256 to 384 streams with 84 to 124 \
         slots. Every site has the same audience.",
    );

    let columns = ["Link".to_owned()].into_iter().chain(LINKS.map(|link| link.to_string()));
    let mut table = Table::new("Acceptance on five nodes, by the link in streams.", columns);
    for strategy in [Strategy::THRESHOLD, Strategy::DEMAND] {
        let mut series = Vec::new();
        for (name, streams, slots) in CLUSTERS {
            let node =
                |place| FILM.node(320 - 2 * streams + place * streams, 104 - 2 * slots + place * slots);
            let equal = Design { nodes: 5, slots: 104 }.scenario(strategy, DAILY, effort);
            let scenario = Scenario { nodes: (0..5).map(node).collect(), ..equal };

            let curve = over_links(format!("{strategy}, {name}"), &scenario, effort)?;
            table.row(&curve.name, curve.samples.iter().map(|sample| format!("{:.3}", sample.median())));
            series.push(curve);
        }
        section.chart(link_chart(
            format!("unequal-{strategy}"),
            format!("Five nodes under {strategy}."),
            series,
        ));
    }
    section.table(table);
    Ok(section)
}

pub(in crate::papers) fn rotation(effort: Effort<'_>) -> Result<Section, PlanError> {
    const PERIODS_H: [f64; 5] = [0.5, 1.0, 3.0, 8.0, 24.0];

    let mut section = Section::new("5.4 How fast popularity changes (Figures 9 and 6(a))");
    let (design, link) = TABLE_4[0];
    section.text(format!(
        "The paper finds its policy nearly insensitive to the period of change, and close to wide striping. \
         Here is {design} with its published link of {link}, beside wide striping with its own of {STREAMS}."
    ));

    let periods: Vec<_> = PERIODS_H.iter().map(|hours| format!("{hours} h")).collect();
    for shift in [Shift::Gradual, Shift::Abrupt] {
        let caption = format!("Acceptance by the period of {} change.", shift.name());
        let mut table = Table::new(&caption, ["Policy".to_owned()].into_iter().chain(periods.clone()));
        let mut series = Vec::new();
        for strategy in POLICIES.into_iter().chain([Strategy::Wide]) {
            (effort.progress)(&format!("{strategy} under {} change", shift.name()));
            let link = FILM.streams(if strategy == Strategy::Wide { STREAMS } else { link });
            let scenarios = PERIODS_H.map(|hours| {
                let change = Change { shift, period: HOUR.mul_f64(hours) };
                Scenario { link, ..design.scenario(strategy, change, effort) }
            });

            let samples = acceptances(&scenarios, effort)?;
            table.row(strategy.name(), samples.iter().map(|sample| sample.text(3)));
            series.push(Series::new(strategy.name(), samples));
        }

        let (name, across) = (format!("rotation-{}", shift.name()), Across::Steps(periods.clone()));
        section.chart(Chart { name, caption, x_label: "period", y_label: "acceptance", across, series });
        section.table(table);
    }
    Ok(section)
}

fn over_links(name: String, scenario: &Scenario, effort: Effort<'_>) -> Result<Series, PlanError> {
    (effort.progress)(&format!("acceptance on {} nodes: {name}", scenario.nodes.len()));
    let scenarios = LINKS.map(|link| Scenario { link: FILM.streams(link), ..scenario.clone() });
    Ok(Series::new(name, acceptances(&scenarios, effort)?))
}

fn acceptances(scenarios: &[Scenario], effort: Effort<'_>) -> Result<Vec<Sample>, PlanError> {
    scenarios.par_iter().map(|scenario| Ok(Trials::run(scenario, effort.seeds)?.acceptance())).collect()
}

fn link_chart(name: String, caption: String, series: Vec<Series>) -> Chart {
    let across = Across::Numbers(LINKS.map(|link| link as f64).to_vec());
    Chart { name, caption, x_label: "link, in streams", y_label: "acceptance", across, series }
}
