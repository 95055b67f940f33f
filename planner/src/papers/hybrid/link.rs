//! Table 4 and Figure 7: the link that each design needs, and what it spends to get there.

use rayon::prelude::*;

use super::{Change, DAILY, Design, FILM, HOUR, POLICIES, STREAMS, TABLE_4, TITLES, WIDE};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};
use crate::workload::Shift;
use crate::{PlanError, Sample, Search, Strategy};

pub(in crate::papers) fn link_needed(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("The link needed (Table 4)");
    let wide = streams_needed(WIDE, Strategy::Wide, DAILY, effort)?;
    section.text(format!(
        "This is the smallest link, in streams, with which a cluster accepts 95% of what one pooled server \
         would. The paper searches in steps of 160 and we in steps of 16. Wide striping needs {}, however \
         popularity changes; the paper has 1600. The paper does not give the period behind its table.",
        cell(&wide)
    ));

    let fast = |shift| Change { shift, period: HOUR * 3 };
    let changes =
        [("daily", DAILY), ("gradual-3h", fast(Shift::Gradual)), ("abrupt-3h", fast(Shift::Abrupt))];
    for (name, change) in changes {
        let caption = format!("Link needed for 95% of the bound; {change}; one copy required.");
        let mut table =
            Table::new(format!("{caption} A dash means that no link is enough."), columns("Policy"));
        let mut series = Vec::new();
        for strategy in POLICIES {
            let needed = row(strategy, change, effort)?;
            table.row(strategy.name(), needed.iter().map(cell));
            series.push(Series::new(strategy.name(), needed));
        }
        series.push(Series::new("wide striping", vec![wide.clone(); TABLE_4.len()]));
        if change.period == DAILY.period {
            table.row("threshold, as published", TABLE_4.map(|(_, link)| link.to_string()));
            series.push(Series::exact("threshold, as published", TABLE_4.map(|(_, link)| link as f64)));
        }

        section.chart(Chart {
            name: format!("link-needed-{name}"),
            caption: format!("{caption} A missing bar means that no link is enough."),
            x_label: "nodes × streams per node × titles per node",
            y_label: "link needed, in streams",
            across: Across::Groups(names()),
            series,
        });
        section.table(table);
    }
    Ok(section)
}

pub(in crate::papers) fn resources(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("5.2 What each design spends (Figure 7)");
    section.text(
        "The paper finds that storage and larger nodes can be traded for link. Each resource is shown here as \
         a multiple of what wide striping takes on 20×80×20 with its published link of 1600.",
    );

    let link = |strategy: Strategy| {
        let needed = row(strategy, DAILY, effort)?;
        let shares = needed.iter().map(|links| links.scaled(1.0 / STREAMS as f64));
        Ok::<_, PlanError>(Series::new(format!("link, {strategy}"), shares))
    };
    let storage = TABLE_4.map(|(design, _)| design.nodes as f64 * design.slots as f64 / TITLES as f64);
    let series = vec![
        link(Strategy::DEMAND)?,
        link(Strategy::THRESHOLD)?,
        Series::exact("link, as published", TABLE_4.map(|(_, link)| link as f64 / STREAMS as f64)),
        Series::exact("storage in all", storage),
    ];

    let mut table = Table::new("Resources as multiples of wide striping's.", columns("Resource"));
    let of_wide =
        |figure: fn(Design) -> u64| TABLE_4.map(|(design, _)| figure(design) as f64 / figure(WIDE) as f64);
    let per_node = [
        Series::exact("storage per node", of_wide(|design| design.slots)),
        Series::exact("bandwidth per node", of_wide(Design::streams)),
        Series::exact("nodes", of_wide(|design| design.nodes as u64)),
    ];
    for series in series.iter().chain(&per_node) {
        table.row(&series.name, series.samples.iter().map(|sample| sample.text(2)));
    }

    section.chart(Chart {
        name: "resources".into(),
        caption: "Link and storage as multiples of wide striping's.".into(),
        x_label: "nodes × streams per node × titles per node",
        y_label: "multiple of wide striping",
        across: Across::Groups(names()),
        series,
    });
    section.table(table);
    Ok(section)
}

pub(super) fn streams_needed(
    design: Design,
    strategy: Strategy,
    change: Change,
    effort: Effort<'_>,
) -> Result<Sample, PlanError> {
    (effort.progress)(&format!("the link for {strategy} on {design}; {change}"));
    let needed = Search::default().run(&design.scenario(strategy, change, effort), effort.seeds)?;
    Ok(needed.links.scaled(1.0 / FILM.rate.0 as f64))
}

fn row(strategy: Strategy, change: Change, effort: Effort<'_>) -> Result<Vec<Sample>, PlanError> {
    TABLE_4.par_iter().map(|&(design, _)| streams_needed(design, strategy, change, effort)).collect()
}

pub(super) fn names() -> Vec<String> {
    TABLE_4.iter().map(|(design, _)| design.to_string()).collect()
}

pub(super) fn columns(first: &str) -> Vec<String> {
    [first.to_owned()].into_iter().chain(names()).collect()
}

fn cell(streams: &Sample) -> String {
    streams.text(0)
}
