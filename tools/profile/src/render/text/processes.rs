//! The summary by program, and then by process.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Formatter};

use super::{NAME_WIDTH, Summary};
use crate::render::table::Table;
use crate::render::{clipped, file_name, grouped};
use crate::schema::Process;

const PROGRAMS: usize = 10;
const PROCESSES: usize = 10;
const FUNCTIONS: usize = 3;

impl Summary<'_> {
    pub(super) fn programs(&self, out: &mut Formatter) -> fmt::Result {
        let mut programs: BTreeMap<&str, (u64, u64)> = BTreeMap::new();
        for process in &self.profile.processes {
            let (instructions, runs) =
                programs.entry(process.command.first().map_or("", |it| file_name(it))).or_default();
            (*instructions, *runs) = (instructions.saturating_add(process.instructions), *runs + 1);
        }
        let mut programs: Vec<_> = programs.into_iter().collect();
        programs.sort_by_key(|&(_, (instructions, _))| Reverse(instructions));
        let mut table = Table::new(["instructions", " share", "processes"], "program");
        for &(name, (instructions, runs)) in programs.iter().take(self.most(PROGRAMS)) {
            table.row(self.cells.share(instructions).into_iter().chain([grouped(runs)]), clipped(name, 80));
        }
        write!(out, "\n{}", table.out_of(programs.len()))
    }

    pub(super) fn processes(&self, out: &mut Formatter) -> fmt::Result {
        let mut processes: Vec<&Process> = self.profile.processes.iter().collect();
        processes.sort_by_key(|process| Reverse(process.instructions));
        let (shown, rest) = processes.split_at(processes.len().min(self.most(PROCESSES)));
        let mut table = Table::new(["instructions", " share", "      pid"], "process, and its hottest functions");
        for process in shown {
            let ending = process.ending.as_ref().map_or(String::new(), |ending| format!("  ({})", clipped(ending, 16)));
            let cells = self.cells.share(process.instructions).into_iter().chain([process.pid.to_string()]);
            table.row(cells, clipped(&process.command.join(" "), 72) + &ending);
            self.add_hottest(&mut table, process);
        }
        write!(out, "\n{table}")?;
        if !rest.is_empty() {
            writeln!(out, "{} more ran fewer instructions.", grouped(rest.len() as u64))?;
        }
        if processes.iter().all(|process| process.hottest.is_empty()) {
            writeln!(out, "The profile has no functions or endings by process, since an earlier plait saved it.")?;
        }
        Ok(())
    }

    fn add_hottest(&self, table: &mut Table, process: &Process) {
        let shown = process.hottest.iter().take(self.most(FUNCTIONS));
        let mut rest = process.instructions;
        for (share, label) in shown.clone().zip(self.labels.of(shown.map(|share| share.function), NAME_WIDTH)) {
            table.row(self.cells.share(share.instructions), format!("  {label}"));
            rest = rest.saturating_sub(share.instructions);
        }
        if rest > 0 && !process.hottest.is_empty() {
            table.row(self.cells.share(rest), "  [other functions]".into());
        }
    }
}
