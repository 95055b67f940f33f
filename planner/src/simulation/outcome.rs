//! What a run counted, after its warm-up.

use matinee_model::Limit;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub requests: u64,
    pub admitted: u64,
    /// Admitted on the viewer's own node.
    pub local: u64,
    pub refused: Refusals,
    /// Admitted viewers who lost their stream, to a failure or over a long pause, and got no other.
    pub cut_off: u64,
    /// Admitted viewers who got ahead of a replica that was still being copied.
    pub overtook: u64,
    /// Times that the policy gave a viewer another source.
    pub moves: u64,
    /// Replicas begun, for demand or for repair.
    pub copies: u64,
    /// Their sizes together.
    pub written_bytes: u64,
    /// The mean rate reserved on the link, in bit/s.
    pub link_used_bps: f64,
}

/// Refused requests, by what was full.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Refusals {
    pub link: u64,
    pub bandwidth: u64,
    /// An uplink or a downlink.
    pub line: u64,
    /// No holder was up.
    pub no_holder: u64,
}

impl Outcome {
    /// The share of requests that were admitted.
    pub fn acceptance(&self) -> f64 {
        self.admitted as f64 / self.requests.max(1) as f64
    }

    /// The share of admitted viewers who began on their own node.
    pub fn local_share(&self) -> f64 {
        self.local as f64 / self.admitted.max(1) as f64
    }
}

impl Refusals {
    pub(super) fn count(&mut self, limit: Limit) {
        *match limit {
            Limit::Link => &mut self.link,
            Limit::Bandwidth => &mut self.bandwidth,
            Limit::Uplink | Limit::Downlink => &mut self.line,
            Limit::Holders | Limit::Storage | Limit::Address => &mut self.no_holder,
        } += 1;
    }
}
