//! Speed against the size of the scheduler, for `strands` and `superscalar`, and what each pays for it.

use std::io;

use plait_benches::{row, title_row};
use serde_json::Value;

use crate::experiments::{baseline, with_scheduler};
use crate::runs::figure;
use crate::{Study, geometric_mean};

pub const SIZES: [u32; 4] = [8, 16, 32, 64];

/// Each core, and the key for its scheduler's size.
const CORES: [(&str, &str); 2] = [("strands", "strands.heads"), ("superscalar", "superscalar.scheduler")];

const COMPARISONS: [&str; 4] = [
    "destination_source_comparisons",
    "freed_claimed_comparisons",
    "destination_destination_comparisons",
    "freed_source_comparisons",
];

/// What is read from each program's report.
type Cost = fn(&Value) -> f64;

const COSTS: [(&str, Cost); 9] = [
    ("Tag comparisons per instruction", comparisons),
    ("of which kinds 2 to 4", |report| per_instruction(report, &COMPARISONS[1..])),
    ("Renamed registers per instruction", |report| per_instruction(report, &["renamed_registers"])),
    ("Cluster crossings per instruction", |report| per_instruction(report, &["cluster_crossings"])),
    ("Replays per 1000 instructions", |report| 1000.0 * per_instruction(report, &["replays"])),
    ("Heads or entries in use", |report| sum(&report["occupancy"], &["heads", "scheduler"])),
    ("Window in use", |report| sum(&report["occupancy"], &["window"])),
    ("Load queue in use", |report| sum(&report["occupancy"], &["load_queue"])),
    ("Store queue in use", |report| sum(&report["occupancy"], &["store_queue"])),
];

/// One core's figures, at each of [`SIZES`].
pub struct Curve {
    pub core: &'static str,
    pub speed_ups: Vec<f64>,
    pub comparisons: Vec<f64>,
    /// One for each program, at each size.
    reports: Vec<Vec<Value>>,
}

fn sum(object: &Value, keys: &[&str]) -> f64 {
    keys.iter().map(|&key| figure(&object[key])).sum()
}

fn per_instruction(report: &Value, events: &[&str]) -> f64 {
    sum(&report["events"], events) / sum(report, &["instructions"])
}

fn comparisons(report: &Value) -> f64 {
    per_instruction(report, &COMPARISONS)
}

/// The arithmetic mean over the programs, at each size.
fn means(reports: &[Vec<Value>], cost: Cost) -> Vec<f64> {
    reports.iter().map(|reports| reports.iter().map(cost).sum::<f64>() / reports.len() as f64).collect()
}

pub fn measure(study: &mut Study) -> io::Result<Vec<Curve>> {
    let mut curves = Vec::new();
    for (core, key) in CORES {
        let mut speed_ups = Vec::new();
        let mut reports = Vec::new();
        for configuration in SIZES.map(|size| with_scheduler(core, key, size)) {
            speed_ups.push(geometric_mean(&study.speed_ups(&baseline(), &configuration)?));
            reports.push(study.reports(&configuration)?);
        }
        curves.push(Curve { core, speed_ups, comparisons: means(&reports, comparisons), reports });
    }
    Ok(curves)
}

pub fn print(curves: &[Curve]) {
    let columns = curves.iter().flat_map(|curve| SIZES.map(|size| format!("{} {size}", curve.core)));
    title_row([String::new()].into_iter().chain(columns));
    let print_row = |title: &str, figures: &dyn Fn(&Curve) -> Vec<f64>| {
        let cells =
            curves.iter().flat_map(figures).map(|figure| format!("{figure:.*}", if figure < 10.0 { 2 } else { 1 }));
        row([title.to_owned()].into_iter().chain(cells));
    };
    print_row("Speed-up", &|curve| curve.speed_ups.clone());
    for (title, cost) in COSTS {
        print_row(title, &|curve| means(&curve.reports, cost));
    }
}
