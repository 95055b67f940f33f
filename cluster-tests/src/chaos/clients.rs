//! Those who use the cluster while it suffers, and write down what they see.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use matinee_client::Client;
use tokio::time::{Instant, sleep};

use super::history::History;
use crate::{Cluster, Shell};

pub const PAUSE: Duration = Duration::from_millis(100);

pub struct Clients {
    pub began: Instant,
    pub homes: Vec<Home>,
    pub anywhere: Client,
    pub shell: Shell,
    /// Everything that was ever put, by its hash.
    pub contents: Mutex<HashMap<String, Bytes>>,
    history: Mutex<History>,
    is_stopped: AtomicBool,
}

pub struct Home {
    pub name: String,
    pub client: Client,
    pub url: String,
    pub s3_url: String,
}

impl Clients {
    pub fn new(cluster: &Cluster) -> Self {
        let (_, s3_urls) = cluster.shell.variables.iter().find(|(name, _)| name == "S3_URLS").unwrap();
        let home = |(name, s3_url): (String, &str)| Home {
            client: cluster.client_at(&name),
            url: cluster.url(&name),
            s3_url: s3_url.into(),
            name,
        };
        let homes = cluster.nodes().into_iter().zip(s3_urls.split(',')).map(home).collect();
        let (contents, history, is_stopped) = Default::default();
        Self {
            began: Instant::now(),
            homes,
            anywhere: cluster.client(),
            shell: cluster.shell.clone(),
            contents,
            history,
            is_stopped,
        }
    }

    pub fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }

    pub async fn goes_on(&self, pause: Duration) -> bool {
        sleep(pause).await;
        !self.is_stopped.load(Ordering::Relaxed)
    }
}
