//! A cluster that `matinee up` runs, known only through its `cluster.json`.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{Process, Shell, until};

pub struct Up {
    pub process: Process,
    pub description: Value,
}

impl Up {
    /// The cluster is in the shell's folder `cluster`, on free ports.
    pub async fn start(shell: &Shell, flags: &str) -> Self {
        let path = shell.path("cluster/cluster.json");
        let stale = std::fs::read(&path).ok();
        let line = format!("{} up --dir cluster --port 0 {flags}", Shell::binary().display());
        let mut process = shell.start("up", &line.split_whitespace().map(String::from).collect::<Vec<_>>());

        let written = async || {
            assert!(process.0.try_wait().unwrap().is_none(), "up has ended");
            std::fs::read(&path).ok().filter(|text| Some(text) != stale.as_ref())
        };
        let description = serde_json::from_slice(&until("the cluster is up", written).await).unwrap();
        Self { process, description }
    }

    /// The nodes, and then the coordinators.
    pub fn members(&self) -> impl Iterator<Item = &Value> {
        ["nodes", "coordinators"].into_iter().flat_map(|kind| self.description[kind].as_array().unwrap())
    }

    pub fn member(&self, name: &str) -> &Value {
        self.members().find(|member| member["name"] == name).unwrap()
    }

    pub fn url(&self, node: &str) -> &str {
        self.member(node)["url"].as_str().unwrap()
    }

    pub fn pids(&self) -> Vec<u32> {
        self.members().map(|member| member["pid"].as_u64().unwrap() as u32).collect()
    }

    pub fn kill(&self, name: &str) {
        let pid = self.member(name)["pid"].as_i64().unwrap();
        kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL).unwrap();
    }

    /// Waits until none of the children is running.
    pub async fn children_ended(&self) {
        let is_running = |pid: &u32| {
            let mut threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
            threads.any(|thread| {
                std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| !stat.contains(") Z "))
            })
        };
        until("the children have ended", async || (!self.pids().iter().any(is_running)).then_some(())).await;
    }
}
