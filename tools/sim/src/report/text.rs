//! The report for a terminal.

use plait_profile::render::{clipped, grouped};

use super::summary::{Line, as_words, percentage};
use super::{CoreReport, Report, Row, ratio};

const MAX_ROWS: usize = 8;
const LONGEST_NAME: usize = 40;
const LONGEST_HEADING: usize = 120;

pub(super) fn render(report: &Report) -> String {
    let summary = report.summary().into_iter().filter(|section| !section.is_empty());
    let tables = [
        heading(report),
        align(&summary.collect::<Vec<_>>().join(&Line::new())),
        align(&hottest(report, "function", |core| &core.functions)),
        align(&hottest(report, "region", |core| &core.regions)),
    ];
    tables.join("\n")
}

pub(super) fn heading(report: &Report) -> String {
    [report.title()].into_iter().chain(report.notes()).map(|line| clipped(&line, LONGEST_HEADING) + "\n").collect()
}

/// With one core, each row has its breakdown. With several, it has their cycles.
fn hottest(report: &Report, title: &str, rows: fn(&CoreReport) -> &[Row]) -> Vec<Line> {
    let first = &report.cores[0];
    let mut heading = vec![title.to_owned()];
    match &report.cores[..] {
        [_] => {
            heading.extend(["cycles", "IPC"].map(str::to_owned));
            heading.extend(first.total.breakdown.0.iter().map(|(name, _)| as_words(name)));
        }
        cores => heading.extend(cores.iter().map(|core| core.core.to_owned())),
    }
    let line = |(index, row): (usize, &Row)| {
        let figures = &row.figures;
        let mut line = vec![clipped(&row.label(), LONGEST_NAME)];
        line.extend(report.cores.iter().map(|core| grouped(rows(core)[index].figures.cycles)));
        if report.cores.len() == 1 {
            line.push(format!("{:.2}", figures.ipc));
            line.extend(figures.breakdown.0.iter().map(|&(_, cycles)| percentage(ratio(cycles, figures.cycles))));
        }
        line
    };
    [heading].into_iter().chain(rows(first).iter().enumerate().take(MAX_ROWS).map(line)).collect()
}

/// The first column goes to the left, and the rest to the right.
pub(super) fn align(lines: &[Line]) -> String {
    let width = |column| lines.iter().filter_map(|line| line.get(column)).map(|it: &String| it.chars().count()).max();
    let cell = |(column, text): (usize, &String)| match (column, width(column).unwrap_or(0)) {
        (0, width) => format!("{text:<width$}"),
        (_, width) => format!("  {text:>width$}"),
    };
    lines.iter().map(|line| line.iter().enumerate().map(cell).collect::<String>() + "\n").collect()
}
