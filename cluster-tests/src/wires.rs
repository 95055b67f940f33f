//! The network between a cluster's processes: a relay in front of each, which counts bytes and can be cut.
//!
//! A cut holds bytes back, as a dead line does, and they flow again when it is healed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// On a test's own thread, the network would stand still whenever the test computes, and nodes would lose their leader.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

#[derive(Default)]
pub struct Wires {
    /// From whom to whom nothing flows.
    cuts: watch::Sender<BTreeSet<(String, String)>>,
    pids: watch::Sender<BTreeMap<String, u32>>,
    between_nodes: AtomicU64,
}

impl Wires {
    /// Every byte that has passed from one node to another, framing and encryption included.
    pub fn bytes_between_nodes(&self) -> u64 {
        self.between_nodes.load(Ordering::Relaxed)
    }

    pub fn cut(&self, from: &str, to: &str) {
        self.cuts.send_modify(|cuts| _ = cuts.insert((from.into(), to.into())));
    }

    pub fn heal(&self) {
        self.cuts.send_replace(BTreeSet::new());
    }

    pub(crate) fn know(&self, name: &str, pid: u32) {
        self.pids.send_modify(|pids| _ = pids.insert(name.into(), pid));
    }

    /// Passes connections to `listener` on to the process `name` at `target`, for as long as `tasks` lasts.
    pub(crate) fn relay(
        self: Arc<Self>,
        tasks: &mut JoinSet<()>,
        listener: TcpListener,
        name: String,
        target: SocketAddr,
    ) {
        let listener = listener.into_std().unwrap();
        let relay = async move {
            let (listener, mut connections) = (TcpListener::from_std(listener).unwrap(), JoinSet::new());
            loop {
                let (near, from) = listener.accept().await.unwrap();
                let (wires, name) = (self.clone(), name.clone());
                connections.spawn(async move { wires.carry(near, from, &name, target).await });
                while connections.try_join_next().is_some() {}
            }
        };
        tasks.spawn_on(relay, RUNTIME.handle());
    }

    async fn carry(&self, near: TcpStream, from: SocketAddr, callee: &str, target: SocketAddr) -> Option<()> {
        let far = TcpStream::connect(target).await.ok()?;
        near.set_nodelay(true).and(far.set_nodelay(true)).ok()?;
        let (pids, to) = (self.pids.borrow().clone(), near.local_addr().ok()?);
        let caller = tokio::task::spawn_blocking(move || owner_of(from, to, pids)).await.ok()?;

        let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
        tokio::select! {
            ended = self.pump(near_in, far_out, (caller.clone(), callee.into())) => ended,
            ended = self.pump(far_in, near_out, (callee.into(), caller)) => ended,
        }
    }

    async fn pump(
        &self,
        mut from: OwnedReadHalf,
        mut to: OwnedWriteHalf,
        way: (String, String),
    ) -> Option<()> {
        let is_between_nodes = way.0.starts_with('n') && way.1.starts_with('n');
        let (mut cuts, mut buffer) = (self.cuts.subscribe(), vec![0; 128 * 1024]);
        loop {
            let count = from.read(&mut buffer).await.unwrap_or(0);
            cuts.wait_for(|cuts| !cuts.contains(&way)).await.ok()?;
            if count == 0 {
                return None;
            }
            self.between_nodes.fetch_add(if is_between_nodes { count as u64 } else { 0 }, Ordering::Relaxed);
            to.write_all(&buffer[..count]).await.ok()?;
        }
    }
}

/// The process that has the socket from `from` to `to`, or "" for a stranger.
fn owner_of(from: SocketAddr, to: SocketAddr, pids: BTreeMap<String, u32>) -> String {
    let hex = |address: SocketAddr| match address {
        SocketAddr::V4(address) => {
            format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port())
        }
        SocketAddr::V6(_) => String::new(),
    };
    let ends = format!("{} {}", hex(from), hex(to));

    // The table is not read atomically, so a row can be missed while others come and go.
    let find = |_| {
        let table = std::fs::read_to_string("/proc/net/tcp").ok()?;
        Some(format!(
            "socket:[{}]",
            table.lines().find(|row| row.contains(&ends))?.split_whitespace().nth(9)?
        ))
    };
    let socket = (0..5).find_map(find).unwrap_or_default();
    let has_it = |pid: u32| {
        let mut files = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        files.any(|file| {
            std::fs::read_link(file.path()).is_ok_and(|target| target.as_os_str() == socket.as_str())
        })
    };
    pids.into_iter().find(|&(_, pid)| has_it(pid)).map(|(name, _)| name).unwrap_or_default()
}
