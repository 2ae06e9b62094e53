//! Compares profiles of the released type: by instructions alone, and functions by name alone.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

use super::saved::Profile;
use crate::compare::{Change, text};
use crate::render::{clipped, file_name};

#[deprecated = "use `compare::Gate`"]
pub struct Comparison<'a> {
    pub total: Change,
    /// The name and object of each function that changed, the largest change first.
    functions: Vec<(&'a str, &'a str, Change)>,
    /// How many of them to show.
    most: usize,
}

impl<'a> Comparison<'a> {
    pub fn new(old: &'a Profile, new: &'a Profile, most: usize) -> Comparison<'a> {
        let mut changes: BTreeMap<&str, (&str, Change)> = BTreeMap::new();
        for function in &new.functions {
            changes.entry(&function.name).or_insert((&function.object, Change::default())).1.new +=
                function.instructions;
        }
        for function in &old.functions {
            changes.entry(&function.name).or_insert((&function.object, Change::default())).1.old +=
                function.instructions;
        }
        let changed = changes.into_iter().filter(|(_, (_, change))| change.size() > 0);
        let mut functions: Vec<_> = changed.map(|(name, (object, change))| (name, object, change)).collect();
        functions.sort_by_key(|(.., change)| Reverse(change.size()));
        Comparison { total: Change { old: old.instructions, new: new.instructions }, functions, most }
    }
}

impl Display for Comparison<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let shown = self.functions.iter().take(self.most).map(|&(name, object, change)| {
            (change, format!("{}  ({})", clipped(name, 100), clipped(file_name(object), 24)))
        });
        text::write_functions(out, self.total, shown.collect(), self.functions.len())
    }
}

#[deprecated = "use `compare::Gate`"]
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
    use crate::saved::Function;

    #[test]
    fn the_text_is_as_released() {
        let profile = |counts: [u64; 2]| {
            let function = |(name, instructions): (&str, _)| Function {
                name: name.into(),
                object: "/bin/program".into(),
                instructions,
                ..Function::default()
            };
            let functions = ["grows", "shrinks"].into_iter().zip(counts).map(function).collect();
            Profile { instructions: counts.iter().sum(), functions, ..Profile::default() }
        };
        let expected = [
            "  old    new  change           function",
            "1,010  1,505    +495  +49.01%  [total]",
            "1,000  1,500    +500  +50.00%  grows  (program)",
            "1 more changed by less.\n",
        ];
        assert_eq!(Comparison::new(&profile([1000, 10]), &profile([1500, 5]), 1).to_string(), expected.join("\n"));
    }
}
