//! `matinee node`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use matinee_model::cluster::Capacity;
use matinee_model::stripe::{Layout, ParityUse};
use matinee_model::{MemberName, Rate, Size};
use matinee_node::{Config, Network, StorePlan, Tls, Tokens};

use super::ServerOptions;
use crate::Options;
use crate::exit::wrong_usage;

#[derive(clap::Args)]
#[command(after_help = crate::config::HELP)]
pub struct Node {
    /// The node's name, which its disks remember
    #[arg(long)]
    name: MemberName,
    /// A folder on a disk of its own; repeat it for each disk
    #[arg(long, required = true, value_name = "DIR")]
    disk: Vec<PathBuf>,
    /// A coordinator's host and port; repeat it for each
    #[arg(long, required = true, value_delimiter = ',', value_name = "ADDRESS")]
    coordinator: Vec<String>,
    /// Where to listen for viewers and clients, over HTTP and gRPC
    #[arg(long, default_value = "0.0.0.0:7400", value_name = "ADDRESS")]
    listen: SocketAddr,
    /// Where clients reach this node, so that the viewers of one that dies can come here
    #[arg(long)]
    url: Option<String>,
    /// Where to listen for clients of the S3 API, as in 0.0.0.0:7410 [default: nowhere]
    #[arg(long, value_name = "ADDRESS")]
    s3_listen: Option<SocketAddr>,
    /// Clear away a multipart upload that began here once nothing has been added to it for this long
    #[arg(long, default_value = "24h", value_parser = abandon_after, value_name = "TIME")]
    s3_abandon_after: Duration,
    /// Where to listen for other nodes
    #[arg(long, default_value = "0.0.0.0:7450", value_name = "ADDRESS")]
    peer_listen: SocketAddr,
    /// The host and port at which other nodes reach that [default: --peer-listen, or this machine's name]
    #[arg(long, value_name = "ADDRESS")]
    advertise: Option<String>,
    /// What the disks can stream, to viewers and other nodes together
    #[arg(long, default_value = "10Gbit", value_name = "RATE")]
    bandwidth: Rate,
    /// The room for titles; it is never more than the disks have
    #[arg(long, default_value = "unlimited", value_name = "SIZE")]
    storage: Size,
    /// What this site's own line can send
    #[arg(long, default_value = "unlimited", value_name = "RATE")]
    uplink: Rate,
    /// What it can receive
    #[arg(long, default_value = "unlimited", value_name = "RATE")]
    downlink: Rate,
    /// Hold no required copies, need no open port, and keep the line quiet, so that this site can come and go
    #[arg(long)]
    edge: bool,
    /// How titles lie on the disks, unless they are put with their own: auto, parity, double-parity, mirror or segment
    #[arg(long, default_value_t)]
    layout: Layout,
    /// The copies of each block of a mirrored title
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(2..), value_name = "N")]
    mirrors: u8,
    /// The size of a segment; 0B is plain round-robin [default: the mean title over the number of disks]
    #[arg(long, value_name = "SIZE")]
    segment_size: Option<Size>,
    /// The memory for the verified bytes of titles in demand
    #[arg(long, default_value = "256MiB", value_name = "SIZE")]
    cache: Size,
    /// Make each disk this slow, to see how the node copes
    #[arg(long, default_value = "unlimited", value_parser = disk_rate, value_name = "RATE")]
    disk_rate: Rate,
    /// Never read parity to get round a busy disk, in order to measure what that gains
    #[arg(long, hide = true)]
    no_detours: bool,
    /// Take this empty --disk as new, in place of the disk that is missing there
    #[arg(long, value_name = "DIR")]
    replace_disk: Vec<PathBuf>,
    /// How long to wait for a correction when a new --disk has come just as a known one has gone
    #[arg(long, default_value = "10m", value_parser = matinee_model::parse_duration, value_name = "TIME")]
    new_disk_grace: Duration,
    /// Require the token, or an address from `matinee url`, even to watch or list
    #[arg(long)]
    private: bool,
    /// Serve HTTPS and gRPC over TLS with this certificate chain, in PEM; a renewed one is taken up by itself
    #[arg(long, requires = "tls_key", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, requires = "tls_cert", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Believe X-Forwarded-For, -Proto, -Host and -Prefix from these addresses, as in 10.0.0.0/8; repeat it for each
    #[arg(long, value_delimiter = ',', value_name = "CIDR")]
    trusted_proxy: Vec<Network>,

    /// The connections of viewers and clients that may be open at once
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000), value_name = "N")]
    max_connections: u32,
    /// The viewings that one address may have at once; lower it unless a proxy or a NAT is in front
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..), value_name = "N")]
    viewings_per_address: u64,
    /// Add a line for each new viewer to this CSV file, which `matinee plan simulate --trace` reads
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    #[command(flatten)]
    server: ServerOptions,
}

impl Node {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        if self.server.check {
            return check(super::own_address(self.listen)).context("the node is not ready");
        }
        let credentials = self.server.credentials()?;
        let tokens = options.tokens()?.ok_or_else(|| {
            wrong_usage("the token that clients must show is missing; give every node the same --token-file")
        })?;
        let tls = self.tls_cert.zip(self.tls_key).map(|(chain, key)| Tls::open(chain, key)).transpose()?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let url = self
            .url
            .or_else(|| (!self.listen.ip().is_unspecified()).then(|| format!("{scheme}://{}", self.listen)));
        // Only its form is checked, as this machine need not trust the certificate.
        url.iter().try_for_each(|url| {
            matinee_client::Client::new([url.replacen("https:", "http:", 1)]).map(drop)
        })?;

        let config = Config {
            name: self.name,
            listen: self.listen,
            url,
            s3_listen: self.s3_listen,
            abandon_after: self.s3_abandon_after,
            peer_listen: self.peer_listen,
            advertise: self.advertise.unwrap_or_else(|| reachable(self.peer_listen)),
            coordinators: self.coordinator,
            store: StorePlan {
                disks: self.disk,
                replacements: self.replace_disk,
                new_disk_grace: self.new_disk_grace.min(Duration::from_secs(365 * 86_400)),
                capacity: Capacity {
                    bandwidth: self.bandwidth,
                    storage: self.storage,
                    uplink: self.uplink,
                    downlink: self.downlink,
                },
                layout: self.layout,
                mirrors: self.mirrors,
                segment: self.segment_size,
                parity_use: if self.no_detours { ParityUse::Never } else { ParityUse::default() },
                cache: self.cache,
                disk_rate: self.disk_rate,
            },
            credentials,
            tokens: Tokens::parse(&tokens, options.token_file.clone()).map_err(wrong_usage)?,
            is_edge: self.edge,
            is_private: self.private,
            tls,
            trusted_proxies: self.trusted_proxy,
            max_connections: self.max_connections as usize,
            viewings_per_address: self.viewings_per_address,
            access_log: self.access_log,
            demo_socket: std::env::var_os(super::DEMO_SOCKET).map(PathBuf::from),
        };
        for address in config.coordinators.iter().chain([&config.advertise]) {
            config.credentials.channel(address).map_err(wrong_usage)?;
        }
        Ok(matinee_node::run(config, self.server.prepare()?).await?)
    }
}

fn check(address: SocketAddr) -> anyhow::Result<()> {
    let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(5)));
    Ok(ureq::Agent::from(config.build()).get(format!("http://{address}/readyz")).call().map(drop)?)
}

/// The address that others can use for one on which this machine listens.
pub fn reachable(listen: SocketAddr) -> String {
    match listen.ip().is_unspecified() {
        true => format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), listen.port()),
        false => listen.to_string(),
    }
}

fn abandon_after(text: &str) -> anyhow::Result<Duration> {
    let span = matinee_model::parse_duration(text)?;
    anyhow::ensure!(span >= Duration::from_secs(1), "it must be at least 1s");
    Ok(span)
}

pub fn disk_rate(text: &str) -> anyhow::Result<Rate> {
    let rate = text.parse()?;
    anyhow::ensure!(rate >= Rate::mbit(1), "a disk must do at least 1Mbit");
    Ok(rate)
}
