//! A cluster whose processes the test starts one by one, each behind a relay or at a site.
//!
//! It has a loopback address of its own, so that any number of clusters can run at once.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use matinee_client::{Client, Event, NodeState, ReplicaState, Status, Upload};
use rustix::process::Signal;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::lines::let_in;
use crate::{Lines, Process, Release, Shell, Site, Viewer, Wires, noise, until};

pub const TOKEN: &str = "a-token-for-the-tests";
pub const SECRET: &str = "a-secret-for-the-tests";

#[derive(Clone)]
pub struct Plan {
    /// The further flags of `n1`, `n2` and so on.
    pub nodes: Vec<String>,
    pub disks: usize,
    pub coordinators: usize,
    /// The further flags of every coordinator.
    pub settings: String,
    /// Words that go in front of every server's command.
    pub wrapper: Vec<String>,
    /// Without them, nothing between the processes is counted or can be cut, and nothing slows it.
    pub has_relays: bool,
    /// With them, the processes are at sites, and reach each other across lines and not through relays.
    pub lines: Option<Lines>,
    /// The site of each process. One that is not named is at the first site.
    pub sites: BTreeMap<String, String>,
    /// The processes that start on release 0.1.0.
    pub old: Vec<String>,
}

impl Plan {
    /// Equal nodes with one coordinator.
    pub fn new(nodes: usize, node_flags: &str, settings: &str) -> Self {
        Self {
            nodes: vec![node_flags.into(); nodes],
            disks: 2,
            coordinators: 1,
            settings: settings.into(),
            wrapper: Vec::new(),
            has_relays: true,
            lines: None,
            sites: BTreeMap::new(),
            old: Vec::new(),
        }
    }

    pub fn coordinators(self, coordinators: usize) -> Self {
        Self { coordinators, ..self }
    }

    pub fn disks(self, disks: usize) -> Self {
        Self { disks, ..self }
    }

    /// Puts processes at sites, as in `[("n2", "ship")]`. It may name some that are only added later.
    pub fn across(self, lines: &Lines, sites: &[(&str, &str)]) -> Self {
        let sites = sites.iter().map(|&(process, site)| (process.into(), site.into())).collect();
        Self { lines: Some(lines.clone()), sites, ..self }
    }

    pub fn old(self, processes: &[&str]) -> Self {
        Self { old: processes.iter().map(|&name| name.into()).collect(), ..self }
    }

    pub async fn start(self) -> Cluster {
        let cluster = self.launch(Shell::default()).await;
        cluster.ready().await;
        cluster
    }

    /// Starts every process, on whatever is in the shell's folder.
    pub async fn launch(self, shell: Shell) -> Cluster {
        let ip = Ipv4Addr::new(127, rand::random_range(1..255), rand::random(), rand::random_range(1..255));
        let (wires, relays, members) = Default::default();
        let mut cluster = Cluster { members, shell, wires, relays, ip, plan: self.clone() };
        cluster.shell.variables =
            [("MATINEE_TOKEN", TOKEN), ("MATINEE_SECRET", SECRET), ("MATINEE_SERVER", "")]
                .map(|(name, value)| (name.into(), value.into()))
                .into();
        cluster
            .shell
            .variables
            .extend(std::env::var("MATINEE_LOG").map(|level| ("MATINEE_LOG".into(), level)));

        let founders: Vec<_> = (1..=self.coordinators).map(|number| format!("c{number}")).collect();
        for name in &founders {
            cluster.add_coordinator(name, &founders).await;
        }
        for flags in &self.nodes {
            cluster.add_node(flags).await;
        }
        cluster
    }
}

pub struct Cluster {
    members: BTreeMap<String, Member>,
    /// Its commands reach this cluster.
    pub shell: Shell,
    pub wires: Arc<Wires>,
    relays: JoinSet<()>,
    ip: Ipv4Addr,
    plan: Plan,
}

struct Member {
    release: Release,
    arguments: Vec<String>,
    process: Option<Process>,
}

/// Starting and stopping.
impl Cluster {
    pub async fn add_coordinator(&mut self, name: &str, members: &[String]) {
        let members: Vec<_> =
            members.iter().map(|member| format!("--member {member}={}", self.address(member))).collect();
        let (dir, listen) = (self.shell.path(name), self.listen_address(name));
        let flags =
            format!("--dir {} --listen {listen} {} {}", dir.display(), members.join(" "), self.plan.settings);
        self.add(name, &format!("coordinator {flags}")).await;
    }

    /// Returns its name.
    pub async fn add_node(&mut self, flags: &str) -> String {
        let name = format!("n{}", self.nodes().len() + 1);
        let coordinators: Vec<_> =
            self.coordinators().iter().map(|name| self.address(name).to_string()).collect();
        let disks: Vec<_> =
            self.disks(&name).iter().map(|disk| format!("--disk {}", disk.display())).collect();
        let mut listen = self.port(&name, 7400);
        if let Some(site) = self.site_of(&name).cloned() {
            self.relays.spawn(let_in(listen, site));
            listen.set_ip(Ipv4Addr::UNSPECIFIED.into());
        }
        let line = format!(
            "node --listen {listen} --peer-listen {} --advertise {} --coordinator {} {} {flags}",
            self.listen_address(&name),
            self.address(&name),
            coordinators.join(","),
            disks.join(" "),
        );
        self.add(&name, &line).await;
        self.shell.variables[2].1 =
            self.nodes().iter().map(|node| self.url(node)).collect::<Vec<_>>().join(",");
        name
    }

    pub fn kill(&mut self, name: &str) {
        self.member(name).process = None;
    }

    pub async fn stop(&mut self, name: &str) {
        let mut process = self.member(name).process.take().unwrap();
        process.signal(Signal::TERM);
        assert!(process.ended().await.success(), "{name} did not stop cleanly");
    }

    /// Stops every server by closing its input, which reaches it through any wrapper.
    pub async fn stop_all(&mut self) {
        let mut processes: Vec<_> =
            self.members.values_mut().filter_map(|member| member.process.take()).collect();
        processes.iter_mut().for_each(|process| drop(process.0.stdin.take()));
        for process in &mut processes {
            process.ended().await;
        }
    }

    pub fn restart(&mut self, name: &str) {
        self.kill(name);
        let member = &self.members[name];
        let binary = member.release.binary().to_str().unwrap().to_owned();
        let argv = [&self.plan.wrapper[..], &[binary], &member.arguments].concat();
        let process = match self.site_of(name) {
            Some(site) => self.shell.at(site).start(name, &argv),
            None => self.shell.start(name, &argv),
        };
        self.wires.know(name, process.id());
        self.member(name).process = Some(process);
    }

    /// Restarts a process with further flags, which it keeps.
    pub fn relaunch(&mut self, name: &str, flags: &str) {
        self.member(name).arguments.extend(flags.split_whitespace().map(String::from));
        self.restart(name);
    }

    /// Takes a flag and its value from those that a process is next started with.
    pub fn forget_flag(&mut self, name: &str, flag: &str) {
        let arguments = &mut self.member(name).arguments;
        let index = arguments.iter().position(|argument| argument == flag).unwrap();
        arguments.drain(index..index + 2);
    }

    /// The same for a flag that has no value.
    pub fn forget_switch(&mut self, name: &str, flag: &str) {
        self.member(name).arguments.retain(|argument| argument != flag);
    }

    /// Restarts a process with further flags, and waits until it is in touch.
    pub async fn restart_with(&mut self, name: &str, flags: &str) {
        self.relaunch(name, flags);
        self.ready().await;
    }

    /// Upgrades a process in place or rolls it back: stops it cleanly, and starts `release` on what it stored.
    pub async fn switch(&mut self, name: &str, release: Release) {
        self.stop(name).await;
        self.restart_as(name, release);
        self.ready().await;
    }

    pub fn restart_as(&mut self, name: &str, release: Release) {
        self.member(name).release = release;
        self.restart(name);
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        self.members[name].process.iter().for_each(|process| process.signal(signal));
    }

    /// Kills a process, and takes away all that it had stored.
    pub fn wipe(&mut self, name: &str) {
        self.kill(name);
        std::fs::remove_dir_all(self.shell.path(name)).unwrap();
    }

    pub fn freeze(&self, name: &str) {
        self.signal(name, Signal::STOP);
    }

    pub fn thaw(&self, name: &str) {
        self.signal(name, Signal::CONT);
    }

    /// Cuts a process off from all the others, both ways. Clients still reach it.
    pub fn isolate(&self, name: &str) {
        assert!(self.plan.lines.is_none(), "there are no relays to cut; set the site's line to `Line::DEAD`");
        for other in self.members.keys() {
            self.wires.cut(name, other);
            self.wires.cut(other, name);
        }
    }

    /// What `--check` says of a process, with its own flags.
    pub async fn is_ready(&self, name: &str) -> bool {
        let shell = self.site_of(name).map_or_else(|| self.shell.clone(), |site| self.shell.at(site));
        let words: Vec<_> =
            self.members[name].arguments.iter().map(String::as_str).chain(["--check"]).collect();
        shell.run_words(&words).await.status == Some(0)
    }

    /// The servers that have ended by themselves.
    pub fn fallen(&mut self) -> Vec<String> {
        let has_ended = |process: &mut Process| process.0.try_wait().unwrap().is_some();
        self.members
            .iter_mut()
            .filter_map(|(name, member)| member.process.as_mut().is_some_and(has_ended).then(|| name.clone()))
            .collect()
    }

    async fn add(&mut self, name: &str, line: &str) {
        if self.plan.lines.is_none() {
            let listener = TcpListener::bind(self.port(name, 7600)).await.unwrap();
            let target = self.listen_address(name);
            self.wires.clone().relay(&mut self.relays, listener, name.into(), target);
        }

        let release = if self.plan.old.iter().any(|old| old == name) { Release::Old } else { Release::New };
        let arguments = format!("{line} --name {name}").split_whitespace().map(String::from).collect();
        self.members.insert(name.into(), Member { release, arguments, process: None });
        self.restart(name);
    }

    fn member(&mut self, name: &str) -> &mut Member {
        self.members.get_mut(name).unwrap()
    }
}

/// Where things are.
impl Cluster {
    pub fn nodes(&self) -> Vec<String> {
        self.members.keys().filter(|name| name.starts_with('n')).cloned().collect()
    }

    pub fn coordinators(&self) -> Vec<String> {
        self.members.keys().filter(|name| name.starts_with('c')).cloned().collect()
    }

    /// Where the test reaches a node, and so do programs at the node's own site. It crosses no line.
    pub fn url(&self, node: &str) -> String {
        format!("http://{}", self.port(node, 7400))
    }

    /// Restarts the nodes with the S3 API, and returns its addresses. The shell has them too, and the token's keys.
    pub async fn serve_s3(&mut self) -> Vec<String> {
        let mut urls = Vec::new();
        for node in self.nodes() {
            let address = self.port(&node, 7300);
            if let Some(site) = self.site_of(&node).cloned() {
                self.relays.spawn(let_in(address, site));
            }
            self.relaunch(&node, &format!("--s3-listen {address}"));
            urls.push(format!("http://{address}"));
        }
        let keys = self.shell.run("s3-keys").await.text();
        let keys =
            keys.lines().filter_map(|line| line.split_once('=')).map(|(name, key)| (name.into(), key.into()));
        self.shell.variables.extend(keys.chain([("S3_URLS".into(), urls.join(","))]));
        self.ready().await;
        urls
    }

    /// Where programs at other sites reach a node, across the lines.
    pub fn url_from_afar(&self, node: &str) -> String {
        format!("http://{}:{}", self.site_of(node).unwrap().address, self.port(node, 7400).port())
    }

    /// Its commands run at a site, and reach the nodes that are there.
    pub fn shell_at(&self, site: &str) -> Shell {
        self.shell.at(self.plan.lines.as_ref().unwrap().site(site))
    }

    /// Where the other processes reach one.
    pub fn address(&self, name: &str) -> SocketAddr {
        let has_relay = self.plan.has_relays && self.plan.lines.is_none();
        if has_relay { self.port(name, 7600) } else { self.listen_address(name) }
    }

    pub fn disks(&self, node: &str) -> Vec<PathBuf> {
        (1..=self.plan.disks).map(|disk| self.shell.path(&format!("{node}/disk{disk}"))).collect()
    }

    /// The names of the replicas' files on a node's disks.
    pub fn files(&self, node: &str) -> Vec<String> {
        let folders = self.disks(node).into_iter().flat_map(|disk| std::fs::read_dir(disk.join("replicas")));
        folders.flatten().flatten().map(|file| file.file_name().into_string().unwrap()).collect()
    }

    pub fn pid(&self, name: &str) -> u32 {
        self.members[name].process.as_ref().unwrap().id()
    }

    fn listen_address(&self, name: &str) -> SocketAddr {
        let mut address = self.port(name, 7800);
        if let Some(site) = self.site_of(name) {
            address.set_ip(site.address.into());
        }
        address
    }

    fn site_of(&self, name: &str) -> Option<&Site> {
        let lines = self.plan.lines.as_ref()?;
        Some(self.plan.sites.get(name).map_or(lines.first_site(), |site| lines.site(site)))
    }

    fn port(&self, name: &str, base: u16) -> SocketAddr {
        (self.ip, base + name[1..].parse::<u16>().unwrap() + if name.starts_with('c') { 100 } else { 0 })
            .into()
    }
}

/// Using it.
impl Cluster {
    pub fn client(&self) -> Client {
        Client::new(self.nodes().iter().map(|node| self.url(node))).unwrap().with_token(TOKEN).unwrap()
    }

    pub fn client_at(&self, node: &str) -> Client {
        Client::new([self.url(node)]).unwrap().with_token(TOKEN).unwrap()
    }

    /// Puts noise at `node`, with its first replica there, and returns it.
    pub async fn put(&self, name: &str, size: usize, rate_bps: u64, node: &str) -> Bytes {
        let data = noise(&format!("{name} {size}"), size);
        let upload = Upload::new(name, size as u64).rate_bps(rate_bps).node(node);
        self.client_at(node).put(upload, &data[..]).await.unwrap();
        data
    }

    /// A viewer at `home` who takes exactly the title's rate.
    pub async fn watch(&self, name: &str, home: &str, expected: &Bytes) -> Viewer {
        Viewer::watch(self.client_at(home).play_steady(name, 0).await.unwrap(), expected.clone())
    }

    /// The nodes with a complete replica.
    pub async fn holders(&self, name: &str) -> Vec<String> {
        let replicas = self.client().info(name).await.map(|title| title.replicas).unwrap_or_default();
        replicas
            .into_iter()
            .filter(|replica| replica.state == ReplicaState::Complete)
            .map(|replica| replica.node)
            .collect()
    }

    pub async fn events(&self, kind: &str) -> Vec<Event> {
        let (mut events, mut found) = (self.client().events(false).await.unwrap(), Vec::new());
        while let Some(event) = events.next().await.unwrap() {
            found.extend(Some(event).filter(|event| event.kind == kind));
        }
        found
    }

    /// Waits for a leader whose status meets `condition`.
    pub async fn status_when(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        let clients: Vec<_> = self.nodes().iter().map(|node| self.client_at(node)).collect();
        let look = async || {
            let answers = futures::future::join_all(clients.iter().map(Client::status)).await;
            answers.into_iter().flatten().find(|status| status.leader.is_some() && condition(status))
        };
        until(what, look).await
    }

    pub async fn leader(&self) -> String {
        self.status_when("there is a leader", |_| true).await.leader.unwrap()
    }

    /// Waits until every node that is running is in touch with a leader.
    pub async fn ready(&self) {
        for node in self.nodes().iter().filter(|node| self.members[*node].process.is_some()) {
            let is_in_touch = |status: &Status| {
                status.leader.is_some()
                    && status.nodes.iter().any(|seen| seen.name == *node && seen.state != NodeState::Down)
            };
            until(&format!("{node} is in touch"), async || {
                self.client_at(node).status().await.ok().filter(is_in_touch)
            })
            .await;
        }
    }
}
