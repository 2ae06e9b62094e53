//! Who calls a function, and whom it calls.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use plait_symbols::Pattern;

use super::names::{self, Labels};
use super::table::{Cells, Table, repetitions};
use super::{View, counted, grouped, place};
use crate::inline::{self, Frames, Place};
use crate::schema::{Call, Function, Profile};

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

/// The number of calls and their instructions, by the function at the other end and the caller's own line.
type Rows<'a> = BTreeMap<(usize, Option<Place<'a>>), (u64, u64)>;

pub(super) fn render(view: &View, direction: Direction, name: &str, profile: &Profile) -> Result<String, String> {
    let pattern = Pattern::source(name);
    let inline = view.inline || profile.inlined.iter().any(|inlined| pattern.matches(&inlined.name));
    let expanded = inline.then(|| inline::expand(profile));
    let (view, profile) = (&View { inline, ..view.clone() }, expanded.as_ref().unwrap_or(profile));

    let mut matches: Vec<_> = gather(&pattern, &direction, profile).into_iter().collect();
    if matches.is_empty() {
        return Err(names::no_match(name, names::all(profile)));
    }
    matches.sort_by_key(|&(index, _)| Reverse(profile.functions[index].inclusive));
    let (matches, rest) = view.cut(&matches);
    let (cells, labels) = (Cells(profile), Labels::new(profile));
    let titles = labels.of(matches.iter().map(|&(index, _)| index), 2 * NAME_WIDTH);
    let section = |((index, rows), title): (&(usize, Rows), String)| {
        let list = match rows.len() {
            0 => format!("{}\n", direction.if_none),
            _ => table(view, direction.subject, rows, cells, &labels).to_string(),
        };
        format!("== {title}\n{}\n\n{list}", costs(&profile.functions[*index], cells))
    };
    Ok(matches.iter().zip(titles).map(section).chain(rest).collect::<Vec<_>>().join("\n"))
}

/// The rows of each function that matches.
fn gather<'a>(pattern: &Pattern, direction: &Direction, profile: &'a Profile) -> BTreeMap<usize, Rows<'a>> {
    let matching = profile.functions.iter().enumerate().filter(|(_, function)| pattern.matches(&function.name));
    let mut matches: BTreeMap<usize, Rows> = matching.map(|(index, _)| (index, Rows::new())).collect();
    let frames = Frames::new(profile);
    for call in &profile.calls {
        let (near, far) = (direction.ends)(call);
        let Some(rows) = matches.get_mut(&near) else { continue };
        for (frame, count, instructions) in frames.sites(call) {
            let inlined_at = frames.chain(frame).filter_map(|frame| frames[frame].place).last();
            let row = rows.entry((far, inlined_at.or(call.file.as_deref().zip(call.line)))).or_default();
            *row = (row.0.saturating_add(count), row.1.saturating_add(instructions));
        }
    }
    matches
}

fn costs(function: &Function, cells: Cells) -> String {
    let ([own, own_share], [all, share]) = (cells.share(function.own.instructions), cells.share(function.inclusive));
    let calls = if function.calls > 0 { format!(", in {}", counted(function.calls, "call")) } else { String::new() };
    format!("{all} instructions ({share}){calls}; {own} its own ({own_share}){}", repetitions(&function.own))
}

fn table(view: &View, subject: &str, rows: &Rows, cells: Cells, labels: &Labels) -> Table {
    let mut rows: Vec<_> = rows.iter().map(|(&key, &counts)| (key, counts)).collect();
    rows.sort_by_key(|&(_, (_, instructions))| Reverse(instructions));
    let (shown, _) = view.cut(&rows);
    let labels = labels.of(shown.iter().map(|&((function, _), _)| function), NAME_WIDTH);
    let mut table = Table::new(["instructions", " total", "      calls"], subject);
    for (&((_, at), (count, instructions)), label) in shown.iter().zip(labels) {
        let count = if count == 0 && view.inline { "inlined".into() } else { grouped(count) };
        let at = at.map_or(String::new(), |(file, line)| format!("  at {}", place(file, line)));
        let note = if instructions == 0 { "  (recursive, so counted further out)" } else { "" };
        table.row(cells.share(instructions).into_iter().chain([count]), format!("{label}{at}{note}"));
    }
    table.out_of(rows.len())
}
