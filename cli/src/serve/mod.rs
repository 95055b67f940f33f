//! `matinee node` and `matinee coordinator`, and what they share: the secret, logs and stopping.

mod coordinator;
mod node;

use std::io::{IsTerminal, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use matinee_proto::peer::Credentials;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;

pub use self::coordinator::{Coordinator, copies, member};
pub use self::node::{Node, disk_rate};
use crate::config::read_text;
use crate::exit::wrong_usage;
use crate::signals;

/// Set for the children of `up`, which stop when their standard input closes, and so never outlive it.
pub const STOP_WITH_INPUT: &str = "MATINEE_STOP_WITH_INPUT";
/// Set for the children of `demo` alone: where it takes orders from the dashboard's buttons.
pub const DEMO_SOCKET: &str = "MATINEE_DEMO_SOCKET";

#[derive(clap::Args)]
struct ServerOptions {
    /// A file with the secret that all of the cluster's processes share [default: the secret in MATINEE_SECRET]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// A TOML file with any of these flags as keys
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// What to log: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    log: tracing::Level,
    /// Log each record as a line of JSON
    #[arg(long)]
    log_json: bool,
    /// Start nothing, but ask the process that runs with these settings whether it is ready
    #[arg(long)]
    check: bool,
}

impl ServerOptions {
    fn credentials(&self) -> anyhow::Result<Credentials> {
        let in_file = self.secret_file.as_deref().map(read_text).transpose()?;
        let Some(secret) = in_file.or_else(|| std::env::var("MATINEE_SECRET").ok()) else {
            return Err(wrong_usage(
                "the cluster's secret is missing; give every process the same --secret-file, with 32 or more random characters",
            ));
        };
        Credentials::from_secret(secret.trim()).map_err(wrong_usage)
    }

    /// Sets the process up as a server, and returns what tells it to stop.
    fn prepare(&self) -> anyhow::Result<impl Future<Output = ()> + use<>> {
        // openraft logs every unanswered call as an error, and what matters of that is logged by us. s3s would log keys,
        // and mpeg2ts-reader a line for each odd packet of a user's file.
        let filter =
            EnvFilter::new(format!("warn,openraft=off,s3s=off,mpeg2ts_reader=off,matinee={}", self.log));
        let logs =
            tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
        match self.log_json {
            true => logs.json().flatten_event(true).init(),
            false => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        }
        allow_many_files();

        let (signal, (parent, orphaned)) = (signals::stop()?, tokio::sync::oneshot::channel());
        if std::env::var_os(STOP_WITH_INPUT).is_some() {
            std::thread::spawn(move || parent.send(std::io::stdin().read(&mut [0]).ok()));
        }
        Ok(async move {
            tokio::select! {
                () = signal => {}
                Ok(_) = orphaned => {}
            }
            tracing::info!("stopping");
        })
    }
}

/// Every viewer is a socket, and the usual soft limit is 1,024.
pub fn allow_many_files() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).ok();
}

/// Where this machine reaches its own `listen`.
fn own_address(mut listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    listen
}
