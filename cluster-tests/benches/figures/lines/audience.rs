//! Viewers arrive a second apart until the link is nearly full, and then all watch for a while.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Playback, http, memory};
use tokio::time::sleep;

use super::player::Player;
use super::rows::Row;
use super::stage::{HOME, Server, Stage};
use crate::median;

pub const HEADING: &str = "Viewers × Mbit/s | Smooth: Matinee, nginx | Median start, s | Line carried | \
                           Delivered of granted | Fetched twice | Memory a viewer";
const BETWEEN_ARRIVALS: Duration = Duration::from_secs(1);

struct Figures {
    smooth: usize,
    /// `None` if the median viewer never started.
    start: Option<Duration>,
    carried_bps: f64,
    /// What reached the players, as a share of the title's rate for each of those who were served at all.
    /// It passes 1 when they fill their buffers from capacity that is lent.
    delivered_share: f64,
}

pub async fn compare(row: &Row) -> Vec<String> {
    let length = BETWEEN_ARRIVALS * (row.viewers as u32 + 2) + row.span + Playback::MOST_IN_HAND;
    let title_bytes = (length.as_secs() * row.title_bps / 8) as usize;
    let [matinee, nginx] = Stage::set_both(row, row.link_bps(), row.viewers, title_bytes).await;
    let Server::Matinee(cluster) = &matinee.server else { unreachable!() };

    // Writing 5 here sets the kernel's record of the process's largest size back to its present size.
    let home = cluster.pid(HOME);
    std::fs::write(format!("/proc/{home}/clear_refs"), "5").unwrap();
    let memory_before = memory(home, "VmHWM");
    let (ours, theirs) = tokio::join!(watch(&matinee, row), watch(&nginx, row));
    let growth = memory(home, "VmHWM").saturating_sub(memory_before);

    let both = |cell: &dyn Fn(&Figures) -> String| format!("{}, {}", cell(&ours), cell(&theirs));
    vec![
        format!("{} × {}", row.viewers, row.title_bps as f64 / 1e6),
        both(&|figures| figures.smooth.to_string()),
        both(&|figures| figures.start.map_or("never".into(), |start| format!("{:.1}", start.as_secs_f64()))),
        both(&|figures| format!("{:.0}%", 100.0 * figures.carried_bps / row.line_bps() as f64)),
        format!("{:.0}%", 100.0 * ours.delivered_share),
        fetched_twice(cluster).await.map_or("–".into(), |share| format!("{:.1}%", 100.0 * share)),
        format!("{:.1} MB", growth as f64 / 1e6 / row.viewers as f64),
    ]
}

async fn watch(stage: &Stage, row: &Row) -> Figures {
    let mut players = Vec::new();
    for number in 0..row.viewers {
        players.push(Player::start(stage, number, row.title_bps));
        sleep(BETWEEN_ARRIVALS).await;
    }

    let received_bytes = || players.iter().map(Player::received_bytes).sum::<usize>();
    let (began, meter, bytes_before) = (Instant::now(), stage.meter(), received_bytes());
    sleep(row.span).await;

    let delivered_bps = 8.0 * (received_bytes() - bytes_before) as f64 / began.elapsed().as_secs_f64();
    let served = players.iter().filter(|player| player.received_bytes() > 0).count().max(1);
    let starts = players.iter().map(|player| player.time_to_start().unwrap_or(Duration::MAX)).collect();
    Figures {
        smooth: players.iter().filter(|player| player.is_smooth()).count(),
        start: median(starts).filter(|&start| start != Duration::MAX),
        carried_bps: meter.carried_bps(),
        delivered_share: delivered_bps / (served as u64 * row.title_bps) as f64,
    }
}

/// The bytes that reached the home again, as a share of those that reached it for the first time.
/// `None` for a release that does not count them.
async fn fetched_twice(cluster: &Cluster) -> Option<f64> {
    let metrics = http::get(&format!("{}/metrics", cluster.url(HOME)), &[]).await.text();
    let counter =
        |name: &str| metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<f64>().ok());
    let (all, again) = (counter("matinee_fetched_bytes_total")?, counter("matinee_refetched_bytes_total")?);
    Some(again / (all - again))
}
