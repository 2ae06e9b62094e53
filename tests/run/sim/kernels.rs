//! x86 loops take the cycles that paper says, on Itanium 2: two multipliers of four cycles, and loads of 1, 5, 12 and 210.

use super::{BEYOND_THE_CACHES, cycles, function, number, per_round, rows, simulate_kernel};

#[test]
fn a_chain_waits_for_each_result_and_independent_operations_only_for_units() {
    assert_eq!(cycles(&[], "chain", 1), 5.0 * 4.0);
    // Each of the eight takes a bundle, which leaves the loop's two branches to a fifth cycle.
    assert_eq!(cycles(&[], "independent", 1), 8.0 / 2.0 + 1.0);
    assert_eq!(per_round("/instructions", &[], "chain", 1), 7.0);
}

#[test]
fn each_thread_has_a_core_and_their_cycles_add_up() {
    let report = simulate_kernel(&[], &["two_chains", "10000"]);
    let chain = function(&report, "chain");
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

#[test]
fn the_load_of_an_addition_is_not_on_the_chain_of_additions() {
    for (machine, core) in [("host", "superscalar"), ("host", "out-of-order"), ("zen5", "superscalar")] {
        assert_eq!(cycles(&["--machine", machine, "--core", core], "loaded_sum", 1), 8.0, "{core} on {machine}");
    }
}

#[test]
fn a_floating_point_load_goes_to_the_second_level() {
    let to_integer = 2.0;
    assert_eq!(cycles(&[], "float_chase", 1), 6.0 + to_integer);
}

#[test]
fn a_division_holds_its_unit_for_the_slots_of_its_sequence() {
    let (divisions, slots, units) = (8.0, 10.0, 2.0);
    assert_eq!(cycles(&[], "divisions", 1), divisions * slots / units);
}

#[test]
fn a_warm_up_fills_the_caches_and_is_not_counted() {
    let measure = |start| simulate_kernel(&[start, "--limit=6000", "--exit-at-limit"], &["chase", "100000", "1024"]);
    let [cold, warm] = ["--skip=100K", "--warm-up=100K"].map(measure);
    assert!(number(&cold["causes"]["scoreboard"]["memory"]) > 1024 * 200, "{cold}");
    // A round is six instructions, with four loads from the second level.
    assert_eq!([number(&warm["instructions"]), number(&warm["cycles"])], [6000, 1000 * 4 * 5]);
}
