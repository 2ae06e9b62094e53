//! A summary that fits on about one screen.

mod heading;
mod inlined;
mod processes;

use std::cmp::Reverse;
use std::fmt::{self, Display, Formatter};

use super::names::{self, Labels};
use super::table::{Cells, Table, repetitions};
use super::{View, clipped, grouped, place};
use crate::schema::{Measure, OwnLine, Profile, Region};

const FUNCTIONS: usize = 10;
const LINES: usize = 5;
const REGIONS: usize = 4;
const NAME_WIDTH: usize = 52;
/// By default, lines and inlined functions are left out if they are less than one in this many of the total.
const NOTICEABLE: u64 = 100;

pub struct Summary<'a> {
    profile: &'a Profile,
    view: &'a View,
    cells: Cells<'a>,
    labels: Labels<'a>,
}

impl<'a> Summary<'a> {
    pub fn new(profile: &'a Profile, view: &'a View) -> Summary<'a> {
        Summary { profile, view, cells: Cells(profile), labels: Labels::new(profile) }
    }

    fn most(&self, default: usize) -> usize {
        self.view.top.unwrap_or(default)
    }

    /// For a count of instructions and repetitions.
    fn is_worth_a_row(&self, sum: u64) -> bool {
        self.view.top.is_some() || sum >= self.profile.total().get(Measure::Sum) / NOTICEABLE
    }

    fn functions(&self, out: &mut Formatter) -> fmt::Result {
        let Summary { profile, cells, .. } = self;
        let mut table = cells.table(&["instructions", "  self", " total", "      calls"], "function");
        // By its instructions alone, a large copy would not be listed.
        let mut shown: Vec<usize> = (0..profile.functions.len()).collect();
        shown.sort_by_key(|&index| Reverse(profile.functions[index].own.get(Measure::Sum)));
        shown.truncate(self.most(FUNCTIONS));
        for (&index, label) in shown.iter().zip(self.labels.of(shown.iter().copied(), NAME_WIDTH)) {
            let function = &profile.functions[index];
            let calls = if function.calls == 0 && self.view.inline { "-".into() } else { grouped(function.calls) };
            let counts =
                cells.share(function.own.instructions).into_iter().chain([cells.percent(function.inclusive), calls]);
            table.row(counts.chain(cells.events(&function.own)), label + &repetitions(&function.own));
        }
        write!(out, "\n{}", table.out_of(profile.functions.len()))
    }

    fn own_lines(&self, out: &mut Formatter) -> fmt::Result {
        let Summary { profile, cells, .. } = self;
        let is_hot =
            |line: &&OwnLine| self.is_worth_a_row(line.own.get(Measure::Sum).saturating_add(line.in_libraries));
        let shown: Vec<_> = profile.own_lines.iter().filter(is_hot).take(self.most(LINES)).collect();
        if shown.is_empty() {
            return Ok(());
        }
        let mut table = cells.table(&["instructions", "  self", " in libraries"], "your line");
        for (line, name) in shown.iter().zip(names::shortened(shown.iter().map(|line| &line.name), NAME_WIDTH)) {
            let counts = cells.share(line.own.instructions).into_iter().chain([cells.percent(line.in_libraries)]);
            let label = format!("{}  in {name}{}", place(&line.file, line.line), repetitions(&line.own));
            table.row(counts.chain(cells.events(&line.own)), label);
        }
        write!(out, "\n{}", table.out_of(profile.own_lines.len()))
    }

    fn regions(&self, out: &mut Formatter) -> fmt::Result {
        let regions = &self.profile.regions;
        let shown = &regions[..regions.len().min(self.most(REGIONS))];
        let Some(hottest) = shown.first() else { return Ok(()) };
        let titles = [" share", "    entries", "   trips", "strands", " fill"];
        let mut table = Table::new(titles, &format!("{:<21}  hot region", "class"));
        for (region, name) in shown.iter().zip(region_names(shown)) {
            let trips =
                region.loops.first().map(|it| format!("{:.*}", usize::from(it.trip_count < 100.0), it.trip_count));
            let cells = [
                self.cells.percent(region.instructions),
                grouped(region.entries),
                trips.unwrap_or("-".into()),
                region.strands.to_string(),
                format!("{:.0}%", 100.0 * region.bundle_fill),
            ];
            let [class, ..] = region.class.describe();
            table.row(cells, format!("{class:<21}  {name}"));
        }
        let [_, limit, remedy] = hottest.class.describe();
        writeln!(out, "\n{}The first is limited by: {limit}.\nRemedy: {remedy}.", table.out_of(regions.len()))
    }
}

/// Only the function is shortened, and not the offset.
fn region_names(regions: &[Region]) -> impl Iterator<Item = String> {
    let parts =
        regions.iter().map(|region| region.name.split_at(region.name.rfind("+0x").unwrap_or(region.name.len())));
    let (functions, offsets): (Vec<_>, Vec<_>) = parts.unzip();
    names::shortened(functions, 44).into_iter().zip(offsets).map(|(function, offset)| function + &clipped(offset, 12))
}

impl Display for Summary<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        self.heading(out)?;
        if self.view.by_process {
            return self.programs(out).and_then(|()| self.processes(out));
        }
        self.functions(out)?;
        self.inlined(out)?;
        self.own_lines(out)?;
        self.regions(out)
    }
}
