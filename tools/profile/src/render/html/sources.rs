//! The source text that a page holds: the lines that ran, and those around them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use crate::render::clipped;
use crate::render::source::Source;
use crate::schema::{Measure, Profile};

/// In bytes.
pub(super) const BUDGET: usize = 4 << 20;
/// How many lines are kept on either side of one that ran.
const CONTEXT: u32 = 5;
const LINE_WIDTH: usize = 300;

#[derive(Serialize)]
pub(super) struct Excerpt<'a> {
    file: &'a str,
    lines: BTreeMap<u32, String>,
    /// Why some are missing.
    problem: Option<String>,
}

/// The cost of each line of a file.
type Costs = BTreeMap<u32, u128>;

/// Takes the hottest file first, and in each the hottest line.
pub(super) fn excerpts(profile: &Profile, budget: usize) -> Vec<Excerpt<'_>> {
    let own = profile.lines.iter().map(|it| (it.file.as_str(), it.line, it.own.get(Measure::Sum)));
    let inlinings = profile.inlined.iter().filter_map(|it| Some((it.file.as_deref()?, it.line?, it.with_inlined)));
    let mut files: BTreeMap<&str, Costs> = BTreeMap::new();
    for (file, line, cost) in own.chain(inlinings).filter(|&(_, line, _)| line > 0) {
        *files.entry(file).or_default().entry(line).or_default() += u128::from(cost);
    }
    let mut files: Vec<_> = files.into_iter().collect();
    files.sort_by_cached_key(|(_, costs)| Reverse(costs.values().sum::<u128>()));

    let mut left = budget;
    let excerpt = |(file, costs)| {
        let mut lines = BTreeMap::new();
        let problem = copy(file, costs, &mut lines, &mut left).err();
        Excerpt { file, lines, problem }
    };
    files.into_iter().map(excerpt).collect()
}

/// Fills `lines` as far as it can, and takes their size from what is `left`.
fn copy(file: &str, costs: Costs, lines: &mut BTreeMap<u32, String>, left: &mut usize) -> Result<(), String> {
    let source = Source::read(file).map_err(|error| format!("The source cannot be read: {error}."))?;
    let mut hottest: Vec<u32> = costs.keys().copied().collect();
    hottest.sort_by_key(|number| Reverse(costs[number]));
    let around = |&number: &u32| number.saturating_sub(CONTEXT)..=number.saturating_add(CONTEXT);
    for number in hottest.iter().flat_map(around) {
        if !lines.contains_key(&number)
            && let Some(text) = source.line(number)
        {
            let text = clipped(&text, LINE_WIDTH);
            *left = left.checked_sub(text.len()).ok_or_else(over_budget)?;
            lines.insert(number, text);
        }
    }
    match hottest.iter().all(|number| lines.contains_key(number)) {
        true => Ok(()),
        false => Err("The source has changed: it lacks some of the lines that ran.".into()),
    }
}

fn over_budget() -> String {
    format!("Some lines are left out, as a page holds {} MB of source. plait report --annotate has all.", BUDGET >> 20)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::{Cost, Line};

    #[test]
    fn the_hottest_lines_are_kept_and_each_gap_has_a_reason() {
        let this = concat!(env!("CARGO_MANIFEST_DIR"), "/src/render/html/sources.rs");
        let line = |(file, line, cost): (&str, _, _)| Line {
            function: 0,
            file: file.into(),
            line,
            own: Cost::of_instructions(cost),
        };
        let lines = [(this, 50, 2), (this, 1, 9), (this, 9999, 1), ("/absent.c", 1, 1)].map(line).into();
        let profile = Profile { lines, ..Profile::default() };
        let says = |excerpt: &Excerpt, words| excerpt.problem.as_ref().is_some_and(|problem| problem.contains(words));

        let [whole, absent] = &excerpts(&profile, BUDGET)[..] else { panic!() };
        assert!(whole.lines.keys().copied().eq((1..=6).chain(45..=55)));
        assert!(says(whole, "has changed") && says(absent, "cannot be read"));

        let cut = &excerpts(&profile, 200)[0];
        assert!(cut.lines[&1].starts_with("//! The source text") && !cut.lines.contains_key(&50));
        assert!(says(cut, "left out"));
    }
}
