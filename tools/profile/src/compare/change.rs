//! How much a count changed, and how much it may.

use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use plait_translator::parse_count;
use serde::Serialize;

use crate::render::grouped;

/// How much a count may grow, in billionths of itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit(u64);

const BILLION: u128 = 1_000_000_000;
const BILLIONTHS_PER_PERCENT: f64 = 1e7;

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Limit, String> {
        let text = text.trim().strip_suffix('%').unwrap_or(text).trim();
        // In a percentage, a comma could be a decimal point.
        let whole = parse_count(text).filter(|_| !text.contains(','));
        let percent = text.parse().ok().or(whole.map(|whole| whole as f64));
        let percent = percent.filter(|percent| (0.0..=1e9).contains(percent));
        percent
            .map(|percent| Limit((percent * BILLIONTHS_PER_PERCENT).round() as u64))
            .ok_or_else(|| "expected a percentage, such as 0.5%".into())
    }
}

impl Display for Limit {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}%", self.0 as f64 / BILLIONTHS_PER_PERCENT)
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Change {
    pub(crate) old: u64,
    pub(crate) new: u64,
}

impl Change {
    pub fn exceeds(self, limit: Limit) -> bool {
        u128::from(self.new.saturating_sub(self.old)) * BILLION > u128::from(self.old) * u128::from(limit.0)
    }

    pub(crate) fn size(self) -> u64 {
        self.new.abs_diff(self.old)
    }

    /// The old count, the new, the difference and the percentage.
    pub(super) fn columns(self) -> [String; 4] {
        let sign = if self.new < self.old { '-' } else { '+' };
        let relative = match self {
            Change { old: 0, new: 1.. } => "new".into(),
            Change { old: 1.., new: 0 } => "gone".into(),
            _ => format!("{sign}{:.2}%", 100.0 * self.size() as f64 / self.old.max(1) as f64),
        };
        [grouped(self.old), grouped(self.new), format!("{sign}{}", grouped(self.size())), relative]
    }

    /// A reason to fail, if it is one.
    pub(super) fn excess(self, subject: &str, limit: Limit) -> Option<String> {
        let [old, new, _, relative] = self.columns();
        self.exceeds(limit).then(|| format!("{subject} grew by more than {limit}: from {old} to {new} ({relative})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_itself_is_allowed() {
        let exceeds = |old, new, limit: &str| Change { old, new }.exceeds(limit.parse().unwrap());
        assert!(!exceeds(1000, 1010, "1%") && exceeds(1000, 1011, "1%"));
        assert!(!exceeds(1000, 1001, "0.1") && exceeds(u64::MAX - 1, u64::MAX, "0%"));
        assert!(!exceeds(1000, 1, "0") && exceeds(0, 1, "500%"));
        assert!(["-1%", "nan", "inf%", "", "%", "1%%"].iter().all(|text| text.parse::<Limit>().is_err()));
    }
}
