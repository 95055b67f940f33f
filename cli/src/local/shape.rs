//! The processes of a local cluster: how many, how large and on which ports. Its folder remembers that.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Context;
use matinee_model::stripe::Layout;
use matinee_model::{Rate, Size};
use serde::{Deserialize, Serialize};

use super::children::Children;
use super::description::{self, Description, Keys, write_private};
use super::{Link, SettingOptions};
use crate::config::read_text;
use crate::exit::wrong_usage;

const FORMAT: u32 = 1;
const USUAL_PORT: u16 = 7400;
/// Below the ports that systems give to outgoing connections, so that a dead child's stays free for it.
const FREE_PORTS: Range<u16> = 20_000..32_000;

/// What is not given stays as it was.
#[derive(Default, clap::Args)]
pub struct ShapeOptions {
    /// The first node's port, which the others follow; 0 picks free ones [default: 7400]
    #[arg(long)]
    pub port: Option<u16>,
    /// The number of nodes [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=100), value_name = "N")]
    pub nodes: Option<u16>,
    /// How many of the nodes, from the last, are edges, which hold no required copies [default: 0]
    #[arg(long, value_name = "N")]
    pub edges: Option<u16>,
    /// The number of coordinators: 1, 3 or 5 [default: 3]
    #[arg(long, value_parser = coordinators, value_name = "N")]
    pub coordinators: Option<u16>,
    /// The number of disks in each node, each a folder [default: 4]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=64), value_name = "N")]
    pub disks: Option<u16>,
    /// What each node can stream [default: 10Gbit]
    #[arg(long, value_name = "RATE")]
    pub bandwidth: Option<Rate>,
    /// Each node's room for titles [default: 20GiB]
    #[arg(long, value_name = "SIZE")]
    pub storage: Option<Size>,
    /// How titles lie on each node's disks: auto, parity, double-parity, mirror or segment [default: auto]
    #[arg(long)]
    pub layout: Option<Layout>,
    /// Make each disk this slow [default: unlimited]
    #[arg(long, value_parser = crate::serve::disk_rate, value_name = "RATE")]
    pub disk_rate: Option<Rate>,
    /// Require the token, or an address from `matinee url`, even to watch or list
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "true|false")]
    pub private: Option<bool>,
    #[arg(skip)]
    pub demo: DemoOptions,
}

/// These are not remembered, so `up` on the demo's folder gives an ordinary cluster.
#[derive(Clone, Default)]
pub struct DemoOptions {
    /// Where the dashboard's buttons reach the demo.
    pub socket: Option<PathBuf>,
    /// What the nodes reach each other through, if not directly.
    pub link: Option<Link>,
    /// In place of `storage`, for every node but the first.
    pub site_storage: Option<Size>,
}

#[derive(Serialize, Deserialize)]
pub struct Shape {
    format: u32,
    /// As it was asked for, so 0 for any.
    port: u16,
    disks: u16,
    bandwidth_bps: u64,
    storage_bytes: u64,
    layout: String,
    disk_rate_bps: u64,
    private: bool,
    #[serde(default)]
    edges: u16,
    node_ports: Vec<u16>,
    peer_ports: Vec<u16>,
    #[serde(default)]
    s3_ports: Vec<u16>,
    coordinator_ports: Vec<u16>,
}

impl Default for Shape {
    fn default() -> Self {
        Self {
            format: FORMAT,
            port: USUAL_PORT,
            disks: 4,
            bandwidth_bps: Rate::mbit(10_000).0,
            storage_bytes: 20 << 30,
            layout: Layout::default().to_string(),
            disk_rate_bps: Rate::UNLIMITED.0,
            private: false,
            edges: 0,
            node_ports: vec![0; 3],
            peer_ports: Vec::new(),
            s3_ports: Vec::new(),
            coordinator_ports: vec![0; 3],
        }
    }
}

impl Shape {
    /// Lays `options` over what `dir` remembers, finds ports, and remembers the result.
    pub fn settle(dir: &Path, options: &ShapeOptions) -> anyhow::Result<Self> {
        let path = dir.join("shape.json");
        let before = path.exists().then(|| Self::read(&path)).transpose()?;
        before.iter().try_for_each(|before| before.check_change(options))?;

        let mut shape = before.unwrap_or_default();
        shape.port = options.port.unwrap_or(shape.port);
        shape.disks = options.disks.unwrap_or(shape.disks);
        shape.bandwidth_bps = options.bandwidth.map_or(shape.bandwidth_bps, |rate| rate.0);
        shape.storage_bytes = options.storage.map_or(shape.storage_bytes, |size| size.0);
        shape.layout = options.layout.map_or(shape.layout, |layout| layout.to_string());
        shape.disk_rate_bps = options.disk_rate.map_or(shape.disk_rate_bps, |rate| rate.0);
        shape.private = options.private.unwrap_or(shape.private);
        options.nodes.inspect(|&count| shape.node_ports.resize(count.into(), 0));
        options.coordinators.inspect(|&count| shape.coordinator_ports.resize(count.into(), 0));
        shape.peer_ports.resize(shape.node_ports.len(), 0);
        shape.s3_ports.resize(shape.node_ports.len(), 0);
        shape.edges = options.edges.unwrap_or(shape.edges);
        if usize::from(shape.edges) >= shape.node_ports.len() {
            return Err(wrong_usage("--edges must be fewer than the nodes, or no node could hold a title"));
        }

        shape.find_ports()?;
        write_private(&path, &serde_json::to_vec_pretty(&shape)?)?;
        Ok(shape)
    }

    /// Starts every process.
    pub fn launch(
        &self,
        dir: &Path,
        settings: SettingOptions,
        token: String,
        demo: &DemoOptions,
        children: &mut Children,
    ) -> anyhow::Result<Description> {
        let text =
            |path: &Path| path.to_str().map(str::to_owned).with_context(|| format!("{path:?} is not UTF-8"));
        let (program, dir_text) = (text(&std::env::current_exe()?)?, text(dir)?);
        let command = |role: &str, name: &str, flags: Vec<(&str, String)>| {
            let shared = [("name", name.to_owned()), ("secret-file", format!("{dir_text}/secret"))];
            let flags =
                shared.into_iter().chain(flags).flat_map(|(flag, value)| [format!("--{flag}"), value]);
            [program.clone(), role.to_owned()].into_iter().chain(flags).collect::<Vec<_>>()
        };
        let mut description =
            Description { s3: Some(Keys::of(&token)), token, nodes: Vec::new(), coordinators: Vec::new() };

        let coordinators: Vec<_> = (1..)
            .zip(&self.coordinator_ports)
            .map(|(number, &port)| (format!("c{number}"), address(port)))
            .collect();
        for (name, listen) in &coordinators {
            let mut flags = vec![("dir", format!("{dir_text}/{name}")), ("listen", listen.clone())];
            flags.extend(coordinators.iter().map(|(name, address)| ("member", format!("{name}={address}"))));
            flags.extend(settings.link.map(|link| ("link", exactly(link.0, "bit"))));
            flags.extend(settings.policy.map(|policy| ("policy", policy.to_string())));
            flags.extend(settings.copies.map(|copies| ("copies", copies.to_string())));
            flags.extend(settings.ahead.map(|ahead| ("ahead", format!("{}ms", ahead.as_millis()))));

            let argv = command("coordinator", name, flags);
            let pid = children.start(name, &argv, dir)?;
            description.coordinators.push(description::Coordinator { name: name.clone(), pid, argv });
        }

        for (number, (&port, &peer_port)) in (1..).zip(self.node_ports.iter().zip(&self.peer_ports)) {
            let (name, s3_address) = (format!("n{number}"), address(self.s3_ports[number - 1]));
            let disks: Vec<_> =
                (1..=self.disks).map(|disk| format!("{dir_text}/{name}/disk{disk}")).collect();
            let storage = demo.site_storage.filter(|_| number > 1).unwrap_or(Size(self.storage_bytes));
            let mut flags = vec![
                ("token-file", format!("{dir_text}/token")),
                ("listen", address(port)),
                ("peer-listen", address(peer_port)),
                ("s3-listen", s3_address.clone()),
                ("bandwidth", exactly(self.bandwidth_bps, "bit")),
                ("storage", exactly(storage.0, "B")),
                ("layout", self.layout.clone()),
                ("disk-rate", exactly(self.disk_rate_bps, "bit")),
            ];
            flags.extend(coordinators.iter().map(|(_, address)| ("coordinator", address.clone())));
            flags.extend(disks.iter().map(|disk| ("disk", disk.clone())));
            if let Some(link) = &demo.link {
                let relay_port =
                    link.relay_to(peer_port).with_context(|| format!("cannot relay to {name}"))?;
                flags.push(("advertise", address(relay_port)));
            }

            let mut argv = command("node", &name, flags);
            argv.extend(self.private.then(|| "--private".to_owned()));
            argv.extend(
                (number + usize::from(self.edges) > self.node_ports.len()).then(|| "--edge".to_owned()),
            );
            let pid = children.start(&name, &argv, dir)?;
            description.nodes.push(description::Node {
                name,
                url: format!("http://{}", address(port)),
                s3_url: format!("http://{s3_address}"),
                pid,
                argv,
                disks,
            });
        }
        Ok(description)
    }

    fn read(path: &Path) -> anyhow::Result<Self> {
        let unreadable = || format!("cannot read {path:?}");
        let value: serde_json::Value = serde_json::from_str(&read_text(path)?).with_context(unreadable)?;
        anyhow::ensure!(
            value["format"].as_u64() <= Some(FORMAT.into()),
            "{path:?} has format {}; run a newer release",
            value["format"]
        );
        let shape: Self = serde_json::from_value(value).with_context(unreadable)?;
        anyhow::ensure!(!shape.node_ports.is_empty() && !shape.coordinator_ports.is_empty(), unreadable());
        Ok(shape)
    }

    /// A cluster may grow, but to leave out a node or a disk would hide the titles on it.
    fn check_change(&self, options: &ShapeOptions) -> anyhow::Result<()> {
        let (nodes, coordinators) = (self.node_ports.len(), self.coordinator_ports.len());
        let problem = if options.nodes.is_some_and(|count| usize::from(count) < nodes) {
            format!("{nodes} nodes, and cannot have fewer")
        } else if options.disks.is_some_and(|count| count < self.disks) {
            format!("{} disks in each node, and cannot have fewer", self.disks)
        } else if options.coordinators.is_some_and(|count| usize::from(count) != coordinators) {
            format!("{coordinators} coordinators, and `up` cannot change that")
        } else {
            return Ok(());
        };
        Err(wrong_usage(format!(
            "the cluster in this folder has {problem}; leave the flag out, or choose another --dir"
        )))
    }

    /// Keeps the ports from before where they are still free.
    fn find_ports(&mut self) -> anyhow::Result<()> {
        let listen = |port: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let mut held = Vec::new();
        let mut open: Vec<_> =
            self.peer_ports.iter_mut().chain(&mut self.coordinator_ports).chain(&mut self.s3_ports).collect();

        if self.port == 0 {
            open.splice(..0, &mut self.node_ports);
        } else {
            for (port, wanted) in self.node_ports.iter_mut().zip(u32::from(self.port)..) {
                *port = wanted
                    .try_into()
                    .map_err(|_| wrong_usage("--port leaves no ports for the other nodes"))?;
                held.push(listen(*port).map_err(|cause| {
                    anyhow::anyhow!(
                        "cannot listen on port {port}: {cause}; choose another --port, or 0 for any"
                    )
                })?);
            }
        }

        for port in open {
            let candidates = [*port]
                .into_iter()
                .chain(std::iter::repeat_with(|| rand::random_range(FREE_PORTS)).take(1000));
            let listener = candidates
                .filter(|&port| port != 0)
                .find_map(|port| listen(port).ok())
                .context("no port is free")?;
            *port = listener.local_addr()?.port();
            held.push(listener);
        }
        Ok(())
    }
}

fn address(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

/// A capacity with no rounding.
fn exactly(amount: u64, unit: &str) -> String {
    if amount == u64::MAX { "unlimited".into() } else { format!("{amount}{unit}") }
}

fn coordinators(text: &str) -> Result<u16, &'static str> {
    text.parse().ok().filter(|count| [1, 3, 5].contains(count)).ok_or("it must be 1, 3 or 5")
}
