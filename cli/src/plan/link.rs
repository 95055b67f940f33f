//! `plan link`: the smallest link that meets a target.

use matinee_planner::Scenario;
use serde_json::json;

use super::options::{ClusterOptions, SearchOptions};
use super::output::{Answer, link_text, streams_value};
use crate::output::spinner;

#[derive(clap::Args)]
pub struct Link {
    #[command(flatten)]
    search: SearchOptions,
    #[command(flatten)]
    cluster: ClusterOptions,
}

impl Link {
    pub fn run(self) -> anyhow::Result<Answer> {
        let scenario = Scenario { strategy: self.search.policy, ..self.cluster.scenario()? };
        let film = scenario.film;
        let needed = {
            let _spinner = spinner("searching");
            self.search.search(film).run(&scenario, self.cluster.workload.seeds())?
        };

        let value = json!({
            "link": needed.link().map(|link| streams_value(link, film)),
            "link_bps": needed.link().map(|link| link.0),
            "link_interval": needed.links.scaled(1.0 / film.rate.0 as f64).interval(),
            "step": streams_value(needed.step, film),
            "policy": scenario.strategy.name(),
            "acceptance": needed.acceptance,
            "target": needed.target,
            "bound": needed.bound,
        });
        let (link, condition) = match needed.link() {
            Some(link) => {
                (format!("{}, in steps of {}", link_text(link, film), film.streams_in(needed.step)), "")
            }
            None => (
                "none is enough; add storage or bandwidth, or lower the target".into(),
                " with an unlimited link",
            ),
        };
        let text = format!(
            "policy      {}\nlink        {link}\nacceptance  {:.4}{condition}\ntarget      {:.4}\nbound       {:.4}",
            scenario.strategy, needed.acceptance, needed.target, needed.bound
        );
        Ok(Answer { value, text })
    }
}
