//! Chen, Huang, Chen and Lee's imbalance, refusals and capacity.

use super::{Runs, columns, percent, scaled};
use crate::disks::groups::{GroupedServer, Placement, Skew, Traffic};
use crate::papers::Effort;
use crate::report::{Across, Chart, Section, Series, Table};
use crate::{PlanError, erlang_acceptance};

const TITLE_BLOCKS: u64 = 3200;
const SKEWS: [Skew; 4] = [Skew(60), Skew(70), Skew(80), Skew(90)];
const PLACEMENTS: [(&str, Placement); 5] = [
    ("segments of 400", Placement::Segments(400)),
    ("segments of 800", Placement::Segments(800)),
    ("round-robin", Placement::RoundRobin),
    ("back and forth", Placement::BackAndForth),
    ("shifted", Placement::Shifted),
];

type Servers = [(&'static str, GroupedServer)];

pub(in crate::papers) fn segment(effort: Effort<'_>) -> Result<Section, PlanError> {
    let mut section = Section::new("Segments: Chen, Huang, Chen and Lee's Figures 6, 11 and 12");
    let exponents = SKEWS.map(|skew| format!("{:.2}", skew.exponent())).join(", ");
    section.text(format!(
        "The paper is \"CSSP: An Effective Static Content Placement Policy for Load-balancing in Video \
         Server\", by Chen, Huang, Chen and Lee. Eight groups of disks carry 20 streams each. The paper gives \
         neither the number of titles nor the skews' exponents. Here 200 titles of 3,200 blocks fill the \
         disks, and a skew of 80-20 has the exponent 1 − ln 0.8 / ln 0.2, which makes the four {exponents}. \
         Segments are dealt by Matinee's code. The other three placements keep each title whole."
    ));

    let mut servers = Vec::new();
    for (name, placement) in PLACEMENTS {
        servers.push((name, GroupedServer::new(placement, TITLE_BLOCKS)?));
    }
    imbalance(&mut section, &servers);
    refusals(&mut section, &servers, effort)?;
    capacity(&mut section, &servers, effort)?;
    Ok(section)
}

fn skew_names() -> Vec<String> {
    SKEWS.map(|Skew(share)| format!("{share}-{}", 100 - share)).into()
}

fn traffic(
    server: &GroupedServer,
    skew: Skew,
    load: f64,
    effort: Effort<'_>,
) -> Result<Runs<Traffic>, PlanError> {
    Runs::of(effort, |seed| Ok(server.traffic(skew, load, scaled(20_000, effort), seed)))
}

fn imbalance(section: &mut Section, servers: &Servers) {
    let caption =
        "Figure 6: imbalance, the standard deviation of the groups' expected loads over their mean.";
    let mut table = Table::new(caption, columns("Skew", skew_names()));
    table.row("published: segments", ["1.64%", "–", "–", "10.38%"].map(String::from));
    table.row("published: whole titles", ["8.94%", "–", "–", "30.78%"].map(String::from));
    let mut series = Vec::new();
    for (name, server) in servers {
        let shares = SKEWS.map(|skew| server.imbalance(skew));
        table.row(*name, shares.map(|share| percent(share, 2)));
        series.push(Series::exact(*name, shares.map(|share| share * 100.0)));
    }

    section.chart(Chart {
        name: "segment-imbalance".into(),
        caption: caption.into(),
        x_label: "skew",
        y_label: "imbalance, %",
        across: Across::Groups(skew_names()),
        series,
    });
    section.table(table);
    section.text(
        "Segments of 800 give both published figures to the last digit, which bears out this reading of the \
         skews. Segments of 400 put every title on all eight groups, and so balance exactly. The paper does not \
         say which whole-title placement its two figures are for, and none of ours gives both: they are more \
         even at 60-40, and less even at 90-10.",
    );
}

fn refusals(section: &mut Section, servers: &Servers, effort: Effort<'_>) -> Result<(), PlanError> {
    let caption = "Figure 11: the share of requests that are refused at a load of 0.9.";
    let mut table = Table::new(caption, columns("Skew", skew_names()));
    for (name, server) in servers {
        (effort.progress)(&format!("refusals: {name}"));
        let mut cells = Vec::new();
        for skew in SKEWS {
            cells.push(percent(traffic(server, skew, 0.9, effort)?.sample(|run| run.refused).median(), 1));
        }
        table.row(*name, cells);
    }

    section.table(table);
    section.text(format!(
        "The paper finds that segments refuse fewer than any whole-title placement, as they do here. \
         A viewer is admitted here if every segment will have room when its time comes; the paper gives no \
         rule. Balance does not pool the groups: titles of one length begin on the same one or two, whose 20 \
         streams are the gate. Erlang's formula for 20 streams at this load refuses {}.",
        percent(1.0 - erlang_acceptance(20, 18.0), 1)
    ));
    Ok(())
}

fn capacity(section: &mut Section, servers: &Servers, effort: Effort<'_>) -> Result<(), PlanError> {
    const LOADS: [f64; 5] = [0.8, 1.0, 1.2, 1.5, 2.0];

    let caption = "Figure 12: the share of capacity in use at a skew of 80-20, by load.";
    let mut table = Table::new(caption, columns("Load", LOADS).into_iter().chain(["Published".into()]));
    for ((name, server), published) in servers.iter().zip(["95.08%", "91.28%", "–", "–", "–"]) {
        (effort.progress)(&format!("capacity: {name}"));
        let mut cells = Vec::new();
        for load in LOADS {
            cells.push(percent(traffic(server, Skew(80), load, effort)?.sample(|run| run.used).median(), 1));
        }
        table.row(*name, cells.into_iter().chain([published.into()]));
    }

    section.table(table);
    section.text(
        "The paper does not give the load behind its two figures. Ours reach each only under overload, and no \
         one load gives both: the two sizes of segment stay within a point of each other, where the paper has \
         them four apart.",
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_have_the_published_imbalance_and_beat_whole_titles() {
        let server = |index: usize| GroupedServer::new(PLACEMENTS[index].1, TITLE_BLOCKS).unwrap();
        let segments = server(1);
        assert_eq!([60, 90].map(|skew| percent(segments.imbalance(Skew(skew)), 2)), ["1.64%", "10.38%"]);

        let refused = |server: &GroupedServer| server.traffic(Skew(90), 0.9, 1000, 1).refused;
        for whole in [2, 3, 4].map(server) {
            assert!(whole.imbalance(Skew(90)) > 0.3);
            assert!(refused(&whole) > refused(&segments));
        }
    }
}
