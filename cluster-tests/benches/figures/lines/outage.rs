//! Viewers watch for a while, and then the line is dead for three times as long as their players' buffers last.

use std::time::Duration;

use cluster_tests::{Line, Playback};
use tokio::time::sleep;

use super::player::Player;
use super::rows::Row;
use super::stage::Stage;

pub const HEADING: &str =
    "Viewers × Mbit/s | Watched, then dead, s | Smooth: Matinee, nginx | Playing afterwards";
const AFTERWARDS: Duration = Duration::from_secs(20);

pub async fn compare(row: &Row) -> Vec<String> {
    // The title is long enough that neither server has all of it when the line goes, unless it fetches without limit.
    let outage = 3 * Playback::MOST_IN_HAND;
    let title_bytes = (8 * row.span.as_secs() * row.title_bps / 8) as usize;
    let [matinee, nginx] = Stage::set_both(row, row.link_bps(), row.viewers, title_bytes).await;
    let (ours, theirs) = tokio::join!(watch(&matinee, row, outage), watch(&nginx, row, outage));
    vec![
        format!("{} × {}", row.viewers, row.title_bps as f64 / 1e6),
        format!("{}, {}", row.span.as_secs(), outage.as_secs()),
        format!("{}, {}", ours.0, theirs.0),
        format!("{}, {}", ours.1, theirs.1),
    ]
}

/// How many have never stalled, and how many are getting bytes at the end.
async fn watch(stage: &Stage, row: &Row, outage: Duration) -> (usize, usize) {
    let players: Vec<_> =
        (0..row.viewers).map(|number| Player::start(stage, number, row.title_bps)).collect();
    sleep(row.span).await;
    stage.lines.set("ship", Line::DEAD);
    sleep(outage).await;
    stage.lines.set("ship", row.line);

    sleep(AFTERWARDS).await;
    let before: Vec<_> = players.iter().map(Player::received_bytes).collect();
    sleep(AFTERWARDS / 4).await;
    let playing = players.iter().zip(before).filter(|(player, before)| player.received_bytes() > *before);
    (players.iter().filter(|player| player.is_smooth()).count(), playing.count())
}
