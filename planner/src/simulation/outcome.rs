//! What a run counted, after its warm-up.

use std::time::Duration;

use matinee_model::Limit;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outcome {
    pub requests: u64,
    /// Those that came before, and are in no other figure.
    pub warm_up_requests: u64,
    pub admitted: u64,
    /// Admitted with no link.
    pub local: u64,
    /// Those of them whose home had no complete replica, and served them from parts or behind another viewer.
    pub from_parts: u64,
    pub refused: Refusals,
    /// Admitted viewers who lost their stream, or waited on it for too long, and gave up.
    pub cut_off: u64,
    /// Admitted viewers who at some time had nothing to play, and the seconds of that together.
    pub stalled: u64,
    pub stalled_s: f64,
    /// Admitted viewers who got ahead of a replica that was still being copied.
    pub overtook: u64,
    /// Times that the policy gave a viewer another source.
    pub moves: u64,
    /// Replicas begun, for demand or for repair.
    pub copies: u64,
    /// What was written to them. Parts are not counted.
    pub written_bytes: u64,
    /// The mean rate of all that crossed the link, watched or not, in bit/s.
    pub link_used_bps: f64,
    /// The mean rate reserved on it.
    pub link_reserved_bps: f64,
    /// What all homes together held as parts, on average.
    pub part_bytes: f64,
    /// For how long a viewer whose home has no complete replica could play on with no link, on average.
    pub lead_s: f64,
    pub outage: Option<OutageCost>,
}

/// What an outage did at the sites that it cut off.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OutageCost {
    /// Those who were watching there, or from there, when it began.
    pub viewers: u64,
    /// Those of them who never had to wait while it lasted.
    pub played_through: u64,
    /// What the others waited, together.
    pub stalled_s: f64,
    /// Those of them who gave up.
    pub cut_off: u64,
    /// The requests there while it lasted.
    pub requests: u64,
    pub refused: u64,
}

/// Sums over time, of which an outcome has the means.
#[derive(Default)]
pub(super) struct Totals {
    pub crossed_bytes: f64,
    pub reserved_bits: f64,
    pub part_byte_s: f64,
    /// The time that viewers have played through their homes' readers, and the same weighted by their leads.
    pub viewer_s: f64,
    pub lead_s_s: f64,
}

impl Totals {
    pub fn complete(&self, outcome: Outcome, span: Duration) -> Outcome {
        let span_s = span.as_secs_f64();
        Outcome {
            link_used_bps: self.crossed_bytes * 8.0 / span_s,
            link_reserved_bps: self.reserved_bits / span_s,
            part_bytes: self.part_byte_s / span_s,
            lead_s: if self.viewer_s > 0.0 { self.lead_s_s / self.viewer_s } else { 0.0 },
            ..outcome
        }
    }
}

impl OutageCost {
    /// It is 1 if nobody was watching.
    pub fn played_through_share(&self) -> f64 {
        if self.viewers == 0 { 1.0 } else { self.played_through as f64 / self.viewers as f64 }
    }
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

    /// The share of admitted viewers who began with no link.
    pub fn local_share(&self) -> f64 {
        self.local as f64 / self.admitted.max(1) as f64
    }
}

impl Refusals {
    pub(super) fn count(&mut self, limit: Limit) {
        *match limit {
            Limit::Link => &mut self.link,
            Limit::Bandwidth => &mut self.bandwidth,
            Limit::Uplink | Limit::Downlink | Limit::Quota => &mut self.line,
            Limit::Holders | Limit::Storage | Limit::Address => &mut self.no_holder,
        } += 1;
    }
}
