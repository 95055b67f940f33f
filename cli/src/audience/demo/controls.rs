//! What the dashboard's buttons do in the demo: kill a process, start it again, cut the link, and start a sudden hit.
//!
//! A node that has checked the token writes one order to a Unix socket, and reads the state back as JSON.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use matinee_planner::workload::Request;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use crate::audience::crowd::Crowd;
use crate::local::{Link, LocalCluster, write_private};
use crate::output;

const HIT_LASTS: Duration = Duration::from_secs(20);
/// The time from one of the hit's viewers to the next, which about doubles the audience.
const HIT_GAP: Duration = Duration::from_millis(250);
const MAX_ORDER_BYTES: u64 = 256;
/// A node that is frozen in mid-order holds up the others for no longer.
const ORDER_PATIENCE: Duration = Duration::from_secs(1);

pub struct Controls<'a> {
    cluster: &'a LocalCluster,
    link: &'a Link,
    crowd: &'a Crowd,
    /// The place among the crowd's titles of the one that is a hit now.
    hit: watch::Sender<Option<usize>>,
}

impl<'a> Controls<'a> {
    pub fn new(cluster: &'a LocalCluster, link: &'a Link, crowd: &'a Crowd) -> Self {
        Self { cluster, link, crowd, hit: watch::Sender::new(None) }
    }

    /// If the socket fails, the demo goes on without its buttons.
    pub async fn run(&self, socket: &Path) -> Infallible {
        tokio::select! {
            Err(cause) = self.take_orders(socket) => {
                output::note(format_args!("warning: the dashboard has no demo buttons: {socket:?}: {cause}"));
                std::future::pending().await
            }
            never = self.bring_audiences() => never,
        }
    }

    async fn take_orders(&self, socket: &Path) -> std::io::Result<Infallible> {
        let listener = UnixListener::bind(socket)?;
        loop {
            let (stream, _) = listener.accept().await?;
            // A node that has just had itself killed does not wait for its answer.
            self.answer(stream).await.ok();
        }
    }

    async fn answer(&self, mut stream: UnixStream) -> std::io::Result<()> {
        let mut order = String::new();
        tokio::time::timeout(ORDER_PATIENCE, (&mut stream).take(MAX_ORDER_BYTES).read_to_string(&mut order))
            .await??;
        let answer = self.obey(&order).await.unwrap_or_else(|cause| json!({"error": format!("{cause:#}")}));
        stream.write_all(answer.to_string().as_bytes()).await
    }

    async fn obey(&self, order: &str) -> anyhow::Result<Value> {
        match order.split_once('/').unwrap_or((order, "")) {
            ("state", "") => {}
            ("hit", "") => self.start_hit().await?,
            ("cut", "") => self.link.set_cut(true),
            ("mend", "") => self.link.set_cut(false),
            ("kill", name) => self.cluster.switches.kill(name).await?,
            ("restart", name) => self.note_pid(name, self.cluster.switches.restart(name).await?)?,
            _ => anyhow::bail!("{order:?} is none of kill/NAME, restart/NAME, cut, mend and hit"),
        }
        let hit = self.hit.borrow().map(|title| &self.crowd.titles[title]);
        Ok(json!({"stopped": self.cluster.switches.stopped(), "hit": hit, "is_cut": self.link.is_cut()}))
    }

    /// Keeps `cluster.json` true, for those who try faults by hand as well.
    fn note_pid(&self, name: &str, pid: u32) -> anyhow::Result<()> {
        let path = self.cluster.dir.join("cluster.json");
        let mut description: Value = serde_json::from_slice(&std::fs::read(&path)?)?;
        for kind in ["nodes", "coordinators"] {
            let members = description[kind].as_array_mut().into_iter().flatten();
            members.filter(|member| member["name"] == name).for_each(|member| member["pid"] = pid.into());
        }
        write_private(&path, &serde_json::to_vec_pretty(&description)?)
    }

    /// Picks the reel that the cluster is least ready for: one with the fewest copies that can be reached.
    async fn start_hit(&self) -> anyhow::Result<()> {
        anyhow::ensure!(self.hit.borrow().is_none(), "a hit is on already");
        let (reels, stopped) = (self.cluster.client.list("reel-").await?, self.cluster.switches.stopped());
        let candidates = reels.iter().filter_map(|reel| {
            let copies = reel.replicas.iter().filter(|replica| !stopped.contains(&replica.node)).count();
            let place = self.crowd.titles.iter().position(|name| *name == reel.name)?;
            (copies > 0).then_some((copies, place))
        });
        let (_, title) = candidates.min().context("no reel is on a node that is running")?;
        self.hit.send_replace(Some(title));
        Ok(())
    }

    async fn bring_audiences(&self) -> Infallible {
        let mut changes = self.hit.subscribe();
        loop {
            let hit = *changes.borrow_and_update();
            if let Some(title) = hit {
                let requests =
                    (0..).map(|viewer| Request { time: HIT_GAP * viewer, title, site: viewer as usize });
                self.crowd.run(requests.take_while(|request| request.time < HIT_LASTS)).await;
                self.hit.send_replace(None);
            }
            changes.changed().await.ok();
        }
    }
}
