//! `plait sim`, on whole programs.

mod kernels;
mod runs;
mod strands;

use std::process::Command;

use plait_guest_tests::Transcript;
use serde_json::Value;

use crate::PLAIT;

const EVERY_CORE: &str = "--core=in-order,dependency-bits,runahead,multipass,strands,out-of-order,superscalar";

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
