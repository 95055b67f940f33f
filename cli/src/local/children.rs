//! The child processes of a local cluster, and their logs.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fs::OpenOptions;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::Context;
use futures::FutureExt;
use futures::future::{join_all, select_all};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{ChildStdin, Command};
use tokio::sync::{mpsc, oneshot, watch};

use crate::{output, serve};

const STOP_PATIENCE: Duration = Duration::from_secs(5);

pub struct Children {
    running: Vec<Child>,
    /// How to start each of those that have ended again.
    stopped: watch::Sender<BTreeMap<String, Launch>>,
    demo_socket: Option<PathBuf>,
    /// Holds the other end of `orders`, which therefore never closes.
    switches: Switches,
    orders: mpsc::Receiver<Order>,
}

/// Kills and restarts children while they are being supervised.
#[derive(Clone)]
pub struct Switches {
    orders: mpsc::Sender<Order>,
    stopped: watch::Receiver<BTreeMap<String, Launch>>,
}

enum Order {
    Kill(String, oneshot::Sender<anyhow::Result<()>>),
    Restart(String, oneshot::Sender<anyhow::Result<u32>>),
}

#[derive(Clone)]
struct Launch {
    argv: Vec<String>,
    dir: PathBuf,
}

struct Child {
    name: String,
    launch: Launch,
    process: tokio::process::Child,
    log: PathBuf,
    /// The child stops when this closes, as it does even if this process is killed.
    _input: Option<ChildStdin>,
}

impl Children {
    pub fn new(demo_socket: Option<PathBuf>) -> Self {
        let ((sender, orders), stopped) = (mpsc::channel(1), watch::Sender::default());
        let switches = Switches { orders: sender, stopped: stopped.subscribe() };
        Self { running: Vec::new(), stopped, demo_socket, switches, orders }
    }

    pub fn switches(&self) -> Switches {
        self.switches.clone()
    }

    /// Returns the process's id.
    pub fn start(&mut self, name: &str, argv: &[String], dir: &Path) -> anyhow::Result<u32> {
        let log = dir.join("logs").join(format!("{name}.log"));
        let file = OpenOptions::new()
            .create(true)
            .append(true)
            .open(&log)
            .with_context(|| format!("cannot write {log:?}"))?;

        // Variables that were meant for `up` must not be taken for a child's flags.
        let is_ours = |variable: &std::ffi::OsString| {
            variable
                .to_str()
                .is_some_and(|name| name.starts_with("MATINEE_") && !name.starts_with("MATINEE_LOG"))
        };
        let mut command = Command::new(&argv[0]);
        command.args(&argv[1..]).env_clear().envs(std::env::vars_os().filter(|(name, _)| !is_ours(name)));
        command.env(serve::STOP_WITH_INPUT, "1").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(file);
        command.envs(self.demo_socket.iter().map(|socket| (serve::DEMO_SOCKET, socket)));

        let mut process = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let pid = process.id().unwrap_or_default();
        let launch = Launch { argv: argv.into(), dir: dir.into() };
        self.stopped.send_modify(|stopped| drop(stopped.remove(name)));
        self.running.push(Child { name: name.into(), launch, _input: process.stdin.take(), process, log });
        Ok(pid)
    }

    /// Waits for a child to end, and says which and why.
    pub async fn next_death(&mut self) -> String {
        let (status, index) = first_to_end(&mut self.running).await;
        self.bury(index, status)
    }

    /// Reports deaths, and obeys the switches.
    pub async fn supervise(&mut self) -> Infallible {
        loop {
            tokio::select! {
                (status, index) = first_to_end(&mut self.running) => {
                    let death = self.bury(index, status);
                    // Ctrl-C reaches the children too, and then there is nothing to report.
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    output::note(death);
                }
                Some(order) = self.orders.recv() => match order {
                    Order::Kill(name, outcome) => drop(outcome.send(self.kill(&name).await)),
                    Order::Restart(name, outcome) => drop(outcome.send(self.restart(&name))),
                },
            }
        }
    }

    pub async fn stop(&mut self) {
        join_all(self.running.drain(..).map(Child::stop)).await;
    }

    async fn kill(&mut self, name: &str) -> anyhow::Result<()> {
        let index = self.running.iter().position(|child| child.name == name);
        let index = index.with_context(|| format!("{name:?} is not running"))?;
        self.running[index].process.start_kill()?;
        let status = self.running[index].process.wait().await;
        output::note(self.bury(index, status));
        Ok(())
    }

    fn restart(&mut self, name: &str) -> anyhow::Result<u32> {
        let launch = self.stopped.borrow().get(name).cloned();
        let Launch { argv, dir } = launch.with_context(|| format!("{name:?} has not stopped"))?;
        let pid = self.start(name, &argv, &dir)?;
        output::note(format_args!("{name} has been started again"));
        Ok(pid)
    }

    /// Takes a child that has ended off the list, and says which it was and why.
    fn bury(&mut self, index: usize, status: std::io::Result<ExitStatus>) -> String {
        let Child { name, launch, log, .. } = self.running.swap_remove(index);
        self.stopped.send_modify(|stopped| drop(stopped.insert(name.clone(), launch)));

        let logged = std::fs::read_to_string(&log).unwrap_or_default();
        let last_words = logged.lines().next_back().and_then(|line| line.strip_prefix("error: "));
        match (status, last_words) {
            (Ok(status), Some(cause)) if status.code().is_some() => format!("{name} has stopped: {cause}"),
            (Ok(status), _) => format!("{name} has stopped ({status}); its log is {log:?}"),
            (Err(cause), _) => format!("{name} is lost: {cause}"),
        }
    }
}

async fn first_to_end(children: &mut [Child]) -> (std::io::Result<ExitStatus>, usize) {
    if children.is_empty() {
        return std::future::pending().await;
    }
    let (status, index, _) = select_all(children.iter_mut().map(|child| child.process.wait().boxed())).await;
    (status, index)
}

impl Switches {
    /// Returns once the process has ended.
    pub async fn kill(&self, name: &str) -> anyhow::Result<()> {
        let (sender, outcome) = oneshot::channel();
        self.orders.send(Order::Kill(name.into(), sender)).await?;
        outcome.await?
    }

    /// Returns the new process's id.
    pub async fn restart(&self, name: &str) -> anyhow::Result<u32> {
        let (sender, outcome) = oneshot::channel();
        self.orders.send(Order::Restart(name.into(), sender)).await?;
        outcome.await?
    }

    /// The names of the children that have ended.
    pub fn stopped(&self) -> Vec<String> {
        self.stopped.borrow().keys().cloned().collect()
    }
}

impl Child {
    async fn stop(mut self) {
        if let Some(pid) = self.process.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            // One that was frozen by hand has to run again in order to stop.
            kill_process(pid, Signal::TERM).and_then(|()| kill_process(pid, Signal::CONT)).ok();
        }
        if tokio::time::timeout(STOP_PATIENCE, self.process.wait()).await.is_err() {
            self.process.kill().await.ok();
        }
    }
}
