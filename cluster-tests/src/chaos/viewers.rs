//! Watching: by gRPC at the title's rate, and by HTTP with seeks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use matinee_client::{ErrorKind, ReplicaState, Stream, Title};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep};

use super::clients::{Clients, PAUSE};
use super::history::{Outcome, Viewing};
use crate::http;

impl Clients {
    pub async fn watch(self: Arc<Self>, mut random: Pcg64) {
        let mut titles = Vec::new();
        while self.goes_on(PAUSE * random.random_range(1..4)).await {
            let home = self.homes.choose(&mut random).unwrap();
            titles = home.client.list("").await.unwrap_or(titles);
            let Some(title) = titles.choose(&mut random).filter(|title| title.size_bytes > 0) else {
                continue;
            };

            let start = self.began.elapsed();
            let Ok(mut stream) = home.client.play_steady(&title.name, 0).await else { continue };
            let mut most_behind = Duration::ZERO;
            let outcome = self
                .play(&mut stream, &mut most_behind)
                .await
                .unwrap_or_else(|error| Outcome::Broken(error.to_string()));
            let during = start..self.began.elapsed();
            let (holders, passing_holders) = self.holders(title, stream.title()).await;
            let (home, home_failovers) = (home.name.clone(), stream.failovers());
            self.history().viewings.push(Viewing {
                title: label(title),
                home,
                during,
                outcome,
                holders,
                passing_holders,
                most_behind: Some(most_behind),
                home_failovers,
            });
        }
    }

    /// Each viewing is a few ranges from anywhere in a title.
    pub async fn seek(self: Arc<Self>, viewer: u64, mut random: Pcg64) {
        let mut titles = Vec::new();
        while self.goes_on(PAUSE * random.random_range(1..10)).await {
            let home = self.homes.choose(&mut random).unwrap();
            titles = home.client.list("").await.unwrap_or(titles);
            let Some((title, data)) =
                titles.choose(&mut random).and_then(|title| Some((title, self.content_of(title)?)))
            else {
                continue;
            };

            let (start, url, mut outcome) =
                (self.began.elapsed(), format!("{}/v/{}?viewer={viewer}", home.url, title.name), None);
            for _ in 0..3 {
                let first = random.random_range(0..data.len());
                let range = first..data.len().min(first + random.random_range(1..200_000));
                // Any other program that read like this would be taken for a scan, which is promised nothing.
                let headers = [
                    ("user-agent", "Mozilla/5.0"),
                    ("range", &*format!("bytes={first}-{}", range.end - 1)),
                    ("if-match", &*format!("\"{}\"", title.version)),
                ];
                outcome = Some(match http::try_send("GET", &url, &headers, &[]).await {
                    Ok(reply) if reply.status == 206 && reply.body == data[range] => Outcome::Whole,
                    Ok(reply) if reply.status < 300 => Outcome::Wrong,
                    // It was refused, or the title has changed.
                    Ok(_) => break,
                    Err(error) => Outcome::Broken(error.to_string()),
                });
                if outcome != Some(Outcome::Whole) {
                    break;
                }
            }
            let (Some(outcome), during) = (outcome, start..self.began.elapsed()) else { continue };
            let (holders, passing_holders) = self.holders(title, title).await;
            let home = home.name.clone();
            self.history().viewings.push(Viewing {
                title: label(title),
                home,
                during,
                outcome,
                holders,
                passing_holders,
                most_behind: None,
                home_failovers: 0,
            });
        }
    }

    fn content_of(&self, title: &Title) -> Option<Bytes> {
        self.contents.lock().unwrap().get(&title.blake3).cloned()
    }

    async fn play(
        &self,
        stream: &mut Stream,
        most_behind: &mut Duration,
    ) -> Result<Outcome, matinee_client::Error> {
        let Some(expected) = self.content_of(stream.title()) else { return Ok(Outcome::Wrong) };
        let (began, mut received) = (Instant::now(), 0);
        while let Some(bytes) = stream.next().await? {
            if !expected[received..].starts_with(&bytes) {
                return Ok(Outcome::Wrong);
            }
            let due = began + Duration::from_secs_f64(8.0 * received as f64 / stream.title().rate_bps as f64);
            *most_behind = due.elapsed().max(*most_behind);
            received += bytes.len();
        }
        Ok(if received == expected.len() { Outcome::Whole } else { Outcome::Wrong })
    }

    /// The nodes that had all of what was played before it began and still have, and the others that had any of it at either time.
    async fn holders(&self, before: &Title, played: &Title) -> (Vec<String>, Vec<String>) {
        let after = loop {
            match self.anywhere.info(&played.name).await {
                Ok(after) if after.as_of_unix_s.is_some() => sleep(PAUSE).await,
                Err(error) if *error.kind() == ErrorKind::Unavailable => sleep(PAUSE).await,
                after => {
                    break after
                        .ok()
                        .filter(|after| after.version == played.version && before.version == played.version);
                }
            }
        };
        let Some(after) = after else { return Default::default() };
        let is_steadfast = |replica: &&matinee_client::Replica| {
            let is_its = |other: &matinee_client::Replica| {
                other.node == replica.node && other.state == ReplicaState::Complete
            };
            before.replicas.iter().any(is_its) && after.replicas.iter().any(is_its)
        };
        let (steadfast, passing): (Vec<_>, Vec<_>) =
            before.replicas.iter().chain(&after.replicas).partition(is_steadfast);
        [steadfast, passing]
            .map(|replicas| replicas.iter().map(|replica| replica.node.clone()).collect())
            .into()
    }
}

fn label(title: &Title) -> String {
    format!("{} of {} bytes at {} bit/s", title.name, title.size_bytes, title.rate_bps)
}
