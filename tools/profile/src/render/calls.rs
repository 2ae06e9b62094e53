//! Who calls a function, and whom it calls.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use plait_symbols::Pattern;

use super::names::{self, Labels};
use super::table::{Cells, Table, repetitions};
use super::{View, counted, grouped, place};
use crate::inline;
use crate::schema::{Call, Profile};

const NAME_WIDTH: usize = 64;

pub(super) struct Direction {
    subject: &'static str,
    if_none: &'static str,
    /// The function that was asked about, and the one at the other end.
    ends: fn(&Call) -> (usize, usize),
}

pub(super) const CALLERS: Direction =
    Direction { subject: "caller", if_none: "No call to it was counted.", ends: |call| (call.callee, call.caller) };
pub(super) const CALLEES: Direction =
    Direction { subject: "callee", if_none: "It made no calls.", ends: |call| (call.caller, call.callee) };

pub(super) fn render(view: &View, direction: Direction, name: &str, profile: &Profile) -> Result<String, String> {
    let pattern = Pattern::source(name);
    let needs_inlined = view.inline || profile.inlined.iter().any(|inlined| pattern.matches(&inlined.name));
    let view = &View { inline: needs_inlined, ..view.clone() };
    let expanded = view.inline.then(|| inline::expand(profile));
    let shown = expanded.as_ref().unwrap_or(profile);

    let matching = (0..shown.functions.len()).filter(|&index| pattern.matches(&shown.functions[index].name));
    let mut calls: BTreeMap<usize, Vec<&Call>> = matching.map(|index| (index, Vec::new())).collect();
    if calls.is_empty() {
        return Err(names::no_match(name, names::all(profile)));
    }
    for call in &shown.calls {
        calls.entry((direction.ends)(call).0).and_modify(|calls| calls.push(call));
    }
    let mut matches: Vec<_> = calls.into_iter().collect();
    matches.sort_by_key(|&(index, _)| Reverse(shown.functions[index].inclusive));

    let (cells, labels) = (Cells(shown), Labels::new(shown));
    let (matches, rest) = view.cut(&matches);
    let titles = labels.of(matches.iter().map(|&(index, _)| index), 2 * NAME_WIDTH);
    let section = |((index, calls), title): (&(usize, Vec<&Call>), String)| {
        let function = &shown.functions[*index];
        let ([own, own_share], [all, share]) =
            (cells.share(function.own.instructions), cells.share(function.inclusive));
        let called =
            if function.calls > 0 { format!(", in {}", counted(function.calls, "call")) } else { String::new() };
        let list = match calls[..] {
            [] => format!("{}\n", direction.if_none),
            _ => table(view, &direction, calls, cells, &labels).to_string(),
        };
        let repetitions = repetitions(&function.own);
        format!("== {title}\n{all} instructions ({share}){called}; {own} its own ({own_share}){repetitions}\n\n{list}")
    };
    Ok(matches.iter().zip(titles).map(section).chain(rest).collect::<Vec<_>>().join("\n"))
}

/// A row for each line that makes calls.
fn table(view: &View, direction: &Direction, calls: &[&Call], cells: Cells, labels: &Labels) -> Table {
    let mut table = Table::new(["instructions", " total", "      calls"], direction.subject);
    let (shown, _) = view.cut(calls);
    for (call, label) in shown.iter().zip(labels.of(shown.iter().map(|call| (direction.ends)(call).1), NAME_WIDTH)) {
        let count = if call.calls == 0 && view.inline { "inlined".into() } else { grouped(call.calls) };
        let at = call
            .file
            .as_ref()
            .zip(call.line)
            .map_or(String::new(), |(file, line)| format!("  at {}", place(file, line)));
        let note = if call.instructions == 0 { "  (recursive, so counted further out)" } else { "" };
        table.row(cells.share(call.instructions).into_iter().chain([count]), format!("{label}{at}{note}"));
    }
    table.out_of(calls.len())
}
