//! The words and the side-by-side table that the text and the HTML page share.

use plait_profile::render::grouped;

use super::{CoreReport, OCCUPANCY, RATES, Report, Row, ratio};
use crate::events::Event;
use crate::measurement::Scope;

pub(super) fn percentage(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}

/// A key of the JSON, as words.
pub(super) fn as_words(key: &str) -> String {
    let word = |word: &str| match word {
        "l1" | "l1i" | "l1d" | "l2" | "l3" | "tlb" | "itlb" | "dtlb" | "alat" | "dram" => word.to_uppercase(),
        "nat" => "NaT".to_owned(),
        _ => word.to_owned(),
    };
    key.split('_').map(word).collect::<Vec<_>>().join(" ")
}

/// A label, and a cell for each core.
pub(super) type Line = Vec<String>;

/// What a line counts. Cycles are also shown as a share of all of them.
#[derive(Clone, Copy)]
enum Unit {
    Cycles,
    Events,
}

impl Report {
    /// What was run, and on what.
    pub(super) fn title(&self) -> String {
        format!("{} on {}", self.scope.command.join(" "), self.setup.machine)
    }

    /// What the reader must know about the figures.
    pub(super) fn notes(&self) -> Vec<String> {
        let Scope { skipped, warm_up, only_in, reached_limit, is_cut_short, unmeasured_children, .. } = &self.scope;
        let first = &self.cores[0];
        let notes = [
            (*skipped > 0, format!("The first {} instructions were skipped.", grouped(*skipped))),
            (*warm_up > 0, format!("{} instructions warmed the models up.", grouped(*warm_up))),
            (!only_in.is_empty(), format!("Only the calls of {} count.", only_in.join(", "))),
            (first.total.instructions == 0, "The program ended before measuring began.".to_owned()),
            (
                *is_cut_short,
                "Measuring ended at an execve, after which the program was killed or ran natively.".to_owned(),
            ),
            (*reached_limit, "Measuring ended at the limit.".to_owned()),
            (
                first.elapsed_cycles.is_some(),
                "Threads share the processors and their bus. Causes are summed over the processors.".to_owned(),
            ),
            (
                first.threads.len() > 1 && first.elapsed_cycles.is_none(),
                format!("{} threads each had a core; their cycles are added up.", first.threads.len()),
            ),
            (
                *unmeasured_children > 0,
                format!("Child processes are not measured, and there were {unmeasured_children}."),
            ),
        ];
        notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
    }

    fn line(&self, label: impl Into<String>, cell: impl Fn(&CoreReport) -> String) -> Line {
        [label.into()].into_iter().chain(self.cores.iter().map(cell)).collect()
    }

    /// A line for a count, unless it is 0 on every core.
    fn count(&self, label: String, count: impl Fn(&CoreReport) -> u64, unit: Unit) -> Option<Line> {
        let cell = |core: &CoreReport| match unit {
            Unit::Cycles => {
                format!("{} {:>6}", grouped(count(core)), percentage(ratio(count(core), core.total.cycles)))
            }
            Unit::Events => grouped(count(core)),
        };
        self.cores.iter().any(|core| count(core) > 0).then(|| self.line(label, cell))
    }

    /// The side-by-side table, in sections.
    pub(super) fn summary(&self) -> [Vec<Line>; 4] {
        let first = &self.cores[0];
        let mut totals = vec![
            self.line("", |core| core.core.to_owned()),
            self.line("instructions", |core| grouped(core.total.instructions)),
            self.line("cycles", |core| grouped(core.total.cycles)),
            self.line("IPC", |core| format!("{:.2}", core.total.ipc)),
        ];
        if first.elapsed_cycles.is_some() {
            totals.push(self.line("elapsed cycles", |core| grouped(core.duration())));
        }
        if self.cores.len() > 1 {
            totals.push(self.line("speed-up", |core| format!("{:.2}", ratio(first.duration(), core.duration()))));
        }

        let mut cycles = Vec::new();
        for (bucket, (name, _)) in first.total.breakdown.0.iter().enumerate() {
            cycles.extend(self.count(as_words(name), |core| core.total.breakdown.0[bucket].1, Unit::Cycles));
            let Some(stall) = first.total.causes.0.iter().position(|(stall, _)| stall == name) else { continue };
            for (cause, (name, _)) in first.total.causes.0[stall].1.0.iter().enumerate() {
                cycles.extend(self.count(
                    format!("  {}", as_words(name)),
                    |it| it.total.causes.0[stall].1.0[cause].1,
                    Unit::Cycles,
                ));
            }
        }

        let mut rates = vec![self.line("bundle fill", |core| percentage(core.bundle_fill))];
        for (rate, (name, part, whole)) in RATES.into_iter().enumerate() {
            let shown_by = if whole == Event::CodeBytes { part } else { whole };
            if self.cores.iter().any(|core| core.events.0[shown_by as usize].1 > 0) {
                rates.push(self.line(as_words(name) + " rate", |core| percentage(core.rates.0[rate].1)));
            }
        }
        for (index, (name, _)) in OCCUPANCY.into_iter().enumerate() {
            let mean = |core: &CoreReport| core.occupancy.0[index].1;
            if self.cores.iter().any(|core| mean(core) > 0.0) {
                rates.push(self.line(as_words(name) + " in use", |core| format!("{:.1}", mean(core))));
            }
        }
        let events = Event::ALL[Event::SpeculativeLoads as usize..Event::HeadCycles as usize].iter();
        let events =
            events.filter_map(|&it| self.count(as_words(it.name()), |core| core.events.0[it as usize].1, Unit::Events));
        [totals, cycles, rates, events.collect()]
    }
}

impl Row {
    pub(super) fn label(&self) -> String {
        self.address.as_ref().map_or(self.name.clone(), |address| format!("{address} {}", self.name))
    }
}
