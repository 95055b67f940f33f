//! `plan simulate` and `plan compare`: one cluster, under one policy or under all.

use matinee_model::{Rate, Share, Size};
use matinee_planner::report::Table;
use matinee_planner::workload::Habits;
use matinee_planner::{Outage, OutageCost, Outcome, Scenario, Strategy, Trials};
use serde_json::{Value, json};

use super::options::{ClusterOptions, LinkValue};
use super::output::{Answer, link_text};
use crate::output::spinner;

#[derive(clap::Args)]
pub struct Compare {
    /// The link, in streams or as a rate
    #[arg(long)]
    link: LinkValue,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(clap::Args)]
pub struct Simulate {
    /// demand, threshold, lru, static, or wide for striping over all nodes
    #[arg(long, default_value_t)]
    policy: Strategy,
    #[command(flatten)]
    options: Compare,
}

impl Simulate {
    pub fn run(self) -> anyhow::Result<Answer> {
        let scenario = Scenario { strategy: self.policy, ..self.options.scenario()? };
        let trials = self.options.trials(&scenario)?;
        let Scenario { habits, early_acceptance, seed, .. } = scenario;
        let overtaking =
            (habits.restless.0 > 0.0).then(|| Habits::overtaking(habits.wind_speed, early_acceptance, seed));

        let mut value = figures(&scenario, &trials);
        let mut text = describe(&scenario, &trials);
        if let Some(outage) = scenario.outage {
            text += &describe_outage(outage, &trials);
        }
        if let Some(share) = overtaking {
            value["worst_overtaking"] = share.into();
            text += &format!(
                "overtook     {} viewers; {share:.4} of the restless would, starting as a copy reaches {early_acceptance}",
                trials.count(|run| run.overtook)
            );
        }
        Ok(Answer { value, text })
    }
}

impl Compare {
    pub fn run(self) -> anyhow::Result<Answer> {
        let scenario = self.scenario()?;
        let columns =
            ["policy", "acceptance", "local share", "link used", "written", "moves", "parts", "lead"];
        let of_outage = scenario.outage.map(|_| ["play through", "stalled", "refused in outage"]);
        let mut table = Table::new("", columns.into_iter().chain(of_outage.into_iter().flatten()));
        let mut values = Vec::new();
        for strategy in Strategy::all() {
            let scenario = Scenario { strategy, ..scenario.clone() };
            let trials = self.trials(&scenario)?;
            let cells = [
                trials.acceptance().text(4),
                format!("{:.4}", trials.sample(Outcome::local_share).median()),
                link_used(&trials).to_string(),
                Size(trials.count(|run| run.written_bytes)).to_string(),
                trials.count(|run| run.moves).to_string(),
                parts(&trials).to_string(),
                format!("{:.0} s", lead_s(&trials)),
            ];
            let of_outage = scenario.outage.map(|_| {
                let cost = median_cost(&trials);
                [
                    played_through(&trials).to_string(),
                    format!("{:.0} s", cost.stalled_s),
                    cost.refused.to_string(),
                ]
            });
            table.row(strategy.name(), cells.into_iter().chain(of_outage.into_iter().flatten()));
            values.push(figures(&scenario, &trials));
        }
        Ok(Answer { value: values.into(), text: table.to_string() })
    }

    fn scenario(&self) -> anyhow::Result<Scenario> {
        let scenario = self.cluster.scenario()?;
        Ok(Scenario { link: self.link.rate(scenario.film), ..scenario })
    }

    fn trials(&self, scenario: &Scenario) -> anyhow::Result<Trials> {
        let _spinner = spinner("simulating");
        Ok(Trials::run(scenario, self.cluster.workload.seeds())?)
    }
}

fn left_out(scenario: &Scenario, trials: &Trials) -> String {
    if scenario.warm_up.is_zero() {
        return "there is none".into();
    }
    let (requests, span) =
        (trials.count(|run| run.warm_up_requests), crate::output::roughly(scenario.warm_up));
    format!("{requests} in the first {span} are not counted, and --warm-up 0s would count them")
}

fn link_used(trials: &Trials) -> Rate {
    Rate(trials.sample(|run| run.link_used_bps).median() as u64)
}

fn link_reserved(trials: &Trials) -> Rate {
    Rate(trials.sample(|run| run.link_reserved_bps).median() as u64)
}

fn parts(trials: &Trials) -> Size {
    Size(trials.sample(|run| run.part_bytes).median() as u64)
}

fn lead_s(trials: &Trials) -> f64 {
    trials.sample(|run| run.lead_s).median()
}

fn played_through(trials: &Trials) -> Share {
    Share(trials.sample(|run| run.outage.unwrap_or_default().played_through_share()).median())
}

fn median_cost(trials: &Trials) -> OutageCost {
    let count = |count: fn(OutageCost) -> u64| trials.count(|run| run.outage.map_or(0, count));
    OutageCost {
        viewers: count(|cost| cost.viewers),
        played_through: count(|cost| cost.played_through),
        stalled_s: trials.sample(|run| run.outage.unwrap_or_default().stalled_s).median(),
        cut_off: count(|cost| cost.cut_off),
        requests: count(|cost| cost.requests),
        refused: count(|cost| cost.refused),
    }
}

fn outage_figures(outage: Outage, trials: &Trials) -> Value {
    let cost = median_cost(trials);
    json!({
        "lasts_s": outage.lasts.as_secs_f64(),
        "node": outage.node.map(|node| node + 1),
        "viewers": cost.viewers,
        "played_through_share": played_through(trials).0,
        "stalled_s": cost.stalled_s,
        "cut_off": cost.cut_off,
        "requests": cost.requests,
        "refused": cost.refused,
    })
}

fn describe_outage(outage: Outage, trials: &Trials) -> String {
    let OutageCost { viewers, stalled_s, cut_off, requests, refused, .. } = median_cost(trials);
    let what = outage.node.map_or("the link".into(), |node| format!("the line of node {}", node + 1));
    format!(
        "outage       {:.0} s without {what}\n  \
         viewers    {} of {viewers} play through; the others wait {stalled_s:.0} s in all, and {cut_off} give up\n  \
         refused    {refused} of {requests} requests\n",
        outage.lasts.as_secs_f64(),
        played_through(trials),
    )
}

fn figures(scenario: &Scenario, trials: &Trials) -> Value {
    json!({
        "policy": scenario.strategy.name(),
        "acceptance": trials.acceptance().median(),
        "acceptance_interval": trials.acceptance().interval(),
        "local_share": trials.sample(Outcome::local_share).median(),
        "bound": trials.bound.median(),
        "requests": trials.count(|run| run.requests),
        "warm_up_s": scenario.warm_up.as_secs_f64(),
        "warm_up_requests": trials.count(|run| run.warm_up_requests),
        "refused": {
            "link": trials.count(|run| run.refused.link),
            "bandwidth": trials.count(|run| run.refused.bandwidth),
            "line": trials.count(|run| run.refused.line),
            "no_holder": trials.count(|run| run.refused.no_holder),
        },
        "link_used_bps": link_used(trials).0,
        "copies_made": trials.count(|run| run.copies),
        "written_bytes": trials.count(|run| run.written_bytes),
        "moves": trials.count(|run| run.moves),
        "cut_off": trials.count(|run| run.cut_off),
        "overtook": trials.count(|run| run.overtook),
        "link_reserved_bps": link_reserved(trials).0,
        "part_bytes": parts(trials).0,
        "from_parts": trials.count(|run| run.from_parts),
        "lead_s": lead_s(trials),
        "stalled": trials.count(|run| run.stalled),
        "stalled_s": trials.sample(|run| run.stalled_s).median(),
        "outage": scenario.outage.map(|outage| outage_figures(outage, trials)),
    })
}

fn describe(scenario: &Scenario, trials: &Trials) -> String {
    let refusals = [
        (trials.count(|run| run.refused.link), "for the link"),
        (trials.count(|run| run.refused.bandwidth), "for a node's bandwidth"),
        (trials.count(|run| run.refused.line), "for an uplink or downlink"),
        (trials.count(|run| run.refused.no_holder), "with no holder up"),
    ];
    let causes: Vec<_> = refusals
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, cause)| format!("{count} {cause}"))
        .collect();

    let lines = [
        ("policy", scenario.strategy.to_string()),
        ("acceptance", trials.acceptance().text(4)),
        ("bound", format!("{:.4}", trials.bound.median())),
        ("local share", format!("{:.4}", trials.sample(Outcome::local_share).median())),
        (
            "requests",
            format!("{} after the warm-up; {}", trials.count(|run| run.requests), left_out(scenario, trials)),
        ),
        ("refused", if causes.is_empty() { "none".into() } else { causes.join(", ") }),
        ("cut off", format!("{} viewers", trials.count(|run| run.cut_off))),
        (
            "stalled",
            format!(
                "{} viewers, for {:.0} s in all",
                trials.count(|run| run.stalled),
                trials.sample(|run| run.stalled_s).median()
            ),
        ),
        ("link used", format!("{} on average", link_text(link_used(trials), scenario.film))),
        ("reserved", format!("{} on average", link_text(link_reserved(trials), scenario.film))),
        (
            "parts",
            format!(
                "{} on average; {} viewers began on them with no link",
                parts(trials),
                trials.count(|run| run.from_parts)
            ),
        ),
        ("lead", format!("{:.0} s on average", lead_s(trials))),
        (
            "written",
            format!(
                "{} in {} copies",
                Size(trials.count(|run| run.written_bytes)),
                trials.count(|run| run.copies)
            ),
        ),
        ("moves", trials.count(|run| run.moves).to_string()),
    ];
    lines.map(|(name, figure)| format!("{name:<12} {figure}\n")).concat()
}
