//! Whatever tells one viewer from another.

use std::net::IpAddr;

/// Its texts are hashed, so that their length is not the client's to choose.
#[derive(Clone, Copy)]
pub struct Viewer {
    pub(super) hash: blake3::Hash,
    /// Whether it is one person, and not just an address.
    pub is_named: bool,
    pub address: Option<IpAddr>,
    /// The program and its address, which may stand for many names. It is absent if the request has no address.
    pub(super) client: Option<blake3::Hash>,
    pub(super) program: Program,
}

/// By the User-Agent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Program {
    /// It never scans, and many people behind one address have the same.
    Browser,
    /// Media servers probe with ffmpeg, by an address or through a mount of rclone.
    Prober,
    Other,
}

impl Viewer {
    /// Without a `name`, they go by the address and the User-Agent.
    pub fn new(name: Option<&str>, address: Option<IpAddr>, agent: &str) -> Self {
        let client = blake3::hash(format!("at {address:?} with {agent}").as_bytes());
        let program = match agent.split('/').next() {
            Some("Mozilla") => Program::Browser,
            Some("Lavf" | "rclone") => Program::Prober,
            _ => Program::Other,
        };
        let hash = name.map_or(client, |name| blake3::hash(name.as_bytes()));
        Self { hash, is_named: name.is_some(), address, client: address.map(|_| client), program }
    }
}
