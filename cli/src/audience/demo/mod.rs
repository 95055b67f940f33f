//! `matinee demo`: a library, two sites across a thin link from it, and an audience whose taste keeps shifting.

mod controls;
mod reel;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use matinee_client::{Client, Parts, Upload};
use matinee_model::{Rate, Size, parse_duration};
use matinee_planner::workload::{Audience, Film, Shift, Synthetic};
use matinee_planner::{DAY, Scenario};
use tokio::time::Instant;

use self::controls::Controls;
use super::crowd::{Crowd, Tally};
use crate::local::{DemoOptions, Link, LocalCluster, SettingOptions, ShapeOptions};
use crate::{Options, output, signals};

/// Made by `scripts/make-demo-clip`.
const CLIP: &[u8] = include_bytes!("../../../assets/clip.mp4");
const RATE: Rate = Rate(250_000);
/// The first has the library, and room for the user's own videos. The audience is at the others.
const NODES: u16 = 3;
const SITES: usize = NODES as usize - 1;
const REELS: usize = 24;
/// A reel is the clip so many times over: long enough for a viewer to gain a lead, and to run out of it.
const CLIPS_PER_REEL: u32 = 10;
/// The whole reels that each site has room for. It has room for most of one more, which only parts can use.
const SLOTS: u64 = 7;
const LINK_STREAMS: u64 = 14;
const VIEWERS: f64 = 80.0;
const TASTE_LASTS: Duration = Duration::from_secs(60);
const ROW_EVERY: Duration = Duration::from_secs(2);
const ROWS_PER_HEADING: u32 = 20;
/// On every node, so that whoever runs the demo is never refused.
const WELCOME: &str = "welcome.mp4";

#[derive(clap::Args)]
pub struct Demo {
    /// How long to run [default: until Ctrl-C]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    duration: Option<Duration>,
    /// The first node's port, which the others follow; 0 picks free ones
    #[arg(long, default_value_t = 7400)]
    port: u16,
    /// Where the cluster keeps everything [default: a temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl Demo {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let temporary = tempfile::Builder::new().prefix("matinee-demo-").permissions(private).tempdir()?;
        // Never under --dir, which others may be able to enter, and whose path may be too long for a socket.
        let socket = temporary.path().join("controls");
        let dir = self.dir.unwrap_or_else(|| temporary.path().into());
        let is_unused = std::fs::read_dir(&dir).map_or(true, |mut entries| entries.next().is_none());
        let mark = dir.join("demo");
        anyhow::ensure!(
            is_unused || mark.exists(),
            "{dir:?} is not empty, and the demo would change what is there; choose another --dir"
        );
        crate::local::write_private(&mark, b"")?;

        let reel = reel::looped(CLIP, CLIPS_PER_REEL).context("the embedded clip cannot be looped")?;
        let (storage, link) = (Size(reel.len() as u64 * (SLOTS + 1)), Link::default());
        let shape = ShapeOptions {
            port: Some(self.port),
            nodes: Some(NODES),
            demo: DemoOptions {
                socket: Some(socket.clone()),
                link: Some(link.clone()),
                site_storage: Some(storage),
            },
            ..Default::default()
        };
        let settings = SettingOptions {
            copies: Some(1),
            link: Some(Rate(RATE.0 * LINK_STREAMS)),
            policy: None,
            ahead: None,
        };
        let show = async |cluster: &LocalCluster| {
            show(cluster, &link, &reel, &socket, self.duration, options.json).await
        };
        LocalCluster::run(&dir, &shape, settings, signals::stop()?, show).await
    }
}

async fn show(
    cluster: &LocalCluster,
    link: &Link,
    reel: &[u8],
    socket: &Path,
    duration: Option<Duration>,
    json: bool,
) -> anyhow::Result<()> {
    let (urls, token) = (cluster.description.urls(), &cluster.description.token);
    let home = |url| Client::new([url])?.with_token(token);
    let mut homes: Vec<_> = urls.iter().map(home).collect::<Result<_, _>>()?;
    let titles: Vec<_> = (1..=REELS).map(|reel| format!("reel-{reel:02}.mp4")).collect();
    stock(&homes.remove(0), &titles, reel).await?;

    let film = Film { length: RATE.time_for(reel.len() as u64), rate: RATE };
    let audience = Synthetic {
        rotate: Some(TASTE_LASTS),
        shift: Shift::Abrupt,
        ..Synthetic::new(REELS, SITES, VIEWERS)
    };
    let scenario = Scenario {
        audience: Audience::Synthetic(audience),
        duration: 30 * DAY,
        ..Scenario::new(film, SITES, 1, SLOTS)
    };

    let crowd = Crowd { homes, titles, warm_up: Duration::ZERO, tally: Default::default() };
    if !json {
        output::line(format_args!(
            "n1 has {REELS} reels. n2 and n3 have room for {SLOTS} each, and share a link of {}: enough for {LINK_STREAMS} of their {VIEWERS} viewers.\n\
             Taste shifts every {TASTE_LASTS:?}, and the copies and parts follow it.\n\n\
             Open the dashboard, where you can cut the link, kill a node or start a hit:\n  {url}/#token={token}\n\
             Or watch {url}/v/{WELCOME} in any player, or try `matinee status` and `matinee events --follow`.\n\
             `matinee put FILE` adds a video of your own to {url}/watch/, until the demo ends.\n\
             Ctrl-C stops it.",
            Rate(RATE.0 * LINK_STREAMS),
            url = urls[0],
        ))?;
    }
    let controls = Controls::new(cluster, link, &crowd);
    tokio::select! {
        never = controls.run(socket) => match never {},
        () = crowd.run(scenario.requests()?) => {}
        () = tokio::time::sleep(duration.unwrap_or(scenario.duration)) => {}
        outcome = narrate(&cluster.client, link, &crowd), if !json => outcome?,
    }

    let tally = crowd.tally.borrow().clone();
    let (acceptance, local) = (100.0 * tally.acceptance(), 100.0 * tally.local_share());
    let text = format!(
        "\n{} viewers came: {acceptance:.0}% were accepted, {local:.0}% of those locally, and {} of video was streamed.",
        tally.requests,
        Size(tally.bytes)
    );
    output::print(json, &tally, &text)
}

async fn stock(library: &Client, titles: &[String], reel: &[u8]) -> anyhow::Result<()> {
    for old in library.list("").await? {
        library.delete(&old.name).await?;
    }
    let upload = |name: &str, video: &[u8]| Upload::new(name, video.len() as u64).rate_bps(RATE.0);
    library.put(upload(WELCOME, CLIP).copies(NODES.into()), CLIP).await?;
    for name in titles {
        library.put(upload(name, reel).node("n1"), reel).await?;
    }
    Ok(())
}

/// Prints a row every few seconds. A node that has been killed by hand only leaves a gap.
async fn narrate(client: &Client, link: &Link, crowd: &Crowd) -> anyhow::Result<()> {
    let (start, mut before) = (Instant::now(), Tally::default());
    for row in 1.. {
        if row % ROWS_PER_HEADING == 1 {
            output::line("\n time  accepted  local  link in use        parts  waiting  copies of each reel")?;
        }
        tokio::time::sleep_until(start + ROW_EVERY * row).await;
        let (Ok(status), Ok(reels)) = tokio::join!(client.status(), client.list("reel-")) else { continue };

        let now = crowd.tally.borrow().clone();
        let accepted = percent(now.admitted - before.admitted, now.requests - before.requests);
        let local = percent(now.local - before.local, now.admitted - before.admitted);
        before = now;

        let used = (status.link.reserved_bps / RATE.0).min(LINK_STREAMS) as usize;
        let in_use = if link.is_cut() { "cut ".into() } else { "█".repeat(used) };
        let parts: Vec<Parts> = status.nodes.iter().filter_map(|node| node.parts).collect();
        let copies: String = reels.iter().map(|reel| reel.replicas.len().to_string()).collect();
        let shifts = (ROW_EVERY * row).as_secs().is_multiple_of(TASTE_LASTS.as_secs());
        output::line(format_args!(
            "{:>5}  {accepted:>8}  {local:>5}  {in_use:·<width$}  {:>8}  {:7}  {copies}{}",
            output::clock(ROW_EVERY * row),
            Size(parts.iter().map(|parts| parts.used_bytes).sum()).to_string(),
            parts.iter().map(|parts| parts.waiting_viewers).sum::<u32>(),
            if shifts { "  taste shifts" } else { "" },
            width = LINK_STREAMS as usize,
        ))?;
    }
    Ok(())
}

fn percent(some: u64, all: u64) -> String {
    if all == 0 { "-".into() } else { format!("{:.0}%", 100.0 * some as f64 / all as f64) }
}
