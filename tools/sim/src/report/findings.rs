//! The reports of one run, one for each combination of a sweep, and the tables that compare them.

use plait_profile::render::grouped;
use serde::Serialize;

use super::summary::{Line, as_words, percentage};
use super::text::{align, heading};
use super::{CoreReport, Report, VERSION, pretty, ratio};
use crate::cores::CoreKind;
use crate::measurement::{Measurement, Scope};
use crate::plan::{Plan, Point};

pub struct Findings {
    keys: Vec<String>,
    /// There is at least one. Each has a value for each key.
    reports: Vec<(Vec<String>, Report)>,
    /// The patterns of [`Plan::only_in`] that matched no function that ran, each with some names that are like it.
    pub unmatched: Vec<(String, Vec<String>)>,
}

impl Findings {
    pub(crate) fn new(
        plan: &Plan,
        points: Vec<Point>,
        cores: &[CoreKind],
        measurements: &[Measurement],
        scope: &Scope,
    ) -> Findings {
        let report = |(point, measurement): (Point, _)| {
            (point.values, Report::new(&point.design, cores, measurement, scope.clone()))
        };
        Findings {
            keys: plan.sweep.iter().map(|(key, _)| key.to_ascii_lowercase()).collect(),
            reports: points.into_iter().zip(measurements).map(report).collect(),
            unmatched: Vec::new(),
        }
    }

    pub fn first(&self) -> &Report {
        &self.reports[0].1
    }

    pub fn into_first(mut self) -> Report {
        self.reports.swap_remove(0).1
    }

    /// The values and the name of the core, with its figures.
    fn rows(&self) -> impl Iterator<Item = (Line, &CoreReport)> {
        self.reports.iter().flat_map(|(values, report)| {
            report.cores.iter().map(move |core| (values.iter().cloned().chain([core.core.to_owned()]).collect(), core))
        })
    }

    /// A line for each combination and core. Speed-ups are over the first.
    pub fn table(&self) -> String {
        let first = &self.first().cores[0];
        let mut titles: Line = self.keys.clone();
        titles.extend(["core", "cycles", "IPC", "speed-up"].map(str::to_owned));
        titles.extend(first.total.breakdown.0.iter().map(|(name, _)| as_words(name)));
        let line = |(mut line, core): (Line, &CoreReport)| {
            let ratios =
                [core.total.instructions, first.duration()].map(|it| format!("{:.2}", ratio(it, core.duration())));
            line.extend([grouped(core.duration())].into_iter().chain(ratios));
            line.extend(core.total.breakdown.0.iter().map(|&(_, cycles)| percentage(ratio(cycles, core.total.cycles))));
            line
        };
        // Only one with processors says how their cycles are counted.
        let with_processors = self.reports.iter().map(|(_, it)| it).find(|it| it.cores[0].elapsed_cycles.is_some());
        format!(
            "{}\n{}",
            heading(with_processors.unwrap_or(self.first())),
            align(&[titles].into_iter().chain(self.rows().map(line)).collect::<Vec<_>>())
        )
    }

    /// The same lines, with every figure that is not of one function, region or thread.
    pub fn csv(&self) -> String {
        let cells = |core: &CoreReport| {
            let total = &core.total;
            let counts =
                [("instructions", total.instructions), ("cycles", total.cycles), ("elapsed_cycles", core.duration())];
            let mut cells: Vec<(String, String)> =
                counts.map(|(name, count)| (name.to_owned(), count.to_string())).into();
            cells.push(("ipc".into(), total.ipc.to_string()));
            cells.extend(
                total.breakdown.0.iter().map(|(name, cycles)| (format!("breakdown.{name}"), cycles.to_string())),
            );
            for (stall, causes) in &total.causes.0 {
                cells.extend(
                    causes.0.iter().map(|(name, cycles)| (format!("causes.{stall}.{name}"), cycles.to_string())),
                );
            }
            cells.extend(core.rates.0.iter().map(|(name, rate)| (format!("rates.{name}"), rate.to_string())));
            cells.extend(core.events.0.iter().map(|(name, count)| (format!("events.{name}"), count.to_string())));
            cells
        };
        let titles = cells(&self.first().cores[0]).into_iter().map(|(title, _)| title);
        let titles: Line = self.keys.iter().cloned().chain(["core".to_owned()]).chain(titles).collect();
        let lines =
            self.rows().map(|(line, core)| line.into_iter().chain(cells(core).into_iter().map(|(_, it)| it)).collect());
        [titles].into_iter().chain(lines).map(|line: Line| line.join(",") + "\n").collect()
    }

    /// `sweep` lists the keys, and `reports` has what each combination would have by itself.
    pub fn json(&self) -> String {
        #[derive(Serialize)]
        struct File<'a, Each> {
            version: u32,
            sweep: &'a [String],
            reports: Vec<Each>,
        }
        pretty(&File {
            version: VERSION,
            sweep: &self.keys,
            reports: self.reports.iter().map(|(_, it)| it.as_file()).collect(),
        })
    }
}
