//! The product as real processes, with real video and real clients. One binary, so that it links once.

#![allow(clippy::unwrap_used, reason = "a failure here is a failed test")]

mod access;
mod admission;
mod browser;
mod change;
mod chaos;
mod commands;
mod compose;
mod consensus;
mod disks;
mod docs;
mod edges;
mod failover;
mod folders;
mod http;
mod lengths;
mod libraries;
mod limits;
mod lines;
mod metered;
mod mixed;
mod old_client;
mod outages;
mod parts;
mod pins;
mod players;
mod policies;
mod power_cuts;
mod power_cuts_in_upkeep;
mod promises;
mod proxies;
mod python;
mod recovery;
mod renames;
mod running;
mod s3;
mod servers;
mod sites;
mod starts;
mod sync;
mod unattended;
mod up;
mod upgrade;
mod video;
mod watch;
mod webdav;

const MBIT: u64 = 1_000_000;
const MB: usize = 1_000_000;
