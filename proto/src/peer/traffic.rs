//! Counting what a process's connections put on the line, as a carrier would bill it.
//!
//! The bytes that are read and written are counted at once. The headers of their packets, acknowledgements, and what TCP
//! has sent twice are known only to the kernel, which is asked every so often.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::net::TcpStream;

use super::kernel;

/// Those of IP and of TCP with its timestamps.
const HEADER_BYTES: (u64, u64) = (20 + 32, 40 + 32);
/// The kernel is asked after so many reads and writes, or so many bytes.
const ASK_AFTER: (u32, u64) = (16, 1024 * 1024);

/// The bytes of many connections, in both directions. Its clones are the same count.
#[derive(Clone, Default)]
pub struct Traffic(Arc<AtomicU64>);

/// One connection's part in that.
pub(super) struct Counter {
    traffic: Traffic,
    header_bytes: u64,
    /// Since the kernel was last asked.
    unasked: (u32, u64),
    /// What it said then.
    packets: u32,
    resent_bytes: u64,
}

impl Traffic {
    /// The bytes since the last call.
    pub fn take(&self) -> u64 {
        self.0.swap(0, Relaxed)
    }
}

impl Counter {
    pub fn new(traffic: Traffic, stream: &TcpStream) -> Self {
        let is_v6 = stream.peer_addr().is_ok_and(|address| address.ip().to_canonical().is_ipv6());
        let header_bytes = if is_v6 { HEADER_BYTES.1 } else { HEADER_BYTES.0 };
        Self { traffic, header_bytes, unasked: (0, 0), packets: 0, resent_bytes: 0 }
    }

    pub fn count(&mut self, bytes: u64, stream: &TcpStream) {
        self.traffic.0.fetch_add(bytes, Relaxed);
        self.unasked = (self.unasked.0 + 1, self.unasked.1 + bytes);
        if self.unasked.0 >= ASK_AFTER.0 || self.unasked.1 >= ASK_AFTER.1 {
            self.settle(&kernel::report(stream));
        }
    }

    pub fn settle(&mut self, report: &kernel::Report) {
        let Some((packets, resent_bytes)) = report.packets_and_resent_bytes else { return };
        let new_packets = packets.wrapping_sub(std::mem::replace(&mut self.packets, packets));
        let newly_resent =
            resent_bytes.saturating_sub(std::mem::replace(&mut self.resent_bytes, resent_bytes));
        self.traffic.0.fetch_add(u64::from(new_packets) * self.header_bytes + newly_resent, Relaxed);
        self.unasked = (0, 0);
    }
}
