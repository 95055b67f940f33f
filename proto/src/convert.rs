//! Checked conversions between the model's values and their messages.

use std::time::Duration;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use matinee_model::budget::Budget;
use matinee_model::cluster::{Purpose, ReplicaState, Settings};
use matinee_model::stripe::{Layout, Shape};
use matinee_model::{Limit, Rate, Refusal, Share, Version};

use crate::{Failure, internal, v1};

/// A value with a form on the wire, which is checked as it comes in.
pub trait Wire: Sized {
    type Form;

    fn to_wire(&self) -> Self::Form;
    fn from_wire(form: Self::Form) -> Result<Self, Failure>;
}

/// The checksum of `data` at `offset` of a title. The same bytes from anywhere else do not match it.
pub fn piece_checksum(version: Version, offset: u64, data: &[u8]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    digest.update(&version.0.to_be_bytes());
    digest.update(&offset.to_be_bytes());
    digest.update(data);
    digest.finalize() as u32
}

pub fn check_copies(copies: u32) -> Result<u8, Failure> {
    let checked = u8::try_from(copies).ok().filter(|&copies| copies > 0);
    checked.ok_or_else(|| Failure::Invalid(format!("copies must be from 1 to 255, not {copies}")))
}

/// A version that a client expects, as the catalog's commands have it. An empty text is none.
pub fn expected_version(text: &str) -> Result<Bytes, Failure> {
    Ok(if text.is_empty() { Bytes::new() } else { text.parse::<Version>()?.to_wire() })
}

/// An empty text is no layout.
pub fn check_layout(text: &str) -> Result<Option<Layout>, Failure> {
    let layout = (!text.is_empty()).then(|| text.parse::<Layout>());
    layout.transpose().map_err(|cause| Failure::Invalid(cause.to_string()))
}

impl Wire for Version {
    type Form = Bytes;

    fn to_wire(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0.to_be_bytes())
    }

    fn from_wire(form: Bytes) -> Result<Self, Failure> {
        let bytes = form[..].try_into().map_err(|_| Failure::malformed("a version"))?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }
}

impl Wire for Refusal {
    type Form = v1::Refusal;

    fn to_wire(&self) -> v1::Refusal {
        let limit = match self.limit {
            Limit::Link => v1::refusal::Limit::Link,
            Limit::Bandwidth => v1::refusal::Limit::Bandwidth,
            Limit::Uplink => v1::refusal::Limit::Uplink,
            // A client of 0.1.0 would take a limit that it does not know for no refusal at all.
            Limit::Downlink | Limit::Quota => v1::refusal::Limit::Downlink,
            Limit::Storage => v1::refusal::Limit::Storage,
            Limit::Address => v1::refusal::Limit::Address,
            Limit::Holders => v1::refusal::Limit::Holders,
        };
        let node = self.node.as_ref().map(ToString::to_string).unwrap_or_default();
        let is_quota = self.limit == Limit::Quota;
        v1::Refusal { limit: limit.into(), node, needed: self.needed, spare: self.spare, is_quota }
    }

    fn from_wire(form: v1::Refusal) -> Result<Self, Failure> {
        let limit = match form.limit() {
            v1::refusal::Limit::Link => Limit::Link,
            v1::refusal::Limit::Bandwidth => Limit::Bandwidth,
            v1::refusal::Limit::Uplink => Limit::Uplink,
            v1::refusal::Limit::Downlink if form.is_quota => Limit::Quota,
            v1::refusal::Limit::Downlink => Limit::Downlink,
            v1::refusal::Limit::Storage => Limit::Storage,
            v1::refusal::Limit::Address => Limit::Address,
            v1::refusal::Limit::Holders => Limit::Holders,
            v1::refusal::Limit::Unspecified => return Err(Failure::malformed("a refusal's limit")),
        };
        Ok(Self { limit, node: form.node.parse().ok(), needed: form.needed, spare: form.spare })
    }
}

impl Wire for Settings {
    type Form = internal::Settings;

    fn to_wire(&self) -> internal::Settings {
        let millis = |span: Duration| u64::try_from(span.as_millis()).unwrap_or(u64::MAX);
        internal::Settings {
            link_bps: self.link.0,
            policy: self.policy.to_string(),
            copies: self.copies.into(),
            early_acceptance: self.early_acceptance.0,
            repair_after_ms: millis(self.repair_after),
            ahead_ms: (self.ahead != Self::default().ahead).then(|| millis(self.ahead)),
        }
    }

    fn from_wire(form: internal::Settings) -> Result<Self, Failure> {
        if !(0.0..=1.0).contains(&form.early_acceptance) {
            return Err(Failure::Invalid(format!(
                "early acceptance must be from 0 to 1, not {}",
                form.early_acceptance
            )));
        }
        Ok(Self {
            link: Rate(form.link_bps),
            policy: form.policy.parse()?,
            copies: check_copies(form.copies)?,
            early_acceptance: Share(form.early_acceptance),
            repair_after: Duration::from_millis(form.repair_after_ms),
            ahead: form.ahead_ms.map_or(Self::default().ahead, Duration::from_millis),
        })
    }
}

impl From<Purpose> for internal::grant::Purpose {
    fn from(purpose: Purpose) -> Self {
        match purpose {
            Purpose::Viewing => Self::Viewing,
            Purpose::Keeping => Self::Keeping,
            Purpose::Copy => Self::Copy,
            Purpose::Repair => Self::Repair,
        }
    }
}

impl From<internal::grant::Purpose> for Purpose {
    fn from(purpose: internal::grant::Purpose) -> Self {
        match purpose {
            internal::grant::Purpose::Viewing => Self::Viewing,
            internal::grant::Purpose::Keeping => Self::Keeping,
            internal::grant::Purpose::Copy => Self::Copy,
            internal::grant::Purpose::Repair => Self::Repair,
        }
    }
}

impl From<ReplicaState> for v1::replica::State {
    fn from(state: ReplicaState) -> Self {
        match state {
            ReplicaState::Copying => Self::Copying,
            ReplicaState::Usable => Self::Usable,
            ReplicaState::Complete => Self::Complete,
        }
    }
}

impl From<Shape> for internal::holding::Layout {
    fn from(shape: Shape) -> Self {
        match shape {
            Shape::Segment => Self::Segment,
            Shape::Mirror(_) => Self::Mirror,
            Shape::Parity(_) => Self::Parity,
            Shape::DoubleParity(_) => Self::DoubleParity,
        }
    }
}

impl From<internal::holding::Layout> for Layout {
    fn from(layout: internal::holding::Layout) -> Self {
        match layout {
            internal::holding::Layout::Segment => Self::Segment,
            internal::holding::Layout::Mirror => Self::Mirror,
            internal::holding::Layout::Parity => Self::Parity,
            internal::holding::Layout::DoubleParity => Self::DoubleParity,
        }
    }
}

impl From<&Budget> for v1::Budget {
    fn from(budget: &Budget) -> Self {
        Self { capacity_bps: budget.capacity().limit(), reserved_bps: budget.reserved().0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checksum_holds_only_for_its_own_version_and_offset() {
        let checksum = piece_checksum(Version(1), 0, b"frame");
        assert_ne!(checksum, piece_checksum(Version(2), 0, b"frame"));
        assert_ne!(checksum, piece_checksum(Version(1), 5, b"frame"));
        assert_ne!(checksum, piece_checksum(Version(1), 0, b"flame"));
    }

    #[test]
    fn an_absent_ahead_is_the_default_and_zero_is_not() {
        assert_eq!(Settings::default().to_wire().ahead_ms, None);
        let none = Settings { ahead: Duration::ZERO, ..Settings::default() };
        assert_eq!(Settings::from_wire(none.to_wire()), Ok(none));
    }

    #[test]
    fn settings_are_checked_as_they_come_in() {
        let good = Settings::default().to_wire();
        assert_eq!(Settings::from_wire(good.clone()), Ok(Settings::default()));
        assert!(Settings::from_wire(internal::Settings { copies: 0, ..good.clone() }).is_err());
        assert!(
            Settings::from_wire(internal::Settings { early_acceptance: f64::NAN, ..good.clone() }).is_err()
        );
        assert!(Settings::from_wire(internal::Settings { policy: "best".into(), ..good }).is_err());
    }
}
