//! How often each part is used, and how much of the time it could save at most.

use std::{fs, io};

use plait_benches::measure::Runner;
use plait_benches::row;
use plait_benches::workloads::LONG;
use serde_json::Value;

use crate::experiments::{Configuration, TWO_ALUS, baseline, configuration, with_predictor};
use crate::runs::{Runs, figure};
use crate::{Study, heading};

/// What is read from each program's report.
#[derive(Clone, Copy)]
enum Count {
    PerThousandInstructions(&'static str),
    /// One event as a percentage of another.
    Share(&'static str, &'static str),
    /// The percentage of cycles that go to these causes of the scoreboard's.
    Cycles(&'static [&'static str]),
}

impl Count {
    fn of(self, report: &Value) -> f64 {
        let event = |name: &str| figure(&report["events"][name]);
        match self {
            Count::PerThousandInstructions(name) => 1000.0 * event(name) / figure(&report["instructions"]),
            Count::Share(part, whole) => 100.0 * event(part) / event(whole).max(1.0),
            Count::Cycles(causes) => {
                let cycles: f64 = causes.iter().map(|&cause| figure(&report["causes"]["scoreboard"][cause])).sum();
                100.0 * cycles / figure(&report["cycles"])
            }
        }
    }
}

fn rows() -> Vec<(&'static str, Configuration, Count)> {
    use Count::{Cycles, PerThousandInstructions as Rate, Share};
    let on = |machine| configuration(machine, "in-order", &[]);
    let with = |machine, technique| configuration(machine, "in-order", &["--enable", technique]);
    let core = |name| configuration("itanium2", name, &[]);
    let predicting = || with("elbrus", "value-prediction");
    let early = || with("itanium", "early-address");
    vec![
        ("% of operations in kernels", baseline(), Share("pipelined_operations", "operations")),
        ("The same on c62x", on("c62x"), Share("pipelined_operations", "operations")),
        ("Renamed x87 operations", baseline(), Rate("renamed_x87_operations")),
        ("Speculative stores, on c62x", on("c62x"), Rate("speculative_stores")),
        ("Predicted values, on elbrus", predicting(), Rate("value_checks")),
        ("% of them wrong", predicting(), Share("value_mispredictions", "value_checks")),
        ("Operations recovered", predicting(), Rate("recovered_operations")),
        ("Predicate logic, on elbrus", on("elbrus"), Rate("predicate_logic_operations")),
        ("Branches prepared", on("elbrus"), Rate("branch_preparations")),
        ("Prefetch-buffer reads", on("elbrus"), Rate("buffered_loads")),
        ("Literals", on("elbrus"), Rate("literals")),
        ("% of code in forward slots", with_predictor("forward-semantic"), Share("forward_slot_bytes", "code_bytes")),
        ("Speculative threads", core("speculative-threads"), Rate("speculative_threads")),
        ("Violations, as % of them", core("speculative-threads"), Share("violations", "speculative_threads")),
        ("Parallel compares", baseline(), Rate("parallel_compares")),
        ("Fused shifts", baseline(), Rate("fused_operations")),
        ("Operations that a slice of an ALU could do", baseline(), Rate("simple_arithmetic")),
        ("Those whose flags are not needed", baseline(), Rate("flagless_arithmetic")),
        ("Packed pairs", with("itanium2", "width-packing"), Rate("packed_pairs")),
        ("The same with two ALUs", with(TWO_ALUS, "width-packing"), Rate("packed_pairs")),
        ("Queued past a miss", core("dependency-bits"), Rate("queued_operations")),
        ("% of labelled loads early, on itanium", early(), Share("early_loads", "labelled_loads")),
        ("% of cycles waiting for the first level there", on("itanium"), Cycles(&["l1"])),
        ("% of cycles waiting for arithmetic", baseline(), Cycles(&["operation"])),
        ("% of cycles waiting for misses", baseline(), Cycles(&["l2", "l3", "memory"])),
    ]
}

pub fn print(study: &mut Study) -> io::Result<()> {
    study.heading("Per 1000 instructions", &[]);
    for (title, configuration, count) in rows() {
        let figures = study.reports(&configuration)?.into_iter().map(|report| count.of(&report));
        let cells = figures.map(|figure| format!("{figure:.*}", usize::from(figure > 0.0 && figure < 9.95)));
        row([title.to_owned()].into_iter().chain(cells));
    }
    Ok(())
}

/// What is too rare to show in a window is counted in the translations of whole runs.
pub fn print_translations(runs: &Runs) -> io::Result<()> {
    const COUNTS: [&str; 5] =
        ["regions", "pipelined_loops", "converted_branches", "parallel_compares", "hoisted_over_loops"];
    let (runner, file) = (Runner::new("plait", &[&runs.plait]), runs.directory.join("stats.json"));
    let mut all: Vec<Value> = Vec::new();
    for program in LONG {
        fs::write(&file, "")?;
        let runner = runner.with_words(&["run", "--machine=itanium2", "--stats=stats.json", "--"]);
        runner.run(&program.command(&runs.directory)?, &runs.directory)?;
        all.push(serde_json::from_slice(&fs::read(&file)?)?);
    }
    heading(&["In hot code", "In all fifteen workloads", "Workloads that have any"]);
    for name in COUNTS {
        let counts = || all.iter().map(|stats| figure(&stats["hot"][name]));
        row([
            format!("`{name}`"),
            counts().sum::<f64>().to_string(),
            counts().filter(|&count| count > 0.0).count().to_string(),
        ]);
    }
    Ok(())
}
