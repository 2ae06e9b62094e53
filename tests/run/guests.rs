//! Every program in `guest-tests/guests`, on every engine.

use std::path::Path;

use plait_guest_tests::{Guest, compare, installed};

use crate::{CACHE, EVERY_ENGINE, JIT, PLAIT, assert_native, runner};

fn match_native(guests: &[Guest], runner: Vec<&str>) {
    let runners = [runner];
    let check = |guest: &Guest| compare(&[guest.build(Path::new(CACHE))], guest.ending(), &runners);
    let found: Vec<_> = guests.iter().flat_map(check).collect();
    assert!(found.is_empty(), "{}", found.join("\n"));
}

fn all_match_native(options: &[&str]) {
    match_native(&Guest::all(), runner(options));
}

#[test]
fn on_the_jit() {
    all_match_native(JIT);
}

#[test]
fn on_the_jit_for_a_wide_machine() {
    all_match_native(&["--machine=itanium2"]);
}

/// The first round fills the cache. With the lower threshold, cached code is also promoted and passed over in the second.
#[test]
fn from_the_cache_on_disk() {
    for threshold in ["--hot-threshold=1500", "--hot-threshold=40"] {
        let cache = tempfile::tempdir().unwrap();
        let directory = format!("--disk-cache={}", cache.path().display());
        (0..2).for_each(|_| all_match_native(&[&directory, threshold]));
    }
}

#[test]
fn on_the_epic_core() {
    all_match_native(&["--engine=epic"]);
}

#[test]
fn on_the_strand_engine() {
    all_match_native(&["--engine=strand", "--seed=7"]);
}

#[test]
fn on_the_strand_engine_with_a_window() {
    all_match_native(&["--engine=strand", "--machine=strands", "--seed=7"]);
}

#[test]
fn while_observed_and_short_of_cache() {
    all_match_native(&["--stats=/dev/null", "--code-cache=4M"]);
}

/// With no tool, system calls are made from translated code.
#[test]
fn while_short_of_cache() {
    all_match_native(&["--code-cache=4M"]);
}

/// With the words of a subcommand that counts.
fn match_native_while(counting: &str) {
    let mut guests = Guest::all();
    // One thread's counters take more address space than this guest allows itself; see `docs/limits.md`.
    guests.retain(|guest| guest.name != "memory_limits_leave_room");
    // plait rightly warns that a child which got SIGKILL was not counted.
    match_native(&guests, ["env", "PLAIT_LOG=error", PLAIT].into_iter().chain(counting.split(' ')).collect());
}

#[test]
fn while_profiled() {
    match_native_while("profile --format=json -o /dev/null --");
}

#[test]
fn while_standing_in_for_callgrind() {
    match_native_while(
        "valgrind -q --tool=callgrind --cache-sim=yes --trace-children=yes --callgrind-out-file=/dev/null",
    );
}

#[test]
fn linked_in_every_way() {
    let guest = Guest::named("computes_and_formats");
    let ways: [(&str, &[&str]); 6] = [
        ("gcc", &["-no-pie"]),
        ("gcc", &["-static"]),
        ("gcc", &["-static-pie"]),
        ("gcc", &["-Wl,-z,max-page-size=0x200000"]),
        ("musl-gcc", &[]),
        ("musl-gcc", &["-static"]),
    ];
    for (compiler, flags) in ways.into_iter().filter(|(compiler, _)| installed(compiler)) {
        let program = guest.build_with(Path::new(CACHE), compiler, flags);
        assert_native(&[program.to_str().unwrap()], guest.ending(), EVERY_ENGINE);
    }
}
