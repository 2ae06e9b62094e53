//! The report, for people. What decides a check comes last, where a log shows it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use plait_symbols::printable;

use crate::report::{Place, Report};

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{} on {}: {} instructions", printable(&self.command.join(" ")), self.cpu, self.instructions)?;
        for (extension, count) in commonest_first(&self.extensions) {
            writeln!(out)?;
            self.write_row(out, count, extension)?;
            for (mnemonic, count) in commonest_first(&self.mnemonics[extension]) {
                self.write_row(out, count, &format!("  {mnemonic}"))?;
            }
        }
        if self.exceeds_cpu() {
            writeln!(out, "\nBeyond {}:", self.cpu)?;
            self.write_places(out)?;
        }
        let extra: String = self.extra_features.iter().map(|feature| format!(",+{feature}")).collect();
        writeln!(out, "\nNeeds {}{extra}", self.level)
    }
}

impl Report {
    fn write_row(&self, out: &mut fmt::Formatter, count: u64, name: &str) -> fmt::Result {
        writeln!(out, "{count:>14} {:>6.2}%  {name}", 100.0 * count as f64 / self.instructions as f64)
    }

    fn write_places(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for places in self.beyond.chunk_by(|a, b| (&a.object, &a.function) == (&b.object, &b.function)) {
            writeln!(out, "\n  {} in {}", printable(&places[0].function), printable(&places[0].object))?;
            for Place { address, file, line, instruction, extension, count, .. } in places {
                let source = file.as_ref().zip(*line).map(|(file, line)| format!("  ({}:{line})", printable(file)));
                writeln!(
                    out,
                    "{count:>14}  {extension:<12} {address:>#9x}  {instruction}{}",
                    source.unwrap_or_default()
                )?;
            }
        }
        Ok(())
    }
}

fn commonest_first(counts: &BTreeMap<String, u64>) -> Vec<(&String, u64)> {
    let mut rows: Vec<_> = counts.iter().map(|(name, &count)| (name, count)).collect();
    rows.sort_by_key(|&(_, count)| Reverse(count));
    rows
}
