//! A summary that fits on one screen.

use std::fmt::{self, Display, Formatter};

use super::{clipped, file_name, grouped};
use crate::Profile;

const FUNCTIONS: usize = 10;
const REGIONS: usize = 4;
const OBJECTS: usize = 4;

pub struct Summary<'a>(pub &'a Profile);

impl Summary<'_> {
    fn percent(&self, instructions: u64) -> String {
        format!("{:.1}%", 100.0 * instructions as f64 / self.0.instructions.max(1) as f64)
    }

    fn heading(&self, out: &mut Formatter) -> fmt::Result {
        let Profile { instructions, setting, processes, threads, objects, missing_processes, .. } = self.0;
        writeln!(out, "{} instructions in {}", grouped(*instructions), clipped(&setting.command.join(" "), 64))?;
        let mut facts = vec![format!("cpu {}", setting.cpu), setting.ending.clone()];
        facts.extend(setting.only_in.iter().map(|name| format!("only in {name}")));
        if processes.len() > 1 {
            facts.push(format!("{} programs", processes.len()));
        }
        if threads.len() > processes.len() {
            facts.push(format!("{} threads", threads.len()));
        }
        if *missing_processes > 0 {
            facts.push(format!("{missing_processes} more not counted"));
        }
        let share = |object: &crate::saved::Object| {
            format!("{} {}", clipped(file_name(&object.name), 24), self.percent(object.instructions))
        };
        let shares: Vec<_> = objects.iter().take(OBJECTS).map(share).collect();
        writeln!(out, "{}", clipped(&[facts.join(", "), shares.join(", ")].join("; "), 160))
    }

    fn functions(&self, out: &mut Formatter) -> fmt::Result {
        let width = grouped(self.0.instructions).len().max("instructions".len());
        writeln!(out, "\n{:>width$}   self  total {:>11}  function", "instructions", "calls")?;
        for function in self.0.functions.iter().take(FUNCTIONS) {
            let (own, inclusive) = (self.percent(function.instructions), self.percent(function.inclusive));
            let (instructions, calls) = (grouped(function.instructions), grouped(function.calls));
            write!(out, "{instructions:>width$} {own:>6} {inclusive:>6} {calls:>11}  {}", clipped(&function.name, 44))?;
            let object = file_name(&function.object);
            let is_in_name =
                function.name.strip_prefix(object).is_some_and(|rest| rest.is_empty() || rest.starts_with('+'));
            if !is_in_name {
                write!(out, "  ({})", clipped(object, 20))?;
            }
            writeln!(out)?;
        }
        Ok(())
    }

    fn regions(&self, out: &mut Formatter) -> fmt::Result {
        let Some(hottest) = self.0.regions.first() else { return Ok(()) };
        writeln!(out, "\n share {:>11} {:>8} strands  fill  {:<21}  hot region", "entries", "trips", "class")?;
        for region in self.0.regions.iter().take(REGIONS) {
            let trips = region
                .loops
                .first()
                .map_or("-".into(), |it| format!("{:.*}", usize::from(it.trip_count < 100.0), it.trip_count));
            let share = self.percent(region.instructions);
            let entries = grouped(region.entries);
            let [class, ..] = region.class.describe();
            let strands = region.strands;
            let fill = 100.0 * region.bundle_fill;
            let name = clipped(&region.name, 34);
            writeln!(out, "{share:>6} {entries:>11} {trips:>8} {strands:>7} {fill:>4.0}%  {class:<21}  {name}")?;
        }
        let [_, limit, remedy] = hottest.class.describe();
        writeln!(out, "The first is limited by: {limit}.\nRemedy: {remedy}.")
    }
}

impl Display for Summary<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.heading(out)?;
        self.functions(out)?;
        self.regions(out)
    }
}
