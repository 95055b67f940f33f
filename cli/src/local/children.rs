//! The child processes of a local cluster, and their logs.

use std::convert::Infallible;
use std::fs::OpenOptions;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::Context;
use futures::FutureExt;
use futures::future::{join_all, select_all};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{ChildStdin, Command};

use crate::{output, serve};

const STOP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Children(Vec<Child>);

struct Child {
    name: String,
    process: tokio::process::Child,
    log: PathBuf,
    /// The child stops when this closes, as it does even if this process is killed.
    _input: Option<ChildStdin>,
}

impl Children {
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

        let mut process = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let pid = process.id().unwrap_or_default();
        self.0.push(Child { name: name.into(), _input: process.stdin.take(), process, log });
        Ok(pid)
    }

    /// Waits for a child to end, and says which and why.
    pub async fn next_death(&mut self) -> String {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let (status, index, _) =
            select_all(self.0.iter_mut().map(|child| child.process.wait().boxed())).await;
        let Child { name, log, .. } = self.0.swap_remove(index);

        let logged = std::fs::read_to_string(&log).unwrap_or_default();
        let last_words = logged.lines().next_back().and_then(|line| line.strip_prefix("error: "));
        match (status, last_words) {
            (Ok(status), Some(cause)) if status.code().is_some() => format!("{name} has stopped: {cause}"),
            (Ok(status), _) => format!("{name} has stopped ({status}); its log is {log:?}"),
            (Err(cause), _) => format!("{name} is lost: {cause}"),
        }
    }

    pub async fn report_deaths(&mut self) -> Infallible {
        loop {
            let death = self.next_death().await;
            // Ctrl-C reaches the children too, and then there is nothing to report.
            tokio::time::sleep(Duration::from_millis(100)).await;
            output::note(death);
        }
    }

    pub async fn stop(&mut self) {
        join_all(self.0.drain(..).map(Child::stop)).await;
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
