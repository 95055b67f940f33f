//! A whole cluster on this machine, as child processes on loopback: `matinee up`, and the stage of `demo`.

mod children;
mod description;
mod link;
mod shape;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use matinee_client::{Client, NodeState, Setting};
use matinee_model::policy::PolicyKind;
use matinee_model::{Rate, parse_duration};
use matinee_proto::durable::{self, FileError};
use tokio::time::Instant;

use self::children::{Children, Switches};
pub use self::description::{Description, Keys, write_private};
pub use self::link::Link;
use self::shape::Shape;
pub use self::shape::{DemoOptions, ShapeOptions};
use crate::titles::{Inputs, Placement};
use crate::{Options, output, serve, signals};

const START_PATIENCE: Duration = Duration::from_secs(60);
/// A port that was free may be taken before its process listens on it.
const PORT_ATTEMPTS: u32 = 4;

#[derive(clap::Args)]
#[command(
    after_help = "A used --dir brings the same cluster back. A child that dies stays dead, so that faults can be tried by hand."
)]
pub struct Up {
    /// Videos, or folders of them, to put once the cluster is up
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Where the cluster keeps everything [default: matinee/cluster in ~/.local/share]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    shape: ShapeOptions,
    #[command(flatten)]
    settings: SettingOptions,
    /// A TOML file with any of these flags as keys
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// What is not given stays as it was.
#[derive(Clone, Copy, clap::Args)]
pub struct SettingOptions {
    /// Complete replicas to keep of each title [default: 2]
    #[arg(long, value_parser = serve::copies(), value_name = "N")]
    pub copies: Option<u8>,
    /// What all video between the nodes shares [default: 1Gbit]
    #[arg(long, value_name = "RATE")]
    pub link: Option<Rate>,
    /// demand, threshold, lru or static [default: demand]
    #[arg(long)]
    pub policy: Option<PolicyKind>,
    /// The most that a home fetches ahead of a viewer; 0s for nothing [default: 10m]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    pub ahead: Option<Duration>,
}

impl Up {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let inputs = Inputs::gather(&self.paths, None)?;
        let dir = self.dir.map_or_else(description::usual_dir, Ok)?;
        let stop = signals::stop()?;

        let serve = async |cluster: &LocalCluster| {
            let (titles, outcome) = inputs.put(&cluster.client, &Placement::default(), !options.json).await;
            // A folder with something odd in it is still worth watching.
            match outcome {
                Err(cause) if !titles.is_empty() => output::note(format_args!("warning: {cause:#}")),
                outcome => outcome?,
            }
            let url = cluster.description.urls().swap_remove(0);
            let watch = match titles.first() {
                Some(title) => format!("Watch {}", cluster.client.url(&title.name, None).await?),
                None => format!(
                    "Put a video with `matinee put FILE`, and watch it at {url}/watch/ or {url}/v/NAME"
                ),
            };
            let nodes: Vec<_> = cluster
                .description
                .nodes
                .iter()
                .map(|node| [format!("  {}", node.name), node.url.clone(), format!("S3 at {}", node.s3_url)])
                .collect();
            let text = format!(
                "The cluster is up, in {}\n{}{watch}\n\
                 The dashboard is at {url}/, and the token that it asks for is in {}\nCtrl-C stops it.",
                cluster.dir.display(),
                output::columns(&nodes),
                cluster.dir.join("token").display(),
            );
            output::print(
                options.json,
                &serde_json::json!({"dir": cluster.dir, "urls": cluster.description.urls()}),
                &text,
            )
            .ok();
            std::future::pending().await
        };
        LocalCluster::run(&dir, &self.shape, self.settings, stop, serve).await
    }
}

pub struct LocalCluster {
    pub dir: PathBuf,
    pub description: Description,
    pub client: Client,
    pub switches: Switches,
}

impl LocalCluster {
    /// Starts a cluster, does `work` on it, and stops it when that ends or `stop` resolves.
    pub async fn run(
        dir: &Path,
        shape: &ShapeOptions,
        settings: SettingOptions,
        stop: impl Future<Output = ()>,
        work: impl AsyncFnOnce(&Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let dir = std::path::absolute(dir).with_context(|| format!("cannot use {dir:?}"))?;
        let _lock = claim(&dir)?;
        let mut children = Children::new(shape.demo.socket.clone());

        let life = async {
            let cluster = Self::start(&dir, shape, settings, &mut children).await?;
            cluster.description.publish(&dir)?;
            tokio::select! {
                outcome = work(&cluster) => outcome,
                never = children.supervise() => match never {},
            }
        };
        let outcome = tokio::select! {
            () = stop => Ok(()),
            outcome = life => outcome,
        };
        Description::withdraw(&dir)?;
        children.stop().await;
        outcome
    }

    async fn start(
        dir: &Path,
        options: &ShapeOptions,
        settings: SettingOptions,
        children: &mut Children,
    ) -> anyhow::Result<Self> {
        let token = description::random_file(&dir.join("token"))?;
        description::random_file(&dir.join("secret"))?;

        let mut attempt = 1;
        let cluster = loop {
            let shape = Shape::settle(dir, options)?;
            let description = shape.launch(dir, settings, token.clone(), &options.demo, children)?;
            let client = Client::new(description.urls())?.with_token(&token)?;
            let cluster = Self { dir: dir.into(), description, client, switches: children.switches() };
            let death = tokio::select! {
                ready = cluster.wait_until_ready() => break ready.map(|()| cluster)?,
                death = children.next_death() => death,
            };
            children.stop().await;
            anyhow::ensure!(death.contains("cannot listen") && attempt < PORT_ATTEMPTS, death);
            attempt += 1;
        };

        let status = cluster.client.status().await?;
        let changes = [
            settings
                .link
                .map(Rate::limit)
                .filter(|&link| link != status.link.capacity_bps)
                .map(Setting::Link),
            settings
                .policy
                .map(|policy| policy.to_string())
                .filter(|policy| *policy != status.policy)
                .map(Setting::Policy),
            settings.copies.map(u32::from).filter(|&copies| copies != status.copies).map(Setting::Copies),
            settings.ahead.filter(|ahead| Some(ahead.as_secs_f64()) != status.ahead_s).map(Setting::Ahead),
        ];
        for setting in changes.into_iter().flatten() {
            cluster.client.set(setting).await?;
        }
        Ok(cluster)
    }

    /// Waits until every node says that it has a leader which sees it.
    async fn wait_until_ready(&self) -> anyhow::Result<()> {
        let deadline = Instant::now() + START_PATIENCE;
        for node in &self.description.nodes {
            let client = Client::new([&node.url])?.with_token(&self.description.token)?;
            let is_ready = |status: matinee_client::Status| {
                status.leader.is_some()
                    && status.nodes.iter().any(|seen| seen.name == node.name && seen.state != NodeState::Down)
            };
            while !client.status().await.is_ok_and(is_ready) {
                anyhow::ensure!(
                    Instant::now() < deadline,
                    "{} has not come up; see the logs in {:?}",
                    node.name,
                    self.dir.join("logs")
                );
                tokio::time::sleep(Duration::from_millis(25)).await;
            }
        }
        Ok(())
    }
}

/// Keeps a second `up` out of `dir`, and takes away the description of a cluster that was killed there.
fn claim(dir: &Path) -> anyhow::Result<File> {
    durable::create_folder(&dir.join("logs"))?;
    let lock = match durable::lock(dir) {
        Err(FileError::Locked(_)) => {
            anyhow::bail!("a cluster is already running in {dir:?}; stop it, or choose another --dir")
        }
        lock => lock?,
    };
    Description::withdraw(dir)?;
    Ok(lock)
}
