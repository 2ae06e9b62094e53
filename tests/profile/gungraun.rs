//! The real gungraun, unchanged, gets Valgrind's counts from the stand-in.

use std::collections::BTreeMap;
use std::process::Command;

use plait_guest_tests::installed;
use serde_json::Value;

use crate::Scratch;

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gungraun");
const BUILDS: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/gungraun");
/// It must be that of the project's library.
const VERSION: &str = "0.20.1";
/// Under Valgrind a program has one more library to load, and more mappings to read about, before `main`.
const LONGER_START: u64 = 100_000;

/// Instructions, by benchmark and tool.
fn counts(scratch: &Scratch, options: &str) -> BTreeMap<(String, String), u64> {
    let printed = scratch.stdout_of(&format!(
        "here=$PWD; cd {PROJECT:?} && PATH={BUILDS:?}/bin:$PATH cargo bench --locked --target-dir {BUILDS:?} \
         --bench library --bench binary -- --home $here --output-format json {options}"
    ));
    let mut counts = BTreeMap::new();
    for summary in printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        for profile in summary["profiles"].as_array().unwrap() {
            let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
            let name = text(&summary["function_name"]) + &text(&summary["id"]);
            let count = &profile["data"]["total"]["metrics"]["Ir"]["values"]["new"];
            counts.insert((name, text(&profile["tool"])), count.as_u64().unwrap());
        }
    }
    counts
}

#[test]
#[ignore = "building gungraun's runner takes minutes"]
fn gungraun_gets_valgrinds_counts() {
    if !installed("valgrind") {
        return;
    }
    let install = ["install", "gungraun-runner", "--debug", "--locked", "--version", VERSION, "--root", BUILDS];
    let build = ["bench", "--no-run", "--locked", "--target-dir", BUILDS];
    for arguments in [&install[..], &build] {
        assert!(Command::new("cargo").args(arguments).current_dir(PROJECT).status().unwrap().success());
    }

    // When Cachegrind chases branches, it counts some instructions that do not run.
    let options = "--tools cachegrind --cachegrind-args=--vex-guest-chase=no";
    let theirs = counts(&Scratch::new(), options);
    let ours = counts(&Scratch::with_stand_in(), &format!("{options} --valgrind-bin $here/valgrind"));
    assert_eq!([ours.len(), theirs.len()], [16; 2]);
    for (key @ (name, tool), &expected) in &theirs {
        let whole_programs = match (name.as_str(), tool.as_str()) {
            ("children", "Cachegrind") => 3,
            ("whole", _) | (_, "Cachegrind") => 1,
            _ => 0,
        };
        let allowed = expected.saturating_sub(whole_programs * LONGER_START).max(1)..=expected;
        assert!(allowed.contains(&ours[key]), "{key:?}: {} against {expected}", ours[key]);
        assert!(whole_programs == 0 || ours[key] != expected, "{key:?} did not run under plait");
    }
}
