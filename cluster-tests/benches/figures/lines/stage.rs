//! A shore with titles and a ship that lacks them, served by Matinee or by nginx. Both answer `GET /v/NUMBER` on board.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cluster_tests::{Cluster, Lines, Plan, Process, Shell, Site, noise, until};
use matinee_client::Upload;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use super::rows::{Row, Work};
use cluster_tests::nginx;

/// The node on board.
pub const HOME: &str = "n2";
/// The wait between the ship's joining and the first request, so that joining is not what is measured.
const SETTLING: Duration = Duration::from_secs(5);

pub struct Stage {
    pub server: Server,
    pub lines: Lines,
    pub front: Front,
    /// Its commands run on board.
    pub shell: Shell,
    pub titles: Vec<Bytes>,
}

pub enum Server {
    Matinee(Box<Cluster>),
    Nginx { _files: Process, _proxy: Process },
}

/// Where viewers on board connect.
#[derive(Clone)]
pub struct Front {
    ship: Site,
    pub address: SocketAddr,
}

/// Measures what crosses into the ship from the moment that it is made.
pub struct Meter<'a> {
    lines: &'a Lines,
    began: Instant,
    bytes_before: u64,
}

impl Stage {
    /// Matinee's and nginx's, with the same titles.
    pub async fn set_both(row: &Row, link_bps: u64, titles: usize, title_bytes: usize) -> [Self; 2] {
        let titles: Vec<_> = (0..titles).map(|number| noise(&number.to_string(), title_bytes)).collect();
        let nginx = Self::for_nginx(row, titles.clone()).await;
        let matinee = Self::for_matinee(row, link_bps, titles).await;
        tokio::time::sleep(SETTLING).await;
        [matinee, nginx]
    }

    pub fn meter(&self) -> Meter<'_> {
        Meter { lines: &self.lines, began: Instant::now(), bytes_before: self.lines.crossed("ship").inwards }
    }

    /// It has its default settings, except that the ship has no room for a title and so must relay. For an outage
    /// it is an edge with room.
    async fn for_matinee(row: &Row, link_bps: u64, titles: Vec<Bytes>) -> Self {
        let lines = shore_and_ship(row);
        let plan = Plan::new(1, "", &format!("--copies 1 --link {}kbit", link_bps / 1000)).disks(1);
        let mut cluster = plan.across(&lines, &[(HOME, "ship")]).start().await;
        for (number, title) in titles.iter().enumerate() {
            let upload = Upload::new(number.to_string(), title.len() as u64).rate_bps(row.title_bps);
            cluster.client().put(upload, &title[..]).await.unwrap();
        }
        cluster.add_node(if row.work == Work::Outage { "--edge" } else { "--storage 1MB" }).await;
        cluster.ready().await;

        let address = cluster.url(HOME).trim_start_matches("http://").parse().unwrap();
        let (front, shell) = (Front { ship: lines.site("ship").clone(), address }, cluster.shell_at("ship"));
        Self { server: Server::Matinee(Box::new(cluster)), lines, front, shell, titles }
    }

    /// The proxy has nginx's defaults: a connection for each request, which it reads ahead into a file.
    async fn for_nginx(row: &Row, titles: Vec<Bytes>) -> Self {
        let lines = shore_and_ship(row);
        let shore = Shell::default().at(lines.site("shore"));
        let shell = shore.at(lines.site("ship"));
        for (number, title) in titles.iter().enumerate() {
            shore.write(&format!("v/{number}"), title);
        }

        let origin = SocketAddr::from((lines.site("shore").address, 8080));
        let front = Front { ship: lines.site("ship").clone(), address: ([127, 0, 0, 1], 8080).into() };
        let files = format!("server {{ listen {origin}; root .; }}");
        let proxy =
            format!("server {{ listen {}; location / {{ proxy_pass http://{origin}; }} }}", front.address);
        let server = Server::Nginx {
            _files: nginx::start(&shore, "files", &[], &files),
            _proxy: nginx::start(&shell, "proxy", &[], &proxy),
        };
        until("nginx answers", async || front.get(0, Some((0, 0))).await.ok()).await;
        Self { server, lines, front, shell, titles }
    }
}

impl Front {
    /// Asks as the title's one viewer, on a new connection, and returns that at the start of the body.
    /// A range is its first and last byte.
    pub async fn get(&self, title: usize, range: Option<(usize, usize)>) -> io::Result<BufReader<TcpStream>> {
        // A small buffer, so that the kernel's does not stand in for the player's.
        let socket = self.ship.within(TcpSocket::new_v4)?;
        socket.set_recv_buffer_size(128 * 1024)?;
        let mut connection = BufReader::with_capacity(64 * 1024, socket.connect(self.address).await?);

        let range = range.map_or(String::new(), |(first, last)| format!("Range: bytes={first}-{last}\r\n"));
        let request = format!("GET /v/{title}?viewer={title} HTTP/1.1\r\nHost: ship\r\n{range}\r\n");
        connection.write_all(request.as_bytes()).await?;

        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if connection.read_line(&mut head).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        if !head.starts_with("HTTP/1.1 2") {
            let reason = String::from_utf8_lossy(connection.fill_buf().await?);
            return Err(io::Error::other(format!("{}: {}", head.lines().next().unwrap(), reason.trim())));
        }
        Ok(connection)
    }
}

impl Meter<'_> {
    /// Headers and repeated packets count.
    pub fn carried_bps(&self) -> f64 {
        let bytes = self.lines.crossed("ship").inwards - self.bytes_before;
        8.0 * bytes as f64 / self.began.elapsed().as_secs_f64()
    }
}

fn shore_and_ship(row: &Row) -> Lines {
    let lines = Lines::try_between(&["shore", "ship"], row.congestion)
        .expect("lines need root, /dev/net/tun, iproute2, and a kernel with the chosen congestion control");
    lines.set("ship", row.line);
    lines
}
