//! Tests of `plait run`, which compare it with native runs wherever there is one to compare with.

mod asm;
mod avx512;
mod cliffs;
mod cpus;
mod debugging;
mod diff;
mod disk_cache;
mod fuzz;
mod guests;
mod help;
mod hosts;
mod hot_blocks;
mod isa;
mod limits;
mod lost_output;
mod machines;
mod named_cpus;
mod optimiser;
mod options;
mod outputs;
mod programs;
mod readme;
mod refusals;
mod sim;
mod spellings;
mod techniques;
mod too_new;

use std::path::{Path, PathBuf};
use std::process::Command;

use plait_guest_tests::{Guest, Transcript, compare};

const PLAIT: &str = env!("CARGO_BIN_EXE_plait");
const CACHE: &str = env!("CARGO_TARGET_TMPDIR");

const JIT: &[&str] = &[];
const EVERY_ENGINE: &[&[&str]] = &[JIT, &["--machine=itanium2"], &["--engine=epic"], &["--engine=strand"]];

fn guest(name: &str) -> PathBuf {
    Guest::named(name).build(Path::new(CACHE))
}

fn runner<'a>(options: &[&'a str]) -> Vec<&'a str> {
    [&[PLAIT, "run"], options, &["--"]].concat()
}

/// How `command` differs from its native run, under each set of options.
fn differences(command: &[&str], ending: &str, option_sets: &[&[&str]]) -> Vec<String> {
    let runners: Vec<_> = option_sets.iter().map(|options| runner(options)).collect();
    compare(command, ending, &runners)
}

#[track_caller]
fn assert_native(command: &[&str], ending: &str, option_sets: &[&[&str]]) {
    let found = differences(command, ending, option_sets);
    assert!(found.is_empty(), "{}", found.join("\n"));
}

/// Runs a native shell script in an empty directory, with `$PLAIT` set.
fn shell(script: &str) -> Transcript {
    Transcript::of(Command::new("sh").args(["-c", script]).env("PLAIT", PLAIT))
}
