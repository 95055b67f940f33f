//! The ticket in `/s/TICKET/NAME`: one version of a title for one viewer, signed, and perhaps expiring.
//!
//! It is in the path, so that whatever a playlist names relatively inherits it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use matinee_model::{MemberName, Version};
use matinee_proto::{Failure, Record};

use super::paths::encode_path;
use crate::clock::unix_s;

const FORMAT: u8 = 1;
const DAY_S: u64 = 86_400;
const SIGNATURE_BYTES: usize = 16;
/// Allows for a node whose clock is ahead of the clock of the node that made the ticket.
const SKEW_S: u64 = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub version: Version,
    pub viewer: u64,
    pub expires_unix_s: Option<u64>,
    /// Tells the node that made it.
    pub issuer: u16,
}

/// Makes and checks tickets at this node.
pub struct Tickets {
    key: [u8; 32],
    issuer: u16,
}

impl Tickets {
    pub fn new(node: &MemberName, key: [u8; 32]) -> Self {
        Self { key, issuer: Ticket::issuer_of(node.as_str()) }
    }

    pub fn check(&self, text: &str) -> Result<Ticket, Failure> {
        Ticket::check(text, &self.key, self.issuer, unix_s())
    }

    /// Where one new viewer can watch `title`, on any node.
    pub fn path_for(&self, title: &Record, expires_in_s: Option<u64>) -> String {
        self.path(title, rand::random(), expires_in_s.map(|span| unix_s().saturating_add(span)))
    }

    /// One that is the same all day and works through the next, so that a browser can keep a poster.
    pub fn steady_path_for(&self, title: &Record) -> String {
        self.path(title, 0, Some((unix_s() / DAY_S + 2) * DAY_S))
    }

    fn path(&self, title: &Record, viewer: u64, expires_unix_s: Option<u64>) -> String {
        let ticket = Ticket { version: title.version, viewer, expires_unix_s, issuer: self.issuer };
        format!("/s/{}/{}", ticket.sign(&self.key), encode_path(&title.path_to_play()))
    }
}

impl Ticket {
    pub fn issuer_of(node: &str) -> u16 {
        let [first, second, ..] = *blake3::hash(node.as_bytes()).as_bytes();
        u16::from_be_bytes([first, second])
    }

    pub fn sign(&self, key: &[u8; 32]) -> String {
        let mut bytes = vec![FORMAT];
        bytes.extend(self.version.0.to_be_bytes());
        bytes.extend(self.viewer.to_be_bytes());
        bytes.extend(self.issuer.to_be_bytes());
        bytes.extend(self.expires_unix_s.iter().flat_map(|expiry| expiry.to_be_bytes()));
        bytes.extend(&blake3::keyed_hash(key, &bytes).as_bytes()[..SIGNATURE_BYTES]);
        URL_SAFE_NO_PAD.encode(bytes)
    }

    /// Checks a ticket on the node `issuer`, whose clock says `now_unix_s`.
    pub fn check(text: &str, key: &[u8; 32], issuer: u16, now_unix_s: u64) -> Result<Self, Failure> {
        let ticket = Self::read(text)
            .filter(|ticket| blake3::hash(ticket.sign(key).as_bytes()) == blake3::hash(text.as_bytes()));
        let ticket = ticket
            .ok_or_else(|| Failure::Unauthorized("this address was not made by this cluster".into()))?;

        let slack = if ticket.issuer == issuer { 0 } else { SKEW_S };
        if ticket.expires_unix_s.is_some_and(|expiry| now_unix_s > expiry.saturating_add(slack)) {
            return Err(Failure::Unauthorized("this address has expired; ask for a new one".into()));
        }
        Ok(ticket)
    }

    fn read(text: &str) -> Option<Self> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (rest, _signature) = bytes.strip_prefix(&[FORMAT])?.split_last_chunk::<SIGNATURE_BYTES>()?;
        let (version, rest) = rest.split_first_chunk()?;
        let (viewer, rest) = rest.split_first_chunk()?;
        let (issuer, rest) = rest.split_first_chunk()?;
        Some(Self {
            version: Version(u128::from_be_bytes(*version)),
            viewer: u64::from_be_bytes(*viewer),
            issuer: u16::from_be_bytes(*issuer),
            expires_unix_s: rest.try_into().ok().map(u64::from_be_bytes),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: [u8; 32] = [7; 32];
    const TICKET: Ticket = Ticket { version: Version(5), viewer: 6, expires_unix_s: Some(1000), issuer: 1 };

    #[test]
    fn a_ticket_expires_on_time_where_it_was_made_and_with_some_slack_elsewhere() {
        let text = TICKET.sign(&KEY);
        assert_eq!(Ticket::check(&text, &KEY, 1, 1000), Ok(TICKET));
        assert!(Ticket::check(&text, &KEY, 1, 1001).is_err());
        assert!(Ticket::check(&text, &KEY, 2, 1300).is_ok());
        assert!(Ticket::check(&text, &KEY, 2, 1301).is_err());
    }

    #[test]
    fn a_ticket_that_is_altered_cut_or_another_clusters_is_refused() {
        let text = TICKET.sign(&KEY);
        assert!(Ticket::check(&text, &[8; 32], 1, 0).is_err());
        for at in 0..text.len() {
            let other = if text[at..].starts_with('A') { 'B' } else { 'A' };
            assert!(
                Ticket::check(&format!("{}{other}{}", &text[..at], &text[at + 1..]), &KEY, 1, 0).is_err()
            );
            assert!(Ticket::check(&text[..at], &KEY, 1, 0).is_err());
        }
    }
}
