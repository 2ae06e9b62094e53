//! A quick batch of `plait fuzz` on every engine.

use std::io::Write;

use plait_translator::Technique;

use crate::shell;

#[track_caller]
fn agreeing(options: &str) -> String {
    let run = shell(&format!("$PLAIT fuzz {options}"));
    assert_eq!(run.ending, "exit 0", "{}{}", run.stdout, run.stderr);
    // It says which extensions this CPU lacks.
    _ = std::io::stderr().write_all(run.stderr.as_bytes());
    run.stdout
}

/// The number before `label` in a summary.
fn count(summary: &str, label: &str) -> u64 {
    summary[..summary.find(label).unwrap()].split_whitespace().last().unwrap().parse().unwrap()
}

#[test]
fn every_engine_agrees_with_the_cpu() {
    for (seed, engine) in ["jit", "epic", "strand"].into_iter().enumerate() {
        for machine in ["host", "itanium2", "strands"] {
            let summary =
                agreeing(&format!("--cases 2048 --cpu max --seed {seed} --engine {engine} --machine {machine}"));
            assert_eq!(count(&summary, "cases agree"), 2048);
            assert!(count(&summary, "optimised regions") > 2048, "{summary}");
        }
    }
}

#[test]
fn what_a_lesser_host_emulates_agrees_too() {
    for (seed, host) in ["x86-64-v3", "x86-64-v2"].into_iter().enumerate() {
        agreeing(&format!("--cases 4096 --cpu max --seed {seed} --host-cpu {host}"));
    }
}

#[test]
fn cases_make_speculation_fail() {
    let techniques: Vec<_> = Technique::ALL.iter().map(|technique| technique.name()).collect();
    let summary = agreeing(&format!("--cases 2048 --seed 3 --machine itanium2 --enable {}", techniques.join(",")));
    assert!(count(&summary, "NaT recoveries") > 0 && count(&summary, "ALAT misses") > 0, "{summary}");
}

#[test]
fn the_lowest_level_agrees_too() {
    agreeing("--cases 1024 --seed 4 --cpu x86-64");
}

#[test]
fn a_case_depends_only_on_the_seed_and_its_number() {
    let drawn = |options: &str| count(&agreeing(options), "instructions drawn");
    let whole = drawn("--seed 5 --cases 300");
    assert_eq!(whole, drawn("--seed 5 --cases 100") + drawn("--seed 5 --first 100 --cases 200"));
    assert_ne!(whole, drawn("--seed 6 --cases 300"));
}
