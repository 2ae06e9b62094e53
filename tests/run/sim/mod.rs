//! `plait sim`, on whole programs.

mod kernels;
mod options;
mod runs;
mod strands;
mod systems;

use std::process::Command;

use plait_guest_tests::Transcript;
use serde_json::Value;

use crate::{PLAIT, guest};

const EVERY_CORE: &str =
    "--core=in-order,dependency-bits,runahead,multipass,strands,out-of-order,superscalar,speculative-threads";

/// The report, and what the guest printed. The guest must succeed.
fn simulate(options: &[&str], command: &[&str]) -> (Value, String) {
    let run = Transcript::of(Command::new(PLAIT).args(["sim", "--format=json"]).args(options).arg("--").args(command));
    assert_eq!(run.ending, "exit 0", "{run:?}");
    (serde_json::from_str(&run.stderr).unwrap_or_else(|error| panic!("{error}: {run:?}")), run.stdout)
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a count"))
}

fn rows<'a>(report: &'a Value, key: &str) -> &'a [Value] {
    report[key].as_array().unwrap()
}

/// The report on one of the loops whose cycles are known. `words` are its name, its rounds and perhaps its lines.
fn simulate_kernel(options: &[&str], words: &[&str]) -> Value {
    let program = guest("loops_take_known_cycles");
    simulate(&[&["--set=tlb.l1-entries=0"], options].concat(), &[&[program.to_str().unwrap()], words].concat()).0
}

fn function<'a>(report: &'a Value, name: &str) -> &'a Value {
    rows(report, "functions").iter().find(|function| function["name"] == name).unwrap()
}

/// What 4000 more rounds add to the figure at `pointer` in the kernel's function, for each round.
fn per_round(pointer: &str, options: &[&str], kernel: &str, lines: u32) -> f64 {
    // Enough to go round the ring twice.
    let warm_up = 1000 + lines.min(8192) / 2;
    let [short, long] = [warm_up, warm_up + 4000].map(|rounds| {
        let report = simulate_kernel(options, &[kernel, &rounds.to_string(), &lines.to_string()]);
        number(function(&report, kernel).pointer(pointer).unwrap()) as f64
    });
    (long - short) / 4000.0
}

fn cycles(options: &[&str], kernel: &str, lines: u32) -> f64 {
    per_round("/cycles", options, kernel, lines)
}

/// Twice what the third level of Itanium 2 holds.
const BEYOND_THE_CACHES: u32 = 49152;
