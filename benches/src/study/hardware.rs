//! Holds a model's cycles against those of the host. It needs no performance counters, which virtual machines often lack.

use std::io;

use plait_benches::measure::Runner;
use plait_benches::row;
use plait_benches::workloads::{CLOCK, LONG, Workload};

use crate::experiments::configuration;
use crate::runs::{Run, Runs, Window, ipc};
use crate::{geometric_mean, heading};

const NATIVE_RUNS: usize = 5;
/// The windows are spread evenly over a run, and each is simulated after its own warm-up.
const WINDOWS: u64 = 8;
const WARM_UP: u64 = 20_000_000;
const MEASURED: u64 = 5_000_000;
/// The guest must choose the same code as it does natively.
const HOST_CPU: [&str; 2] = ["--cpu", "native"];

fn native_seconds(runs: &Runs, program: &Workload) -> io::Result<f64> {
    let (native, command) = (Runner::new("native", &[]), program.command(&runs.directory)?);
    (0..NATIVE_RUNS).try_fold(f64::MAX, |least, _| Ok(least.min(native.user_seconds(&command, &runs.directory)?)))
}

fn modelled_cycles_per_instruction(
    runs: &mut Runs,
    machine: &'static str,
    program: &Workload,
    instructions: u64,
) -> io::Result<f64> {
    let configuration = configuration(machine, "superscalar", &HOST_CPU);
    let sample = |number: u64| {
        let skip = (instructions * (2 * number + 1) / (2 * WINDOWS)).saturating_sub(WARM_UP + MEASURED / 2);
        let [skip, warm_up, limit] = [skip, WARM_UP, MEASURED].map(|count| count.to_string());
        runs.describe(&configuration, Window { skip, warm_up, limit }, program)
    };
    let samples: Vec<Run> = (0..WINDOWS).map(sample).collect::<io::Result<_>>()?;
    // A program that compiles its own code runs a different number of instructions each time.
    let reports = runs.whole_reports(&samples)?;
    Ok(reports.iter().map(|report| 1.0 / ipc(report)).sum::<f64>() / reports.len() as f64)
}

pub fn print(runs: &mut Runs, machine: &'static str) -> io::Result<()> {
    let (clock, cycles) = &CLOCK;
    let rate = cycles / native_seconds(runs, clock)?;
    let title = format!("At {:.2} GHz", rate / 1e9);
    heading(&[&title, "Billion instructions", "Native IPC", &format!("IPC on {machine}"), "Error in cycles"]);
    let mut ratios = Vec::new();
    for program in LONG {
        let command = program.command(&runs.directory)?;
        let instructions =
            Runner::new("plait", &[&runs.plait]).count_instructions_with(&HOST_CPU, &command, &runs.directory)?;
        let native = native_seconds(runs, program)? * rate / instructions as f64;
        let modelled = modelled_cycles_per_instruction(runs, machine, program, instructions)?;
        ratios.push(modelled / native);
        let figures = [instructions as f64 / 1e9, 1.0 / native, 1.0 / modelled].map(|figure| format!("{figure:.2}"));
        row([program.name.to_owned()]
            .into_iter()
            .chain(figures)
            .chain([format!("{:+.0}%", 100.0 * (modelled / native - 1.0))]));
    }
    let size = ratios.iter().map(|ratio| (ratio - 1.0).abs()).sum::<f64>() / ratios.len() as f64;
    let bias = geometric_mean(&ratios) - 1.0;
    for (title, error) in
        [("Geometric mean", format!("{:+.0}", 100.0 * bias)), ("Mean size", format!("{:.0}", 100.0 * size))]
    {
        row([format!("**{title}**"), String::new(), String::new(), String::new(), format!("**{error}%**")]);
    }
    Ok(())
}
