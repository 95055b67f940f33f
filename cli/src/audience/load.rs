//! `matinee load`.

use std::io::Cursor;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use matinee_client::{Client, NodeState, Status, Upload};
use matinee_media::names::Kind;
use matinee_model::cluster::Capacity;
use matinee_model::{Rate, Share, Size, TitleName, parse_duration};
use matinee_planner::log::RequestLog;
use matinee_planner::workload::{Audience, Film, Habits, Shift, Synthetic};
use matinee_planner::{Outcome, Scenario, Strategy};
use tokio::io::AsyncReadExt;

use super::crowd::{Crowd, Tally};
use crate::exit::wrong_usage;
use crate::titles::title_rate;
use crate::{Options, output, serve, signals};

/// Where `--stock` puts its titles, so that it never replaces a real one.
const STOCK_FOLDER: &str = "load/";

#[derive(clap::Args)]
#[command(
    after_help = "Each node is a site. Viewers take exactly their title's rate, and watch to the end of it or of the run."
)]
pub struct Load {
    /// How many want to watch at once, on average
    #[arg(long, default_value_t = 20.0, value_name = "N")]
    viewers: f64,
    /// How long new viewers come [default: 60s, or the whole log]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    duration: Option<Duration>,
    /// The start of the run, which is not counted
    #[arg(long, default_value = "0s", value_parser = parse_duration, value_name = "TIME")]
    warm_up: Duration,
    /// Only the titles whose names begin with this
    #[arg(long, default_value = "", hide_default_value = true, conflicts_with = "stock")]
    prefix: String,
    /// The exponent of Zipf's law over the titles; 0 makes them equally popular
    #[arg(long, default_value_t = 1.0, value_name = "EXPONENT")]
    skew: f64,
    /// How often popularity changes [default: never]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    rotate: Option<Duration>,
    /// How it changes: gradual or abrupt
    #[arg(long, default_value = "gradual")]
    shift: Shift,
    /// The share of each site's requests that follow a taste of its own
    #[arg(long, default_value = "0%", value_name = "SHARE")]
    taste: Share,
    /// Replay a request log: CSV with the columns time,title,site
    #[arg(long, value_name = "FILE", conflicts_with_all = ["viewers", "prefix", "skew", "rotate", "shift", "taste", "titles"])]
    trace: Option<PathBuf>,
    /// The same seed gives the same requests
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    #[command(flatten)]
    stock: Stock,
}

#[derive(clap::Args)]
#[group(id = "stocking")]
#[command(next_help_heading = "Made-up titles")]
struct Stock {
    /// First put made-up titles under load/, watch only those, and set the plan's figures beside the run's
    #[arg(long)]
    stock: bool,
    /// How many
    #[arg(long, default_value_t = 20, value_name = "N", requires = "stock")]
    titles: usize,
    /// The length of each
    #[arg(long, default_value = "10s", value_parser = parse_duration, value_name = "TIME", requires = "stock")]
    length: Duration,
    /// The rate of each
    #[arg(long, default_value = "1Mbit", value_parser = title_rate, requires = "stock")]
    rate: Rate,
}

impl Load {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        serve::allow_many_files();
        let log = self
            .trace
            .as_ref()
            .map(|path| RequestLog::read(path).with_context(|| format!("cannot read {path:?}")))
            .transpose()?;
        let client = options.client()?;
        let mut status = client.status().await?;
        status.nodes.retain(|node| node.state == NodeState::Up);
        let homes = homes(options, &status)?;

        let (titles, film) = self.library(&client, log.as_ref()).await?;
        let scenario = self.scenario(&status, titles.len(), film, log)?;
        let planned = match self.stock.stock {
            true => Some(stock(&scenario, &titles, &status, &homes).await?),
            false => None,
        };

        let crowd = Crowd { homes, titles, warm_up: self.warm_up, tally: Default::default() };
        tokio::select! {
            () = crowd.run(scenario.requests()?) => {}
            () = show_progress(&crowd) => {}
            () = signals::stop()? => {}
        }
        let tally = crowd.tally.borrow().clone();
        report(options.json, &tally, planned)
    }

    /// The titles' names in the order of their places, and what a typical one is like.
    async fn library(
        &self,
        client: &Client,
        log: Option<&RequestLog>,
    ) -> anyhow::Result<(Vec<String>, Film)> {
        let logged = log.map(|log| log.titles.iter().map(|title| title.name.clone()).collect::<Vec<_>>());
        if self.stock.stock {
            let names = logged.unwrap_or_else(|| {
                (1..=self.stock.titles.min(1 << 24)).map(|number| format!("{number:04}")).collect()
            });
            let film = Film { length: self.stock.length, rate: self.stock.rate };
            return Ok((names.into_iter().map(|name| format!("{STOCK_FOLDER}{name}")).collect(), film));
        }

        let mut titles = client.list(&self.prefix).await?;
        titles.retain(|title| log.is_some() || !Kind::of(&title.name).is_sidecar());
        anyhow::ensure!(!titles.is_empty(), "there are no titles to watch; put some, or add --stock");
        let is_missing = |name: &&String| {
            titles.binary_search_by(|title| title.name.cmp(&TitleName::normalize(name))).is_err()
        };
        if let Some(missing) = logged.iter().flatten().find(is_missing) {
            anyhow::bail!("the log asks for {missing:?}, which the cluster lacks; put it, or add --stock");
        }

        let seconds: f64 =
            titles.iter().map(|title| title.size_bytes as f64 * 8.0 / title.rate_bps as f64).sum();
        let length = Duration::from_secs_f64((seconds / titles.len() as f64).clamp(0.1, 86_400.0));
        let film = Film { length, rate: Rate(titles[0].rate_bps) };
        Ok((logged.unwrap_or_else(|| titles.into_iter().map(|title| title.name).collect()), film))
    }

    /// The live cluster and this audience, as the planner describes them.
    fn scenario(
        &self,
        status: &Status,
        titles: usize,
        film: Film,
        log: Option<RequestLog>,
    ) -> anyhow::Result<Scenario> {
        let rate = |budget: matinee_client::Budget| budget.capacity_bps.map_or(Rate::UNLIMITED, Rate);
        let capacity = |node: &matinee_client::Node| Capacity {
            bandwidth: rate(node.bandwidth),
            storage: node.storage_bytes.map_or(Size::UNLIMITED, Size),
            uplink: rate(node.uplink),
            downlink: rate(node.downlink),
        };
        let usual_duration =
            log.as_ref().map_or(Duration::from_secs(60), |log| log.span() + Duration::from_millis(1));
        let audience = log.map_or_else(
            || {
                let Self { skew, rotate, shift, taste, .. } = *self;
                Audience::Synthetic(Synthetic {
                    skew,
                    rotate,
                    shift,
                    taste,
                    ..Synthetic::new(titles, status.nodes.len(), self.viewers)
                })
            },
            |log| Audience::Logged(log.into()),
        );

        let scenario = Scenario {
            nodes: status.nodes.iter().map(capacity).collect(),
            link: rate(status.link),
            strategy: status.policy.parse::<Strategy>()?,
            copies: status.copies.try_into()?,
            early_acceptance: Share(status.early_acceptance),
            ahead: status.ahead_s.and_then(|s| Duration::try_from_secs_f64(s).ok()).unwrap_or_default(),
            film,
            audience,
            habits: Habits::default(),
            failure: None,
            outage: None,
            duration: self.duration.unwrap_or(usual_duration),
            warm_up: self.warm_up,
            seed: self.seed,
        };
        scenario.check().map_err(wrong_usage)?;
        Ok(scenario)
    }
}

/// For each node, a client that prefers it and falls back on the others.
fn homes(options: &Options, status: &Status) -> anyhow::Result<Vec<Client>> {
    anyhow::ensure!(
        status.leader.is_some() && !status.nodes.is_empty(),
        "the cluster has no leader; see `matinee status`"
    );
    let url = |node: &matinee_client::Node| {
        node.url.clone().with_context(|| {
            format!("{} does not say where viewers reach it; start it with --url", node.name)
        })
    };
    let urls: Vec<_> = status.nodes.iter().map(url).collect::<Result<_, _>>()?;
    (0..urls.len()).map(|first| options.client_of(&[&urls[first..], &urls[..first]].concat())).collect()
}

/// Puts the titles where the planner starts them, and returns what it predicts.
async fn stock(
    scenario: &Scenario,
    titles: &[String],
    status: &Status,
    homes: &[Client],
) -> anyhow::Result<Outcome> {
    let (library, placement) = (scenario.library(), scenario.placement()?);
    for old in homes[0].list(STOCK_FOLDER).await? {
        homes[0].delete(&old.name).await?;
    }

    let bar = output::progress("stocking", Film::total_size(&library).0);
    for ((name, film), holders) in titles.iter().zip(library).zip(placement) {
        let (size, first) = (film.size().0, holders[0]);
        let (upload, node) = (Upload::new(name, size).rate_bps(film.rate.0), &status.nodes[first]);
        // The planner knows no edges, and an edge takes no required copy.
        let upload = if node.edge { upload } else { upload.node(&node.name) };
        let filler = Cursor::new(name.as_bytes()).chain(tokio::io::repeat(0)).take(size);
        homes[first]
            .put(upload, bar.wrap_async_read(filler))
            .await
            .with_context(|| format!("cannot put {name:?}"))?;
    }
    Ok(matinee_planner::simulate(scenario)?)
}

/// Never returns.
async fn show_progress(crowd: &Crowd) {
    let spinner = output::spinner("watching");
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let tally = crowd.tally.borrow().clone();
        spinner.set_message(format!("{} requests, {} refused", tally.requests, tally.refused));
    }
}

fn report(json: bool, tally: &Tally, planned: Option<Outcome>) -> anyhow::Result<()> {
    let mut value = serde_json::to_value(tally)?;
    value["acceptance"] = tally.acceptance().into();
    value["local_share"] = tally.local_share().into();
    let figures = |plan: &Outcome| {
        serde_json::json!({
            "acceptance": plan.acceptance(),
            "local_share": plan.local_share(),
            "link_used_bps": plan.link_used_bps as u64,
        })
    };
    value["planned"] = planned.as_ref().map(figures).into();

    let beside = |figure: fn(&Outcome) -> f64| {
        planned.as_ref().map_or(String::new(), |plan| format!(", planned {:.3}", figure(plan)))
    };
    let rows = [
        (
            "requests",
            format!(
                "{}: {} admitted, {} refused, {} failed",
                tally.requests, tally.admitted, tally.refused, tally.failed
            ),
        ),
        ("acceptance", format!("{:.3}{}", tally.acceptance(), beside(Outcome::acceptance))),
        ("local share", format!("{:.3}{}", tally.local_share(), beside(Outcome::local_share))),
        (
            "streams",
            format!("{} stalled, {} broken, {} in all", tally.stalled, tally.broken, Size(tally.bytes)),
        ),
    ];
    tally
        .first_error
        .iter()
        .for_each(|error| output::note(format_args!("warning: the first failure was: {error}")));
    output::print(json, &value, &output::columns(&rows.map(|(label, text)| [label.into(), text])))
}
