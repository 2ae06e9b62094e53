//! What changed between two profiles.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::str::FromStr;

use plait_translator::parse_count;

use crate::Profile;
use crate::render::{clipped, file_name, grouped};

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

#[derive(Clone, Copy, Default)]
pub struct Change {
    old: u64,
    new: u64,
}

impl Change {
    pub fn exceeds(self, limit: Limit) -> bool {
        u128::from(self.new.saturating_sub(self.old)) * BILLION > u128::from(self.old) * u128::from(limit.0)
    }

    fn size(self) -> u64 {
        self.new.abs_diff(self.old)
    }

    fn columns(self) -> [String; 4] {
        let sign = if self.new < self.old { '-' } else { '+' };
        let relative = match self {
            Change { old: 0, new: 1.. } => "new".into(),
            Change { old: 1.., new: 0 } => "gone".into(),
            _ => format!("{sign}{:.2}%", 100.0 * self.size() as f64 / self.old.max(1) as f64),
        };
        [grouped(self.old), grouped(self.new), format!("{sign}{}", grouped(self.size())), relative]
    }
}

pub struct Comparison<'a> {
    pub total: Change,
    /// The name and object of each function that changed, the largest change first.
    functions: Vec<(&'a str, &'a str, Change)>,
    /// How many of them to show.
    most: usize,
}

impl<'a> Comparison<'a> {
    /// Functions are matched by name alone, because two builds seldom share a path.
    pub fn new(old: &'a Profile, new: &'a Profile, most: usize) -> Comparison<'a> {
        let mut changes: BTreeMap<&str, (&str, Change)> = BTreeMap::new();
        for function in &new.functions {
            let (_, change) = changes.entry(&function.name).or_insert((&function.object, Change::default()));
            change.new += function.instructions;
        }
        for function in &old.functions {
            let (_, change) = changes.entry(&function.name).or_insert((&function.object, Change::default()));
            change.old += function.instructions;
        }
        let changed = changes.into_iter().filter(|(_, (_, change))| change.size() > 0);
        let mut functions: Vec<_> = changed.map(|(name, (object, change))| (name, object, change)).collect();
        functions.sort_by_key(|(.., change)| Reverse(change.size()));
        Comparison { total: Change { old: old.instructions, new: new.instructions }, functions, most }
    }
}

impl Display for Comparison<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let mut rows = vec![(["old", "new", "change", ""].map(String::from), "function".to_owned())];
        rows.push((self.total.columns(), "[total]".into()));
        rows.extend(self.functions.iter().take(self.most).map(|(name, object, change)| {
            (change.columns(), format!("{}  ({})", clipped(name, 100), clipped(file_name(object), 24)))
        }));
        let widths = [0, 1, 2, 3].map(|column| rows.iter().map(|(cells, _)| cells[column].len()).max().unwrap_or(0));
        for (cells, name) in rows {
            for (cell, width) in cells.iter().zip(widths) {
                write!(out, "{cell:>width$}  ")?;
            }
            writeln!(out, "{name}")?;
        }
        match self.functions.len() {
            0 => writeln!(out, "No function changed."),
            count if count > self.most => writeln!(out, "{} more changed by less.", count - self.most),
            _ => Ok(()),
        }
    }
}

/// Why the two profiles' counts may differ though the program does not.
pub fn mismatches(old: &Profile, new: &Profile) -> impl Iterator<Item = &'static str> {
    let mismatches = [
        (old.setting.cpu != new.setting.cpu, "the profiles were made with different --cpu levels"),
        (old.setting.only_in != new.setting.only_in, "the profiles were made with different --only-in"),
        (old.setting.ending != new.setting.ending, "the two runs ended differently"),
        (old.missing_processes > 0 || new.missing_processes > 0, "some processes were not counted"),
    ];
    mismatches.into_iter().filter_map(|(applies, mismatch)| applies.then_some(mismatch))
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
