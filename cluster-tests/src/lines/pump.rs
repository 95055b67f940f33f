//! The thread that takes packets from each site's device, through the lanes, to another site's device.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::destination;
use super::lane::Lane;

const MTU: usize = 1500;
/// The most packets taken from one site before the others have their turn.
const BURST: usize = 64;
/// Packets that are due within this time of each other are delivered together, which saves wake-ups.
const SHORTEST_WAIT: Duration = Duration::from_micros(500);
/// How long an idle pump takes to notice that it should stop.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// It stops when this is dropped.
pub struct Pump {
    star: Arc<Mutex<Star>>,
    should_stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// Each site's two lanes, by the site's index.
pub struct Star {
    pub outwards: Vec<Lane>,
    pub inwards: Vec<Lane>,
    /// The sites to which no connection can be opened.
    pub firewalled: BTreeSet<usize>,
    /// From which site to which nothing gets through the middle.
    pub cuts: BTreeSet<(usize, usize)>,
    /// The bytes that have, from each site to each other.
    pub passed: BTreeMap<(usize, usize), u64>,
}

impl Pump {
    pub fn start(devices: Vec<File>) -> Self {
        let star = Arc::new(Mutex::new(Star::new(devices.len())));
        let should_stop = Arc::new(AtomicBool::new(false));
        let thread = std::thread::spawn({
            let (star, should_stop) = (star.clone(), should_stop.clone());
            move || run(&devices, &star, &should_stop)
        });
        Self { star, should_stop, thread: Some(thread) }
    }

    pub fn star(&self) -> MutexGuard<'_, Star> {
        self.star.lock().unwrap()
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.should_stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Star {
    fn new(sites: usize) -> Self {
        let lane = |seed: usize| Lane::new(seed as u64, Instant::now());
        let (outwards, inwards) = ((0..sites).map(lane).collect(), (sites..2 * sites).map(lane).collect());
        Self {
            outwards,
            inwards,
            firewalled: BTreeSet::new(),
            cuts: BTreeSet::new(),
            passed: BTreeMap::new(),
        }
    }

    /// Returns the packets that have reached a site by `now`, each with the site's index.
    fn advance(&mut self, now: Instant) -> Vec<(usize, Vec<u8>)> {
        for (from, lane) in self.outwards.iter_mut().enumerate() {
            while let Some((at_the_middle, packet)) = lane.receive(now) {
                let is_let_in = |site: &usize| !self.firewalled.contains(site) || !opens_connection(&packet);
                let site =
                    destination(&packet).filter(is_let_in).filter(|&to| !self.cuts.contains(&(from, to)));
                if let Some((to, onward)) = site.and_then(|site| Some((site, self.inwards.get_mut(site)?))) {
                    *self.passed.entry((from, to)).or_default() += packet.len() as u64;
                    onward.send(packet, at_the_middle);
                }
            }
        }

        let mut arrived = Vec::new();
        for (site, lane) in self.inwards.iter_mut().enumerate() {
            while let Some((_, packet)) = lane.receive(now) {
                arrived.push((site, packet));
            }
        }
        arrived
    }

    fn next_arrival(&self) -> Option<Instant> {
        self.outwards.iter().chain(&self.inwards).filter_map(Lane::next_arrival).min()
    }
}

/// Whether it is TCP with SYN and without ACK, behind an IPv4 header that has no options.
fn opens_connection(packet: &[u8]) -> bool {
    const TCP: u8 = 6;
    const SYN: u8 = 0x02;
    const ACK: u8 = 0x10;
    packet[9] == TCP && packet.get(33).is_some_and(|flags| flags & (SYN | ACK) == SYN)
}

fn run(devices: &[File], star: &Mutex<Star>, should_stop: &AtomicBool) {
    // A real line does not slow down when its hosts are busy. On Linux this sets the one thread's priority, and
    // without the right to do so the lines only have more jitter.
    rustix::process::setpriority_process(None, -15).ok();

    let mut buffer = [0; MTU];
    while !should_stop.load(Ordering::Relaxed) {
        for (site, mut device) in devices.iter().enumerate() {
            for _ in 0..BURST {
                let Ok(length) = device.read(&mut buffer) else { break };
                let packet = &buffer[..length];
                if destination(packet).is_some() {
                    star.lock().unwrap().outwards[site].send(packet.to_vec(), Instant::now());
                }
            }
        }

        let arrived = star.lock().unwrap().advance(Instant::now());
        for (site, packet) in arrived {
            (&devices[site]).write_all(&packet).unwrap();
        }

        let next = star.lock().unwrap().next_arrival();
        let wait = next.map_or(LONGEST_WAIT, |next| next.saturating_duration_since(Instant::now()));
        wait_for_a_packet(devices, wait.clamp(SHORTEST_WAIT, LONGEST_WAIT));
    }
}

/// May return early. The timeout is under a second.
#[allow(unsafe_code)]
fn wait_for_a_packet(devices: &[File], timeout: Duration) {
    let readable = |device: &File| libc::pollfd { fd: device.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let mut waits: Vec<_> = devices.iter().map(readable).collect();
    let timeout = libc::timespec { tv_sec: 0, tv_nsec: timeout.subsec_nanos().into() };

    // SAFETY: the list has the length that is given, both it and the timeout outlive the call, and the signal
    // mask may be null.
    unsafe { libc::ppoll(waits.as_mut_ptr(), waits.len() as libc::nfds_t, &timeout, std::ptr::null()) };
}
