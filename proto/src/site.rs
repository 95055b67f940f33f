//! The checked forms of a site's rules, its pins, and the questions with which it compares its mirror.

use std::str::FromStr;

use jiff::tz::TimeZone;
use matinee_model::Version;
use matinee_model::site::mirror::{Span, Summary};
use matinee_model::site::pins::{Pin, Pins, Progress};
use matinee_model::site::{LineRules, RuleError};

use crate::internal::questions::Question;
use crate::{Failure, Wire, internal, v1};

const MAX_RULE_BYTES: usize = 4096;

/// `own_zone` is for rules that name none.
pub fn read_rules(form: &v1::LineRules, own_zone: TimeZone) -> Result<LineRules, Failure> {
    Ok(LineRules {
        downlink: read_rule(&form.downlink)?,
        uplink: read_rule(&form.uplink)?,
        fill: read_rule(&form.fill)?,
        quota: read_rule(&form.quota)?,
        zone: given(&form.zone).map_or(Ok(own_zone), read_zone)?,
    })
}

pub fn read_zone(name: &str) -> Result<TimeZone, Failure> {
    let unknown =
        || Failure::Invalid(format!("{name:?} is not a time zone; write it like Europe/Oslo or UTC"));
    TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(unknown)
}

fn read_rule<Rule: FromStr<Err = RuleError>>(text: &Option<String>) -> Result<Option<Rule>, Failure> {
    let read = |text: &str| match text.len() {
        0..=MAX_RULE_BYTES => text.parse().map_err(|cause: RuleError| Failure::Invalid(cause.to_string())),
        _ => Err(Failure::Invalid(format!("a line's rule may be {MAX_RULE_BYTES} bytes long at most"))),
    };
    given(text).map(read).transpose()
}

fn given(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.is_empty())
}

impl v1::LineRules {
    /// Each with its name.
    pub fn each_mut(&mut self) -> [(&'static str, &mut Option<String>); 5] {
        let Self { downlink, uplink, fill, quota, zone } = self;
        [("downlink", downlink), ("uplink", uplink), ("fill", fill), ("quota", quota), ("zone", zone)]
    }
}

impl internal::SiteRules {
    pub fn read_pins(&self) -> Pins {
        self.pins.iter().map(|pin| Pin { prefix: pin.prefix.clone(), by_unix_s: pin.by_unix_s }).collect()
    }
}

impl v1::PinStatus {
    pub fn of(pin: &Pin, node: &str, progress: &Progress, eta_s: Option<f64>) -> Self {
        let &Progress { titles, size_bytes, present_bytes, .. } = progress;
        let (prefix, node) = (pin.prefix.clone(), node.to_owned());
        Self { prefix, node, titles, size_bytes, present_bytes, eta_s, by_unix_s: pin.by_unix_s }
    }
}

impl Wire for (Span, Summary) {
    type Form = Question;

    fn to_wire(&self) -> Question {
        let (sums, fingerprints) = match &self.1 {
            Summary::Sums(sums) => (sums.to_vec(), Vec::new()),
            Summary::Fingerprints(fingerprints) => (Vec::new(), fingerprints.clone()),
        };
        Question { first: self.0.first().to_wire(), depth: self.0.depth(), sums, fingerprints }
    }

    fn from_wire(form: Question) -> Result<Self, Failure> {
        let span = Span::new(Version::from_wire(form.first)?, form.depth);
        let summary = form.sums.try_into().map_or(Summary::Fingerprints(form.fingerprints), Summary::Sums);
        Ok((span.ok_or_else(|| Failure::malformed("a span of versions"))?, summary))
    }
}
