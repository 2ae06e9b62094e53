//! Columns of numbers, with a label after each row.

use std::fmt::{self, Display, Formatter};

use super::grouped;
use crate::schema::{Cost, Event, Measure, Profile};

/// The events that are worth a column each.
const EVENT_COLUMNS: [(Event, &str); 5] = [
    (Event::L1iMisses, " L1i miss"),
    (Event::L1dMisses, " L1d miss"),
    (Event::LlMisses, " LL miss"),
    (Event::Mispredictions, " mispred."),
    (Event::EstimatedCycles, " est. cycles"),
];

pub(crate) struct Table {
    /// The first has the titles. Any other may lack its last cells.
    rows: Vec<(Vec<String>, String)>,
    gap: usize,
}

impl Table {
    /// Spaces in a title widen its column.
    pub fn new<'a>(titles: impl IntoIterator<Item = &'a str>, subject: &str) -> Table {
        Table { rows: vec![(titles.into_iter().map(String::from).collect(), subject.into())], gap: 1 }
    }

    pub fn with_gap(self, gap: usize) -> Table {
        Table { gap, ..self }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>, label: String) {
        self.rows.push((cells.into_iter().collect(), label));
    }

    /// A row with no numbers.
    pub fn remark(&mut self, label: String) {
        self.row([], label);
    }

    /// Says after the titles how many rows there could have been, if that is more than there are.
    pub fn out_of(mut self, all: usize) -> Table {
        let shown = self.rows.len() - 1;
        if all > shown {
            self.rows[0].1 += &format!(" ({shown} shown, {} more)", grouped((all - shown) as u64));
        }
        self
    }
}

impl Display for Table {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let width = |column: usize| self.rows.iter().filter_map(|(cells, _)| cells.get(column)).map(String::len).max();
        let widths: Vec<usize> = (0..self.rows[0].0.len()).filter_map(width).collect();
        for (cells, label) in &self.rows {
            let cells = cells.iter().map(String::as_str).chain(std::iter::repeat(""));
            let cells: Vec<_> = cells.zip(&widths).map(|(cell, width)| format!("{cell:>width$}")).collect();
            writeln!(out, "{}", format!("{}  {label}", cells.join(&" ".repeat(self.gap))).trim_end())?;
        }
        Ok(())
    }
}

/// Makes the cells that a profile's tables have in common.
#[derive(Clone, Copy)]
pub(super) struct Cells<'a>(pub &'a Profile);

impl Cells<'_> {
    /// Of all the profile's instructions.
    pub fn percent(self, instructions: u64) -> String {
        format!("{:.1}%", 100.0 * instructions as f64 / self.0.instructions.max(1) as f64)
    }

    /// A count of instructions, and its percentage.
    pub fn share(self, instructions: u64) -> [String; 2] {
        [grouped(instructions), self.percent(instructions)]
    }

    /// With a column after `titles` for each event that was simulated.
    pub fn table(self, titles: &[&str], subject: &str) -> Table {
        Table::new(titles.iter().copied().chain(self.simulated().map(|(_, title)| title)), subject)
    }

    /// The cells of those columns.
    pub fn events(self, cost: &Cost) -> impl Iterator<Item = String> {
        self.simulated().map(|(event, _)| grouped(cost.get(Measure::Event(event))))
    }

    fn simulated(self) -> impl Iterator<Item = (Event, &'static str)> {
        EVENT_COLUMNS.into_iter().filter(|&(event, _)| self.0.setting.simulates(event))
    }
}

/// What to put after a label. Few rows have repetitions, so they get no column.
pub(super) fn repetitions(cost: &Cost) -> String {
    match cost.repetitions {
        0 => String::new(),
        count => format!("  +{}", super::counted(count, "repetition")),
    }
}
