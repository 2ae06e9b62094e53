//! x86 loops take the cycles that paper says, on Itanium 2: two multipliers of four cycles, and loads of 1, 5, 12 and 210.

use super::{number, rows, simulate};
use crate::guest;

/// What 4000 more rounds add to the figure at `pointer` in the kernel's function, for each round.
fn per_round(pointer: &str, options: &[&str], kernel: &str, lines: u32) -> f64 {
    let program = guest("loops_take_known_cycles");
    // Enough to go round the ring twice.
    let warm_up = 1000 + lines.min(8192) / 2;
    let [short, long] = [warm_up, warm_up + 4000].map(|rounds| {
        let command = [program.to_str().unwrap(), kernel, &rounds.to_string(), &lines.to_string()];
        let (report, _) = simulate(&[&["--set=tlb.l1-entries=0"], options].concat(), &command);
        let function = rows(&report, "functions").iter().find(|function| function["name"] == kernel).unwrap();
        number(function.pointer(pointer).unwrap()) as f64
    });
    (long - short) / 4000.0
}

fn cycles(options: &[&str], kernel: &str, lines: u32) -> f64 {
    per_round("/cycles", options, kernel, lines)
}

/// Twice what the third level holds.
const BEYOND_THE_CACHES: u32 = 49152;

#[test]
fn a_chain_waits_for_each_result_and_independent_operations_only_for_units() {
    assert_eq!(cycles(&[], "chain", 1), 5.0 * 4.0);
    // Each of the eight takes a bundle, which leaves the loop's two branches to a fifth cycle.
    assert_eq!(cycles(&[], "independent", 1), 8.0 / 2.0 + 1.0);
    assert_eq!(per_round("/instructions", &[], "chain", 1), 7.0);
}

#[test]
fn each_thread_has_a_core_and_their_cycles_add_up() {
    let (report, _) = simulate(&[], &[guest("loops_take_known_cycles").to_str().unwrap(), "two_chains", "10000"]);
    let chain = rows(&report, "functions").iter().find(|function| function["name"] == "chain").unwrap();
    assert_eq!(rows(&report, "threads").len(), 2);
    assert_eq!([number(&chain["instructions"]) / 10000, number(&chain["cycles"]) / 10000], [2 * 7, 2 * 20]);
}

#[test]
fn a_pointer_chase_takes_the_latency_of_the_level_that_holds_it() {
    for (lines, latency) in [(32, 1.0), (1024, 5.0), (8192, 12.0), (BEYOND_THE_CACHES, 210.0)] {
        assert_eq!(cycles(&[], "chase", lines).round(), 4.0 * latency, "{lines} lines");
    }
}

#[test]
fn a_mispredicted_branch_costs_its_penalty() {
    let lost =
        |predictor| per_round("/breakdown/flush", &["--disable=if-conversion", "--set", predictor], "branchy", 1);
    assert_eq!(lost("branch.predictor=counter-btb"), 6.0 / 4.0);
    assert_eq!(lost("branch.predictor=history"), 0.0);
}

#[test]
fn a_converted_branch_still_counts_the_instructions_of_the_way_that_it_went() {
    let counted = |option| per_round("/instructions", &[option], "branchy", 1);
    assert_eq!([counted("--enable=if-conversion"), counted("--disable=if-conversion")], [4.25; 2]);
}

#[test]
fn independent_misses_overlap_on_the_cores_that_look_ahead_but_a_chain_of_them_cannot() {
    let [gather, chase] = ["gather", "chase"].map(|kernel| cycles(&[], kernel, BEYOND_THE_CACHES));
    for core in ["--core=runahead", "--core=multipass", "--core=strands", "--core=superscalar"] {
        let gains = [
            gather / cycles(&[core], "gather", BEYOND_THE_CACHES),
            chase / cycles(&[core], "chase", BEYOND_THE_CACHES),
        ];
        assert!(gains[0] > 2.0 && (0.98..1.02).contains(&gains[1]), "{core} gains {gains:?}");
    }
}
