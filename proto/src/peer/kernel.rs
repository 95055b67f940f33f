//! What the kernel knows about a TCP connection, and the options that suit a long line. Where the system
//! has none of this, every connection looks fast and idle, and timeouts stay at their floors.

use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// Under this round trip the host's own choice of congestion control does as well, for less work.
const BBR_FROM: Duration = Duration::from_millis(5);
/// Often enough for the address translation of a mobile or satellite carrier to remember an idle connection.
const KEEP_WARM_EVERY: Duration = Duration::from_secs(240);

#[derive(Default)]
pub struct Report {
    pub round_trip: Option<Duration>,
    /// What the other end's kernel has acknowledged.
    pub acked_bytes: Option<u64>,
    /// The congestion window, once a packet has been lost.
    pub window_bytes: Option<u64>,
    /// The packets in both directions, which is a count that wraps, and the bytes that have been sent again.
    pub packets_and_resent_bytes: Option<(u32, u64)>,
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "no library that we use offers TCP_INFO")]
pub fn report(stream: &TcpStream) -> Report {
    use std::os::fd::AsRawFd;

    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: `tcp_info` holds only integers, for which all zeroes is valid. The kernel writes at most
    // `length` bytes of it, and the descriptor is open for as long as `stream` is borrowed.
    let (status, info) = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let place = (&raw mut info).cast();
        (libc::getsockopt(stream.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut length), info)
    };
    if status != 0 {
        return Report::default();
    }
    Report {
        round_trip: (info.tcpi_rtt > 0).then(|| Duration::from_micros(info.tcpi_rtt.into())),
        acked_bytes: Some(info.tcpi_bytes_acked),
        window_bytes: (info.tcpi_total_retrans > 0)
            .then(|| u64::from(info.tcpi_snd_cwnd) * u64::from(info.tcpi_snd_mss)),
        packets_and_resent_bytes: Some((
            info.tcpi_segs_in.wrapping_add(info.tcpi_segs_out),
            info.tcpi_bytes_retrans,
        )),
    }
}

#[cfg(not(target_os = "linux"))]
pub fn report(_: &TcpStream) -> Report {
    Report::default()
}

/// Asks for BBR, which does not take random loss for congestion. Many hosts refuse, and that is fine.
pub fn prefer_bbr(stream: &TcpStream) {
    if report(stream).round_trip >= Some(BBR_FROM) {
        #[cfg(target_os = "linux")]
        SockRef::from(stream).set_tcp_congestion(b"bbr").ok();
    }
}

/// For a connection that sends no pings of its own.
pub fn keep_warm(stream: &TcpStream) {
    let probes = TcpKeepalive::new().with_time(KEEP_WARM_EVERY).with_interval(KEEP_WARM_EVERY / 16);
    SockRef::from(stream).set_tcp_keepalive(&probes).ok();
}
