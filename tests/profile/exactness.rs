//! Counts against arithmetic, the real CPU and callgrind, and against themselves on every engine.

use std::collections::BTreeMap;
use std::process::Command;

use plait_guest_tests::{installed, native_path};
use plait_profile::schema::Profile;

use crate::{Scratch, function, guest};

pub const EVERY_WAY: [&str; 8] = [
    "",
    "--hot-threshold 2",
    "--hot-threshold 1000000",
    "--hot-threshold 9 --machine itanium2",
    "--hot-threshold 9 --machine elbrus",
    "--hot-threshold 9 --engine epic --machine itanium2",
    "--hot-threshold 9 --engine epic --machine c62x",
    "--hot-threshold 9 --engine strand --seed 5",
];

/// The own and inclusive instructions, and the calls, of each function.
fn costs(profile: &Profile) -> Vec<(&str, [u64; 3])> {
    profile.functions.iter().map(|it| (it.name.as_str(), [it.own.instructions, it.inclusive, it.calls])).collect()
}

#[test]
fn an_assembly_loop_has_its_known_count() {
    let (scratch, program) = (Scratch::new(), guest("loop_has_a_known_length"));
    for options in EVERY_WAY {
        let profile = scratch.profile(&format!("{options} -- {program:?}"));
        assert_eq!(costs(&profile), [("_start", [40_008, 60_008, 0]), ("leaf", [20_000, 20_000, 10_000])], "{options}");
    }
}

#[test]
fn more_calls_than_the_buffer_holds_are_all_counted() {
    const TIMES: u64 = 30_000;
    let (scratch, program) = (Scratch::new(), guest("calls_overflow_the_buffer"));
    let known = [
        ("descend", [8 * TIMES - 1, 8 * TIMES - 1, TIMES]),
        ("serve", [3 * TIMES, 7 * TIMES - 1, TIMES]),
        ("volley", [2 * TIMES + 1, 4 * TIMES - 1, TIMES]),
        ("lob", [TIMES - 1, 2 * TIMES - 2, TIMES - 1]),
        ("smash", [TIMES - 1, TIMES - 1, TIMES - 1]),
        ("_start", [13, 15 * TIMES + 11, 0]),
    ];
    for options in EVERY_WAY {
        let profile = scratch.profile(&format!("{options} -- {program:?}"));
        assert_eq!(BTreeMap::from_iter(costs(&profile)), BTreeMap::from(known), "{options}");
    }
}

#[test]
fn faults_and_signals_count_as_on_the_real_cpu() {
    let (scratch, program) = (Scratch::new(), guest("faults_cut_blocks_short"));
    let steps = native_path(&mut Command::new(&program)).len() as u64;
    for options in EVERY_WAY {
        for selection in ["", "--only-in _start", "--cache-sim --branch-sim"] {
            let profile = scratch.profile(&format!("{options} {selection} -- {program:?}"));
            assert_eq!(profile.instructions, steps, "{options} {selection}");
            assert_eq!(function(&profile, "on_signal").calls, 480, "{options} {selection}");
        }
    }
}

#[test]
fn a_dynamic_program_counts_the_same_in_every_way() {
    let (scratch, program) = (Scratch::new(), guest("calls_end_in_every_way"));
    let folded =
        |options| scratch.stdout_of(&format!("$PLAIT profile --format folded {options} -- {program:?} alone 2>&1"));
    let first = folded("");
    assert!(first.contains(";main;"));
    for options in ["", EVERY_WAY[1], EVERY_WAY[5], EVERY_WAY[7]] {
        let again = folded(options);
        let difference = first.lines().zip(again.lines()).find(|(first, again)| first != again);
        assert_eq!(difference, None, "{options}");
    }
}

#[test]
fn timer_signals_move_no_count_but_their_own() {
    let (scratch, program) = (Scratch::new(), guest("timers_interrupt_busy_code"));
    let once = scratch.profile(&format!("-- {program:?} 0"));
    for options in EVERY_WAY {
        let profile = scratch.profile(&format!("{options} -- {program:?} 300"));
        let times = function(&profile, "busy").calls;
        assert_eq!(function(&profile, "tick").calls, 300, "{options}");
        for name in ["busy", "mix"] {
            let (one, all) = (function(&once, name), function(&profile, name));
            assert_eq!(
                [all.own.instructions, all.calls],
                [times * one.own.instructions, times * one.calls],
                "{options} {name}"
            );
        }
    }
}

#[test]
fn emptying_the_code_cache_loses_nothing() {
    let (scratch, program) = (Scratch::new(), guest("endless_new_code"));
    let profile = scratch.profile(&format!("--code-cache 4M -- {program:?}"));
    let generated = function(&profile, "[generated code]");
    assert_eq!((generated.calls, generated.own.instructions), (40_000, 80_000));
}

/// Each function's own instructions, as `callgrind_annotate` reads them from `file`.
pub fn annotated(scratch: &Scratch, file: &str) -> BTreeMap<String, u64> {
    let report = scratch.shell(&format!("callgrind_annotate --auto=no --threshold=100 --show-percs=no {file}"));
    assert_eq!(report.stderr, "");
    let mut counts = BTreeMap::new();
    for (count, place) in report.stdout.lines().filter_map(|line| line.trim_start().split_once("  ")) {
        if let (Ok(count), Some((_, name))) = (count.replace(',', "").parse::<u64>(), place.split_once(':')) {
            *counts.entry(name.split(" [").next().unwrap().to_owned()).or_default() += count;
        }
    }
    counts
}

#[test]
fn a_programs_own_functions_count_as_in_callgrind() {
    if !installed("valgrind") {
        return;
    }
    let (scratch, program) = (Scratch::new(), guest("calls_end_in_every_way"));
    let profile = scratch.profile(&format!("-- {program:?} alone"));
    scratch.stdout_of(&format!(
        "valgrind --tool=callgrind --separate-recs=1 --callgrind-out-file=theirs {program:?} alone"
    ));
    let theirs = annotated(&scratch, "theirs");
    let own = profile.functions.iter().filter(|it| it.file.as_ref().is_some_and(|file| file.ends_with("every_way.c")));
    let counts: Vec<_> = own.map(|it| (&it.name, Some(&it.own.instructions), theirs.get(&it.name))).collect();
    assert!(counts.len() >= 12 && counts.iter().all(|(_, ours, theirs)| ours == theirs), "{counts:?}");
}
