//! Viewers who each press play at their time, take exactly the title's rate, and watch to the end.

use std::time::Duration;

use matinee_client::{Client, ErrorKind, Route, Stream};
use matinee_model::Rate;
use matinee_planner::workload::Request;
use serde::Serialize;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

/// What a player holds before it starts. Bytes that come later than that are a stall.
const BUFFER: Duration = Duration::from_secs(2);

pub struct Crowd {
    /// A client of each site's own node.
    pub homes: Vec<Client>,
    /// The names that requests refer to by their place.
    pub titles: Vec<String>,
    /// Requests before this are made and not counted.
    pub warm_up: Duration,
    pub tally: watch::Sender<Tally>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Tally {
    pub requests: u64,
    pub admitted: u64,
    /// Admitted on their own node's disks.
    pub local: u64,
    pub refused: u64,
    /// Neither admitted nor refused, as when no node answers.
    pub failed: u64,
    /// Admitted viewers whose buffer ran dry.
    pub stalled: u64,
    /// Admitted viewers whose stream ended in an error.
    pub broken: u64,
    pub bytes: u64,
    #[serde(skip)]
    pub first_error: Option<String>,
}

impl Tally {
    pub fn acceptance(&self) -> f64 {
        self.admitted as f64 / self.requests.max(1) as f64
    }

    pub fn local_share(&self) -> f64 {
        self.local as f64 / self.admitted.max(1) as f64
    }
}

impl Crowd {
    /// Returns once the last request has been answered. Those who are still watching then leave.
    pub async fn run(&self, requests: impl Iterator<Item = Request>) {
        let (start, mut viewers) = (Instant::now(), JoinSet::new());
        let (asking, mut all_answered) = tokio::sync::mpsc::channel::<()>(1);
        for Request { time, title, site } in requests {
            sleep_until(start + time).await;
            while viewers.try_join_next().is_some() {}

            let (home, name) = (self.homes[site % self.homes.len()].clone(), self.titles[title].clone());
            let tally = if time >= self.warm_up { self.tally.clone() } else { watch::Sender::default() };
            let asking = asking.clone();
            viewers.spawn(async move {
                let stream = ask(&home, &name, &tally).await;
                drop(asking);
                if let Some(stream) = stream {
                    watch_through(stream, &tally).await;
                }
            });
        }
        drop(asking);
        all_answered.recv().await;
    }
}

async fn ask(home: &Client, name: &str, tally: &watch::Sender<Tally>) -> Option<Stream> {
    let answer = home.play_steady(name, 0).await;
    tally.send_modify(|tally| {
        tally.requests += 1;
        match &answer {
            Ok(stream) => {
                tally.admitted += 1;
                tally.local += u64::from(stream.route() == Route::Local);
            }
            Err(error) if matches!(error.kind(), ErrorKind::Refused(_)) => tally.refused += 1,
            Err(error) => {
                tally.failed += 1;
                tally.first_error.get_or_insert(error.to_string());
            }
        }
    });
    answer.ok()
}

async fn watch_through(mut stream: Stream, tally: &watch::Sender<Tally>) {
    let (rate, mut runs_dry, mut has_stalled) =
        (Rate(stream.title().rate_bps), Instant::now() + BUFFER, false);
    loop {
        match stream.next().await {
            Ok(None) => return,
            Ok(Some(bytes)) => {
                let is_first_stall = Instant::now() > runs_dry && !std::mem::replace(&mut has_stalled, true);
                runs_dry += rate.time_for(bytes.len() as u64);
                tally.send_modify(|tally| {
                    tally.bytes += bytes.len() as u64;
                    tally.stalled += u64::from(is_first_stall);
                });
            }
            Err(error) => {
                return tally.send_modify(|tally| {
                    tally.broken += 1;
                    tally.first_error.get_or_insert(error.to_string());
                });
            }
        }
    }
}
