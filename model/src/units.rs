//! Rates, sizes, shares and spans of time, as users type them and as Matinee prints them.
//!
//! A bare number is always refused, because bits and bytes are too easily confused.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// Text that is not a quantity of the wanted kind.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {problem}; write {example}")]
pub struct UnitError {
    text: String,
    problem: &'static str,
    example: &'static str,
}

/// Bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    pub const ZERO: Self = Self(0);
    pub const UNLIMITED: Self = Self(u64::MAX);

    pub const fn mbit(megabits: u64) -> Self {
        Self(megabits * 1_000_000)
    }

    /// The rate that moves `bytes` in `span`.
    pub fn of(bytes: u64, span: Duration) -> Self {
        Self((bytes as f64 * 8.0 / span.as_secs_f64().max(1e-9)).ceil() as u64)
    }

    /// The rate in bit/s, or `None` if it is unlimited.
    pub fn limit(self) -> Option<u64> {
        (self != Self::UNLIMITED).then_some(self.0)
    }

    pub fn plus(self, more: Self) -> Self {
        Self(self.0.saturating_add(more.0))
    }

    /// What is left after `taken`. An unlimited rate stays unlimited.
    pub fn less(self, taken: Self) -> Self {
        self.limit().map_or(self, |rate| Self(rate.saturating_sub(taken.0)))
    }

    pub fn bytes_in(self, span: Duration) -> u64 {
        u64::try_from(u128::from(self.0).saturating_mul(span.as_nanos()) / 8_000_000_000).unwrap_or(u64::MAX)
    }

    pub fn time_for(self, bytes: u64) -> Duration {
        let nanos = (u128::from(bytes) * 8_000_000_000).div_ceil(u128::from(self.0.max(1)));
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self::UNLIMITED);
        }
        let bits = quantity(text, "a rate such as 4Mbit or 20MB/s", |unit| {
            let per_second = ["/s", "/S", "ps", "PS"].iter().find_map(|end| unit.strip_suffix(end));
            let (scale, base) = split_prefix(per_second.unwrap_or(unit));
            match base {
                "b" if per_second.is_some() => Some(scale),
                "B" if per_second.is_some() => Some(scale * 8.0),
                _ => ["bit", "bits"].iter().any(|word| base.eq_ignore_ascii_case(word)).then_some(scale),
            }
        })?;
        Ok(Self(bits.round() as u64))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.limit() {
            Some(bits) => {
                formatter.pad(&scaled(bits, 1000.0, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]))
            }
            None => formatter.pad("unlimited"),
        }
    }
}

/// Bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl Size {
    pub const UNLIMITED: Self = Self(u64::MAX);
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self::UNLIMITED);
        }
        let bytes = quantity(text, "a size such as 500MB or 2GiB", |unit| {
            let (scale, base) = split_prefix(unit);
            base.eq_ignore_ascii_case("B").then_some(scale)
        })?;
        Ok(Self(bytes.round() as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::UNLIMITED => formatter.pad("unlimited"),
            Self(bytes) => formatter.pad(&scaled(bytes, 1024.0, ["B", "KiB", "MiB", "GiB", "TiB"])),
        }
    }
}

/// A part of a whole, from 0 to 1, typed as a percentage.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Share(pub f64);

impl FromStr for Share {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let example = "a share such as 15%";
        match quantity(text, example, |unit| (unit == "%").then_some(1.0))? {
            percent if percent <= 100.0 => Ok(Self(percent / 100.0)),
            _ => Err(UnitError { text: text.to_owned(), problem: "is over 100%", example }),
        }
    }
}

impl fmt::Display for Share {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{:.1}%", self.0 * 100.0))
    }
}

/// Reads a span such as `90s` or `3h`, of at most a century.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    const CENTURY_SECONDS: f64 = 100.0 * 366.0 * 86_400.0;

    let example = "a time such as 90s, 15m or 3h";
    let seconds = quantity(text, example, |unit| match unit.to_ascii_lowercase().as_str() {
        "ms" => Some(0.001),
        "s" | "sec" => Some(1.0),
        "m" | "min" => Some(60.0),
        "h" => Some(3600.0),
        "d" => Some(86_400.0),
        _ => None,
    })?;
    if seconds > CENTURY_SECONDS {
        return Err(UnitError { text: text.to_owned(), problem: "is too long", example });
    }
    Ok(Duration::from_secs_f64(seconds))
}

/// Reads a number and a unit, whose worth `scale_of` knows.
fn quantity(
    text: &str,
    example: &'static str,
    scale_of: impl Fn(&str) -> Option<f64>,
) -> Result<f64, UnitError> {
    let error = |problem| UnitError { text: text.to_owned(), problem, example };

    let trimmed = text.trim();
    let digits = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len());
    let (number, unit) = trimmed.split_at(digits);
    let number: f64 = number.parse().map_err(|_| error("does not begin with a number of zero or more"))?;
    if unit.is_empty() {
        return Err(error("has no unit"));
    }

    let value = number * scale_of(unit.trim_start()).ok_or_else(|| error("has an unknown unit"))?;
    if value >= 1e18 { Err(error("is too large")) } else { Ok(value) }
}

/// Splits `Mbit` into a million and `bit`, and `GiB` into 2³⁰ and `B`.
fn split_prefix(unit: &str) -> (f64, &str) {
    let power = unit.chars().next().and_then(|first| "kmgtp".find(first.to_ascii_lowercase()));
    let Some(power) = power else { return (1.0, unit) };
    let power = power as i32 + 1;
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(base) => (1024_f64.powi(power), base),
        None => (1000_f64.powi(power), &unit[1..]),
    }
}

/// Prints about three significant digits of the largest unit that fits.
fn scaled(value: u64, step: f64, units: [&str; 5]) -> String {
    let mut value = value as f64;
    let mut unit = 0;
    while value >= step && unit + 1 < units.len() {
        value /= step;
        unit += 1;
    }
    let precision = if value < 10.0 {
        100.0
    } else if value < 100.0 {
        10.0
    } else {
        1.0
    };
    format!("{} {}", (value * precision).round() / precision, units[unit])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn rates_are_read_in_bits_or_bytes_as_spelt() {
        for text in ["4Mbit", "4Mbit/s", "4 Mbps", "4mbit", "4Mb/s", "500kB/s", "0.5MBps", " 4000 Kbits/s "] {
            assert_eq!(text.parse(), Ok(Rate::mbit(4)), "{text}");
        }
        assert_eq!("1.5Gbit".parse(), Ok(Rate::mbit(1500)));
        assert_eq!("1MiB/s".parse(), Ok(Rate(8 << 20)));
        assert_eq!("Unlimited".parse(), Ok(Rate::UNLIMITED));
    }

    #[test]
    fn a_bare_number_is_refused_with_an_example() {
        let error = "4000000".parse::<Rate>().unwrap_err();
        assert_eq!(error.to_string(), "\"4000000\" has no unit; write a rate such as 4Mbit or 20MB/s");
        assert!("500".parse::<Size>().is_err());
        assert!(parse_duration("90").is_err());
    }

    #[test]
    fn what_is_not_clearly_a_rate_is_refused() {
        for text in ["", "4M", "20MB", "-4Mbit", "1,5Mbit", "1e3Mbit", "fast", "9999999Pbit", "4Mbit/h"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_shares_and_times_are_read() {
        assert_eq!("500MB".parse(), Ok(Size(500_000_000)));
        assert_eq!("2GiB".parse(), Ok(Size(2 << 30)));
        assert_eq!("25%".parse(), Ok(Share(0.25)));
        assert!("101%".parse::<Share>().is_err());
        assert_eq!(parse_duration("1.5h"), Ok(Duration::from_secs(5400)));
    }

    #[test]
    fn quantities_print_in_a_fitting_unit() {
        assert_eq!(Rate::mbit(16).to_string(), "16 Mbit/s");
        assert_eq!(Rate(1_234_567).to_string(), "1.23 Mbit/s");
        assert_eq!(Size(3 << 29).to_string(), "1.5 GiB");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn no_text_causes_a_panic_or_passes_for_two_kinds(text in "[0-9.]{0,30} ?[kKMGPiIbBtsph/%é日]{0,5}") {
            let kinds = [text.parse::<Rate>().is_ok(), text.parse::<Size>().is_ok(), parse_duration(&text).is_ok()];
            prop_assert!(kinds.iter().filter(|&&read| read).count() <= 1);
        }
    }
}
