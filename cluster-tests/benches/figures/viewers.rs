//! Many slow viewers on one node: half by gRPC, ten to a connection, and half on HTTP connections of their own.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Plan, cpu_seconds, memory};
use futures::future::{join_all, try_join_all};
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep};

use crate::client::Server;

const RATE_BPS: u64 = 250_000;
const BYTES_PER_S: u64 = RATE_BPS / 8;
const TITLES: usize = 50;
const BUFFER: Duration = Duration::from_secs(2);
const ARRIVALS_PER_S: u32 = 1000;
/// So many arrive by HTTP at once.
const GROUP: usize = 100;

/// What one viewer has had, and the most buffer that they have needed.
struct Progress {
    began: Instant,
    bytes: AtomicU64,
    most_behind_ms: AtomicU64,
}

impl Progress {
    fn new() -> Arc<Self> {
        Arc::new(Self { began: Instant::now(), bytes: 0.into(), most_behind_ms: 0.into() })
    }

    fn note(&self, bytes: usize) {
        let played_ms = self.bytes.fetch_add(bytes as u64, Relaxed) * 1000 / BYTES_PER_S;
        self.most_behind_ms
            .fetch_max((self.began.elapsed().as_millis() as u64).saturating_sub(played_ms), Relaxed);
    }

    fn buffer_needed(&self) -> Duration {
        self.note(0);
        Duration::from_millis(self.most_behind_ms.load(Relaxed))
    }
}

pub async fn measure(count: usize, span: Duration) {
    let bandwidth = count as u64 * RATE_BPS;
    let flags = format!("--bandwidth {bandwidth}bit --cache 0B --viewings-per-address {}", 2 * count);
    let plan = Plan::new(1, &flags, "--link unlimited --policy static --copies 1").disks(4);
    let cluster = Plan { has_relays: false, ..plan }.start().await;
    let size = (BYTES_PER_S * (span.as_secs() + count as u64 / u64::from(ARRIVALS_PER_S) + 120)) as usize;
    for title in 0..TITLES {
        cluster.put(&title.to_string(), size, RATE_BPS, "n1").await;
    }
    cluster.put("filler", 20_000_000, GROUP as u64 * RATE_BPS, "n1").await;
    let (pid, mut tasks) = (cluster.pid("n1"), JoinSet::new());
    let empty = memory(pid, "VmRSS");

    let mut viewers = arrive_by_grpc(&cluster, count / 2, &mut tasks).await;
    viewers.extend(arrive_by_http(&cluster, count / 2, &mut tasks).await);

    let before = cpu_seconds(pid);
    sleep(span).await;
    let (cpu, each) = (cpu_seconds(pid) - before, (memory(pid, "VmRSS") - empty) / count as u64);
    assert!(tasks.try_join_next().is_none(), "a stream has ended");
    let needs: Vec<_> = viewers.iter().map(|viewer| viewer.buffer_needed()).collect();
    println!(
        "{count} viewers for {span:?}: {} stall, the most buffer needed is {:.2?}; {} KiB and {:.0} µs of CPU a second for each",
        needs.iter().filter(|&&need| need > BUFFER).count(),
        needs.iter().max().unwrap(),
        each >> 10,
        1e6 * cpu / span.as_secs_f64() / count as f64,
    );
}

async fn arrive_by_grpc(cluster: &Cluster, count: usize, tasks: &mut JoinSet<()>) -> Vec<Arc<Progress>> {
    let (mut viewers, mut arrivals) = (Vec::new(), interval(Duration::from_secs(10) / ARRIVALS_PER_S));
    while viewers.len() < count {
        arrivals.tick().await;
        let client = cluster.client_at("n1");
        let titles: Vec<_> = (0..10).map(|seat| ((viewers.len() + seat) % TITLES).to_string()).collect();
        for mut stream in try_join_all(titles.iter().map(|title| client.play_steady(title, 0))).await.unwrap()
        {
            let progress = Progress::new();
            viewers.push(progress.clone());
            tasks.spawn(async move {
                while let Some(bytes) = stream.next().await.unwrap() {
                    progress.note(bytes.len());
                }
            });
        }
    }
    viewers
}

/// These would borrow any bandwidth that is spare, and not be paced. So streams that nobody reads hold it until they come.
async fn arrive_by_http(cluster: &Cluster, count: usize, tasks: &mut JoinSet<()>) -> Vec<Arc<Progress>> {
    let (client, address) = (cluster.client_at("n1"), Server::plain(&cluster.url("n1")).address);
    let fillers = try_join_all((0..count / GROUP).map(|_| client.play_steady("filler", 0))).await.unwrap();

    let (mut viewers, mut arrivals) =
        (Vec::new(), interval(Duration::from_secs(GROUP as u64) / ARRIVALS_PER_S));
    for filler in fillers {
        arrivals.tick().await;
        drop(filler);
        let group = (viewers.len()..viewers.len() + GROUP).map(|number| admitted(address, number));
        for (socket, progress) in join_all(group).await {
            viewers.push(progress.clone());
            tasks.spawn(async move {
                while let count @ 1.. = read(&socket, |_| ()).await.0 {
                    progress.note(count);
                }
            });
        }
    }
    viewers
}

/// It asks again for as long as it is refused.
async fn admitted(address: SocketAddr, number: usize) -> (TcpStream, Arc<Progress>) {
    let request = format!("GET /v/{}?viewer={number} HTTP/1.1\r\nHost: bench\r\n\r\n", number % TITLES);
    loop {
        let mut socket = TcpStream::connect(address).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        if let (count, true) = read(&socket, |head| head.starts_with(b"HTTP/1.1 200")).await {
            let progress = Progress::new();
            progress.note(count);
            return (socket, progress);
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// One read, into a buffer that the thread's viewers share. Returns its length, and what `look` makes of it.
async fn read<T>(socket: &TcpStream, look: impl Fn(&[u8]) -> T) -> (usize, T) {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = vec![0; 256 * 1024].into());
    let try_read = || {
        BUFFER.with_borrow_mut(|buffer| socket.try_read(buffer).map(|count| (count, look(&buffer[..count]))))
    };
    socket.async_io(Interest::READABLE, try_read).await.unwrap()
}
