//! A call shares a line that has a long queue with a download, and nobody has told Matinee how thin the line is.

use std::time::{Duration, Instant};

use cluster_tests::{Process, Shell, Site};
use tokio::net::UdpSocket;
use tokio::time::{interval, sleep};

use super::rows::Row;
use super::stage::{Server, Stage};
use crate::MBIT;
use crate::median;

pub const HEADING: &str = "Median delay added to a call, ms: Matinee, nginx | Mbit/s carried";
/// The default, and far more than the line has.
const LINK_BPS: u64 = 1000 * MBIT;
/// For the download to find its rate, or to fill the queue.
const HEAD_START: Duration = Duration::from_secs(8);
const BETWEEN_PACKETS: Duration = Duration::from_millis(50);

pub async fn compare(row: &Row) -> Vec<String> {
    // More than the line can carry in the time.
    let title_bytes = (HEAD_START + row.span).as_secs() * row.line_bps() / 7;
    let [matinee, nginx] = Stage::set_both(row, LINK_BPS, 1, title_bytes as usize).await;
    let (ours, theirs) =
        tokio::join!(call_beside_a_download(&matinee, row), call_beside_a_download(&nginx, row));

    vec![
        format!("{}, {}", ours.added.as_millis(), theirs.added.as_millis()),
        format!("{:.1}, {:.1}", ours.carried_bps / 1e6, theirs.carried_bps / 1e6),
    ]
}

struct Figures {
    added: Duration,
    carried_bps: f64,
}

async fn call_beside_a_download(stage: &Stage, row: &Row) -> Figures {
    let _download = download(stage);
    sleep(HEAD_START).await;

    let meter = stage.meter();
    let delay = median(call(stage, row.span).await).expect("no packet of the call arrived");
    Figures { added: delay.saturating_sub(row.line.round_trip / 2), carried_bps: meter.carried_bps() }
}

fn download(stage: &Stage) -> Process {
    let server = format!("http://{}", stage.front.address);
    let line = match stage.server {
        Server::Matinee(_) => format!("{} get 0 -o copy --server {server}", Shell::binary().display()),
        Server::Nginx { .. } => format!("curl --silent --output copy {server}/v/0"),
    };
    stage.shell.start("download", &line.split(' ').map(String::from).collect::<Vec<_>>())
}

/// Sends packets from the shore to the ship, each with its time of sending, and returns how long they took.
async fn call(stage: &Stage, span: Duration) -> Vec<Duration> {
    let [caller, phone] = ["shore", "ship"].map(|name| socket_at(stage.lines.site(name)));
    caller.connect(phone.local_addr().unwrap()).await.unwrap();

    let (began, mut ticks) = (Instant::now(), interval(BETWEEN_PACKETS));
    let (mut packet, mut delays) = ([0; 8], Vec::new());
    while began.elapsed() < span {
        tokio::select! {
            _ = ticks.tick() => {
                caller.send(&(began.elapsed().as_micros() as u64).to_be_bytes()).await.unwrap();
            }
            received = phone.recv(&mut packet) => {
                received.unwrap();
                delays.push(began.elapsed() - Duration::from_micros(u64::from_be_bytes(packet)));
            }
        }
    }
    delays
}

fn socket_at(site: &Site) -> UdpSocket {
    let socket = site.within(|| std::net::UdpSocket::bind((site.address, 0))).unwrap();
    socket.set_nonblocking(true).unwrap();
    UdpSocket::from_std(socket).unwrap()
}
