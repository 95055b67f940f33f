//! Matinee beside nginx as a proxy, with the titles on shore and the viewers on a ship at the end of a line.
//!
//! `lines [ROW...] [SETTING=VALUE...]` prints Markdown tables. It needs root. The two run at the same time, each
//! on a line of its own, so that they meet the same load on the machine.
//!
//! | Row | What is measured |
//! |---|---|
//! | `fibre`, `country`, `low-orbit`, `high-orbit`, `high-orbit-4k` | An audience that nearly fills the link |
//! | `outage` | Who plays through a dead line |
//! | `seeks` | The round trips to the first byte |
//! | `neighbour` | The delay that a download adds to a call on the same line |
//!
//! | Setting | Meaning |
//! |---|---|
//! | `rtt=MS`, `loss=PERCENT`, `mbit=RATE`, `queue=MS` | Another line. With no row, it is one audience's. |
//! | `title=MBIT`, `viewers=N` | Another audience. With `mbit`, they default to 80% of the line. |
//! | `tcp=bbr` | The hosts use BBR, and not CUBIC |
//! | `seconds=N` | How long to measure, in place of 40 s for an audience and 20 s for the neighbour |

mod audience;
mod neighbour;
mod outage;
mod player;
mod rows;
mod seeks;
mod stage;

use self::rows::Work;

pub async fn measure(words: &[String]) {
    let rows = rows::choose(words).unwrap_or_else(|mistake| {
        eprintln!("{mistake}");
        std::process::exit(2);
    });

    let mut last_heading = "";
    for row in &rows {
        let (heading, cells) = match row.work {
            Work::Audience => (audience::HEADING, audience::compare(row).await),
            Work::Outage => (outage::HEADING, outage::compare(row).await),
            Work::Seeks => (seeks::HEADING, seeks::compare(row).await),
            Work::Neighbour => (neighbour::HEADING, neighbour::compare(row).await),
        };
        if heading != last_heading {
            let rule = "--:|".repeat(cells.len());
            println!("\n| Line: round trip, loss, Mbit/s | {heading} |\n|---|{rule}");
            last_heading = heading;
        }
        println!("| {row} | {} |", cells.join(" | "));
    }
}
