//! The source of a function, with the cost of each line and the calls that it made.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::subject::{Row, Subject};
use super::{Listing, NAME_WIDTH};
use crate::render::source::Source;
use crate::render::table::{Table, repetitions};
use crate::render::{clipped, counted};

/// How many lines are shown on either side of one that ran.
const CONTEXT: u32 = 3;
const LINE_WIDTH: usize = 160;

impl Listing<'_> {
    pub(super) fn lines(&self, subject: &Subject) -> String {
        let mut files: BTreeMap<&str, BTreeMap<u32, &Row>> = BTreeMap::new();
        for (&(file, line), row) in subject.lines.iter().filter_map(|(place, row)| Some((place.as_ref()?, row))) {
            files.entry(file).or_default().insert(line, row);
        }
        let mut files: Vec<_> = files.into_iter().collect();
        let sum = |rows: &BTreeMap<u32, &Row>| rows.values().map(|row| u128::from(row.cost.instructions)).sum::<u128>();
        files.sort_by_cached_key(|(_, rows)| Reverse(sum(rows)));

        let mut tables: Vec<String> = files.iter().map(|(file, rows)| self.file(file, rows)).collect();
        if let Some(row) = subject.lines.get(&None) {
            let subject = if files.is_empty() { "no source: it has no debug information" } else { "no line" };
            let mut table = self.table(subject);
            self.add_row(&mut table, row, String::new(), String::new());
            tables.push(table.to_string());
        }
        tables.join("\n")
    }

    fn file(&self, file: &str, rows: &BTreeMap<u32, &Row>) -> String {
        let source = Source::read(file);
        let text = |number| source.as_ref().ok()?.line(number).map(|text| clipped(&text, LINE_WIDTH));
        let problem = match &source {
            Err(error) => format!("The source cannot be read: {error}.\n"),
            Ok(_) if rows.keys().any(|&number| text(number).is_none()) => {
                "The source has changed: it lacks some of these lines.\n".into()
            }
            Ok(_) => String::new(),
        };
        let around = |&number: &u32| number.saturating_sub(CONTEXT)..=number.saturating_add(CONTEXT);
        let context = rows.keys().flat_map(around).filter(|&number| text(number).is_some());
        let numbers: BTreeSet<u32> = context.chain(rows.keys().copied()).collect();

        let mut table = self.table(&clipped(file, LINE_WIDTH));
        let width = numbers.last().map_or(0, |last| last.to_string().len());
        let mut previous = None;
        for number in numbers {
            let skipped = previous.replace(number).map_or(0, |previous| number - previous - 1);
            if skipped > 0 && source.is_ok() {
                table.remark(format!("{:>width$}  ({})", "⋮", counted(skipped.into(), "line")));
            }
            let text = text(number).unwrap_or_default();
            let indent = " ".repeat(width + 2 + text.len() - text.trim_start_matches(' ').len());
            let label = format!("{number:>width$}  {text}");
            match rows.get(&number) {
                Some(row) => self.add_row(&mut table, row, label, indent),
                None => table.remark(label),
            }
        }
        format!("{table}{problem}")
    }

    fn table(&self, subject: &str) -> Table {
        self.cells.table(&["instructions", " share"], subject)
    }

    /// The costs of calls are inclusive, and are in brackets since they are no part of the function's own.
    fn add_row(&self, table: &mut Table, Row { cost, calls }: &Row, label: String, indent: String) {
        let cells = self.cells.share(cost.instructions).into_iter().chain(self.cells.events(cost));
        table.row(cells, label + &repetitions(cost));
        let mut calls: Vec<_> = calls.iter().collect();
        calls.sort_by_key(|(_, calls)| Reverse(calls.instructions));
        for ((_, calls), callee) in
            calls.iter().zip(self.labels.of(calls.iter().map(|(callee, _)| **callee), NAME_WIDTH))
        {
            let cells = self.cells.share(calls.instructions).map(|cell| format!("({cell})"));
            table.row(cells, format!("{indent}→ {} to {callee}", counted(calls.count, "call")));
        }
    }
}
