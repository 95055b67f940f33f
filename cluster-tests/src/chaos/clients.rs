//! Those who use the cluster while it suffers, and write down what they see.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use matinee_client::{Client, ErrorKind, ReplicaState, Setting, Stream, Title, Upload};
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep};

use super::RATE_BPS;
use super::history::{History, LinkSample, Outcome, Viewing, Write};
use crate::{Cluster, http, noise};

const NAMES_PER_WRITER: usize = 3;
const PAUSE: Duration = Duration::from_millis(100);

pub struct Clients {
    pub began: Instant,
    homes: Vec<(String, Client)>,
    anywhere: Client,
    /// Everything that was ever put, by its hash.
    contents: Mutex<HashMap<String, Bytes>>,
    history: Mutex<History>,
    is_stopped: AtomicBool,
}

impl Clients {
    pub fn new(cluster: &Cluster) -> Self {
        let homes =
            cluster.nodes().into_iter().map(|node| (node.clone(), cluster.client_at(&node))).collect();
        let (contents, history, is_stopped) = Default::default();
        Self { began: Instant::now(), homes, anywhere: cluster.client(), contents, history, is_stopped }
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }

    async fn goes_on(&self, pause: Duration) -> bool {
        sleep(pause).await;
        !self.is_stopped.load(Ordering::Relaxed)
    }

    /// Each name has one writer, so what it should hold is always known.
    pub async fn write(self: Arc<Self>, writer: u64, mut random: Pcg64) {
        let mut names = (0..).map(|number| format!("{writer}-{number}"));
        let mut mine: Vec<_> = names.by_ref().take(NAMES_PER_WRITER).collect();
        while self.goes_on(PAUSE * random.random_range(2..20)).await {
            let (name, (_, client)) = (
                &mut mine[random.random_range(0..NAMES_PER_WRITER)],
                self.homes.choose(&mut random).unwrap(),
            );
            if !client.status().await.is_ok_and(|status| status.leader.is_some()) {
                continue;
            }

            let data = random
                .random_bool(0.85)
                .then(|| noise(&random.random::<u64>().to_string(), random.random_range(100_000..300_000)));
            let content = data.as_deref().map(blake3::hash);
            let is_acknowledged = self.change(client, name, data).await;
            self.history().writes.entry(name.clone()).or_default().push(Write { content, is_acknowledged });

            if is_acknowledged {
                self.read_back(&self.homes.choose(&mut random).unwrap().1, name, content).await;
            } else {
                // The write may yet take effect, so nothing later could be said of this name for certain.
                let given_up = std::mem::replace(name, names.next().unwrap());
                self.tidy(&given_up, &mut random).await;
            }
        }
    }

    async fn change(&self, client: &Client, name: &str, data: Option<Bytes>) -> bool {
        let Some(data) = data else {
            return client
                .delete(name)
                .await
                .map_or_else(|error| *error.kind() == ErrorKind::NoSuchTitle, |()| true);
        };
        self.contents.lock().unwrap().insert(blake3::hash(&data).to_string(), data.clone());
        client.put(Upload::new(name, data.len() as u64).rate_bps(RATE_BPS), &data[..]).await.is_ok()
    }

    /// Most names that are given up are deleted, or they would fill the disks. The rest are judged at the end.
    async fn tidy(&self, name: &str, random: &mut Pcg64) {
        if random.random_bool(0.9) {
            while !self.change(&self.anywhere, name, None).await && self.goes_on(PAUSE).await {}
            self.history()
                .writes
                .entry(name.into())
                .or_default()
                .push(Write { content: None, is_acknowledged: false });
        }
    }

    async fn read_back(&self, client: &Client, name: &str, content: Option<blake3::Hash>) {
        let seen = match client.info(name).await {
            Ok(title) => Some(title.blake3),
            Err(error) if *error.kind() == ErrorKind::NoSuchTitle => None,
            Err(_) => return,
        };
        if seen != content.map(|hash| hash.to_string()) {
            self.history().stale_reads.push(name.into());
        }
    }

    pub async fn watch(self: Arc<Self>, mut random: Pcg64) {
        let mut titles = Vec::new();
        while self.goes_on(PAUSE * random.random_range(1..4)).await {
            let (home, client) = self.homes.choose(&mut random).unwrap();
            titles = client.list("").await.unwrap_or(titles);
            let Some(title) = titles.iter().choose(&mut random) else { continue };

            let start = self.began.elapsed();
            let Ok(mut stream) = client.play_steady(&title.name, 0).await else { continue };
            let played = self.play(&mut stream).await;
            let during = start..self.began.elapsed();
            let outcome = match played {
                Ok(outcome) => outcome,
                Err(error) => Outcome::Broken {
                    cause: error.to_string(),
                    holders: self.steadfast_holders(title, stream.title()).await,
                },
            };
            self.history().viewings.push(Viewing {
                home: home.clone(),
                during,
                outcome,
                home_failovers: stream.failovers(),
            });
        }
    }

    async fn play(&self, stream: &mut Stream) -> Result<Outcome, matinee_client::Error> {
        let Some(mut expected) = self.contents.lock().unwrap().get(&stream.title().blake3).cloned() else {
            return Ok(Outcome::Wrong);
        };
        while let Some(bytes) = stream.next().await? {
            if !expected.starts_with(&bytes) {
                return Ok(Outcome::Wrong);
            }
            expected = expected.slice(bytes.len()..);
        }
        Ok(if expected.is_empty() { Outcome::Whole } else { Outcome::Wrong })
    }

    /// The nodes that had all of what was played before it began, and still have.
    async fn steadfast_holders(&self, before: &Title, played: &Title) -> Vec<String> {
        let after = loop {
            match self.anywhere.info(&played.name).await {
                Err(error) if *error.kind() == ErrorKind::Unavailable => sleep(PAUSE).await,
                after => {
                    break after
                        .ok()
                        .filter(|after| after.version == played.version && before.version == played.version);
                }
            }
        };
        let replicas = after.into_iter().flat_map(|after| after.replicas);
        replicas
            .filter(|replica| replica.state == ReplicaState::Complete && before.replicas.contains(replica))
            .map(|replica| replica.node)
            .collect()
    }

    /// Keeps the link too thin for the audience half of the time, and wide enough for uploads the rest.
    pub async fn squeeze_the_link(self: Arc<Self>) {
        for streams in [3, 100].into_iter().cycle() {
            self.anywhere.set(Setting::Link(Some(streams * RATE_BPS))).await.ok();
            if !self.goes_on(Duration::from_secs(3)).await {
                return;
            }
        }
    }

    pub async fn sample_the_link(self: Arc<Self>) {
        let mut before = (0, 0);
        while self.goes_on(PAUSE).await {
            let asked_unix_ms = UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
            let Some(status) = self.anywhere.status().await.ok().filter(|status| status.leader.is_some())
            else {
                continue;
            };
            let (capacity_bps, reserved_bps) =
                (status.link.capacity_bps.unwrap_or(u64::MAX), status.link.reserved_bps);

            let (since_unix_ms, reserved_before) =
                std::mem::replace(&mut before, (asked_unix_ms, reserved_bps));
            let needs_excuse = reserved_bps > capacity_bps.max(reserved_before);
            let follows_upheaval = needs_excuse && self.is_calm_since(since_unix_ms).await != Some(true);
            self.history().link.push(LinkSample { capacity_bps, reserved_bps, follows_upheaval });
        }
    }

    /// A node alone grants its bandwidth, so it is asked and not the leader.
    pub async fn sample_the_bandwidth(self: Arc<Self>, url: String) {
        while self.goes_on(PAUSE).await {
            let Ok(reply) = http::try_send("GET", &format!("{url}/metrics"), &[], &[]).await else {
                continue;
            };
            let text = reply.text();
            let gauge =
                |line: &str| line.strip_prefix("matinee_bandwidth_reserved_bytes_per_second ")?.parse().ok();
            let bytes: f64 = text.lines().find_map(gauge).expect(&text);
            self.history().narrow_reserved_bps.push(8 * bytes as u64);
        }
    }

    async fn is_calm_since(&self, unix_ms: i64) -> Option<bool> {
        let mut events = self.anywhere.events(false).await.ok()?;
        while let Some(event) = events.next().await.ok()? {
            if event.time_unix_ms >= unix_ms && ["node", "leader", "set"].contains(&event.kind.as_str()) {
                return Some(false);
            }
        }
        Some(true)
    }
}
