//! Sites joined by lines with real delay, queues and loss, which act on packets and so on TCP itself.
//!
//! Each site is a network namespace, and has one line to the middle of a star. A packet crosses its sender's
//! line outwards and then its receiver's line inwards, so the round trips of two sites add up. Every line is
//! perfect until it is set.
//!
//! ```ignore
//! let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
//! lines.set("ship", Line::with_round_trip_ms(650).rate_bps(20_000_000).loss(0.005));
//!
//! // The processes that are not named here are at the first site.
//! let cluster = Plan::new(2, "", "").across(&lines, &[("n2", "ship")]).start().await;
//! cluster.put("film", 1_000_000, 4_000_000, "n1").await;
//! cluster.shell_at("ship").run("get film").await.ok();
//! assert!(lines.crossed("ship").inwards > 1_000_000);
//! ```

mod door;
mod lane;
mod pump;
mod site;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;

pub(crate) use self::door::let_in;
pub use self::lane::Line;
use self::pump::Pump;
pub use self::site::{Congestion, Site};
use crate::skip;

/// The addresses mean nothing outside the namespaces, so any number of stars can use the same ones.
const NETWORK: [u8; 3] = [10, 77, 0];
/// A site has one address in each block of this many, and starts with that in the first.
const BLOCK: usize = 64;

/// Clones share the same lines. Packets flow until the last is dropped.
#[derive(Clone)]
pub struct Lines {
    sites: Vec<(String, Site)>,
    pump: Arc<Pump>,
}

/// The bytes that have come through a site's line, with their IP and TCP headers. Lost ones do not count.
#[derive(Clone, Copy, Debug)]
pub struct Crossed {
    pub outwards: u64,
    pub inwards: u64,
}

impl Lines {
    /// Sites that offer CUBIC alone, which is the hard case.
    ///
    /// Without the rights to make them, this reports the test as skipped. Where `CI` is set it fails instead.
    pub fn between(names: &[&str]) -> Option<Self> {
        match Self::try_between(names, Congestion::Cubic) {
            Ok(lines) => Some(lines),
            Err(cause) => {
                let need = format!("needs root, /dev/net/tun and iproute2, for lines between sites: {cause}");
                assert!(std::env::var_os("CI").is_none(), "CI {need}");
                skip(&need);
                None
            }
        }
    }

    pub fn try_between(names: &[&str], congestion: Congestion) -> io::Result<Self> {
        let (mut sites, mut devices) = (Vec::new(), Vec::new());
        for (index, name) in names.iter().enumerate() {
            let (site, device) = Site::create(address_of(index), congestion)?;
            sites.push((name.to_string(), site));
            devices.push(device);
        }
        Ok(Self { sites, pump: Arc::new(Pump::start(devices)) })
    }

    /// Changes a site's line in both directions. The packets that are on it arrive as they would have.
    pub fn set(&self, site: &str, line: Line) {
        let index = self.index(site);
        let mut star = self.pump.star();
        star.outwards[index].line = line;
        star.inwards[index].line = line;
    }

    /// From now on nobody can open a connection to the site, as behind a carrier's address translation.
    pub fn firewall(&self, site: &str) {
        let index = self.index(site);
        self.pump.star().firewalled.insert(index);
    }

    /// Loses every packet on these ways, each from one site to another, and on no others.
    pub fn cut_only(&self, ways: impl IntoIterator<Item = (String, String)>) {
        let ways = ways.into_iter().map(|(from, to)| (self.index(&from), self.index(&to))).collect();
        self.pump.star().cuts = ways;
    }

    /// The bytes that have passed from one of `sites` to another, with their headers.
    pub fn passed_among(&self, sites: &[&str]) -> u64 {
        let sites: Vec<_> = sites.iter().map(|site| self.index(site)).collect();
        let star = self.pump.star();
        star.passed
            .iter()
            .filter(|((from, to), _)| sites.contains(from) && sites.contains(to))
            .map(|(_, bytes)| bytes)
            .sum()
    }

    /// Gives the site another address, as a mobile carrier does. `turn` is from 1 to 3.
    pub fn change_address(&self, site: &str, turn: usize) {
        self.site(site).move_to(address_of(self.index(site) + turn * BLOCK));
    }

    pub fn crossed(&self, site: &str) -> Crossed {
        let index = self.index(site);
        let star = self.pump.star();
        Crossed { outwards: star.outwards[index].bytes(), inwards: star.inwards[index].bytes() }
    }

    /// How many connections have each brought at least `bytes` into a site.
    pub fn connections_into(&self, site: &str, bytes: u64) -> usize {
        let index = self.index(site);
        self.pump.star().inwards[index].flows_of_at_least(bytes)
    }

    pub fn site(&self, name: &str) -> &Site {
        &self.sites[self.index(name)].1
    }

    pub(crate) fn first_site(&self) -> &Site {
        &self.sites[0].1
    }

    fn index(&self, site: &str) -> usize {
        let index = self.sites.iter().position(|(name, _)| name == site);
        index.unwrap_or_else(|| panic!("there is no site {site}"))
    }
}

fn address_of(index: usize) -> Ipv4Addr {
    Ipv4Addr::new(NETWORK[0], NETWORK[1], NETWORK[2], u8::try_from(index + 1).unwrap())
}

/// The index of the site that a packet is addressed to, if it is IPv4 and for this network.
fn destination(packet: &[u8]) -> Option<usize> {
    let address = packet.get(16..20)?;
    let is_ours = packet[0] >> 4 == 4 && address[..3] == NETWORK;
    usize::from(address[3]).checked_sub(1).filter(|_| is_ours).map(|place| place % BLOCK)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream, UdpSocket};
    use std::time::{Duration, Instant};

    use super::*;
    use crate::PATIENCE;

    #[test]
    fn a_packet_crosses_the_lines_of_both_its_ends_and_no_other() {
        let Some(lines) = Lines::between(&["a", "b", "c"]) else { return };
        lines.set("a", Line::with_round_trip_ms(100));
        lines.set("b", Line::with_round_trip_ms(200));
        lines.set("c", Line::DEAD);
        let [from, to] = ["a", "b"].map(|name| {
            let site = lines.site(name);
            site.within(|| UdpSocket::bind((site.address, 0))).unwrap()
        });
        to.set_read_timeout(Some(PATIENCE)).unwrap();

        let sent = Instant::now();
        from.send_to(&[0; 972], to.local_addr().unwrap()).unwrap();
        assert_eq!(to.recv(&mut [0; 2000]).unwrap(), 972);
        assert!(sent.elapsed() >= Duration::from_millis(150));

        let counts = ["a", "b", "c"].map(|site| (lines.crossed(site).outwards, lines.crossed(site).inwards));
        assert_eq!(counts, [(1000, 0), (0, 1000), (0, 0)]);
    }

    #[test]
    fn a_site_behind_a_firewall_calls_out_from_its_new_address_and_takes_no_calls() {
        let Some(lines) = Lines::between(&["shore", "ship"]) else { return };
        let [shore, ship] = ["shore", "ship"].map(|name| lines.site(name));
        let [on_shore, on_ship] =
            [shore, ship].map(|site| site.within(|| TcpListener::bind((site.address, 0))).unwrap());
        let call = |from: &Site, to: &TcpListener, patience| {
            from.within(|| TcpStream::connect_timeout(&to.local_addr().unwrap(), patience))
        };
        call(shore, &on_ship, PATIENCE).unwrap();

        lines.firewall("ship");
        call(shore, &on_ship, Duration::from_millis(500)).unwrap_err();
        lines.change_address("ship", 1);
        let _call = call(ship, &on_shore, PATIENCE).unwrap();
        assert_ne!(on_shore.accept().unwrap().1.ip(), ship.address);
    }
}
