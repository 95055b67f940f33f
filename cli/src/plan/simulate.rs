//! `plan simulate` and `plan compare`: one cluster, under one policy or under all.

use matinee_model::{Rate, Size};
use matinee_planner::report::Table;
use matinee_planner::workload::Habits;
use matinee_planner::{Outcome, Scenario, Strategy, Trials};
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

        let mut value = figures(scenario.strategy, &trials);
        let mut text = describe(&scenario, &trials);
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
        let mut table =
            Table::new("", ["policy", "acceptance", "local share", "link used", "written", "moves"]);
        let mut values = Vec::new();
        for strategy in Strategy::all() {
            let trials = self.trials(&Scenario { strategy, ..scenario.clone() })?;
            let cells = [
                trials.acceptance().text(4),
                format!("{:.4}", trials.sample(Outcome::local_share).median()),
                link_used(&trials).to_string(),
                Size(trials.count(|run| run.written_bytes)).to_string(),
                trials.count(|run| run.moves).to_string(),
            ];
            table.row(strategy.name(), cells);
            values.push(figures(strategy, &trials));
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

fn link_used(trials: &Trials) -> Rate {
    Rate(trials.sample(|run| run.link_used_bps).median() as u64)
}

fn figures(strategy: Strategy, trials: &Trials) -> Value {
    json!({
        "policy": strategy.name(),
        "acceptance": trials.acceptance().median(),
        "acceptance_interval": trials.acceptance().interval(),
        "local_share": trials.sample(Outcome::local_share).median(),
        "bound": trials.bound.median(),
        "requests": trials.count(|run| run.requests),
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
        ("requests", format!("{} after the warm-up", trials.count(|run| run.requests))),
        ("refused", if causes.is_empty() { "none".into() } else { causes.join(", ") }),
        ("cut off", format!("{} viewers", trials.count(|run| run.cut_off))),
        ("link used", format!("{} on average", link_text(link_used(trials), scenario.film))),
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
