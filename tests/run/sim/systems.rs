//! Multiprocessors, speculative threads, and the parts of the other machines.

use super::{BEYOND_THE_CACHES, cycles, number, per_round, simulate_kernel};

const UNPIPELINED: &str = "--disable=pipelining";

#[test]
fn two_processors_run_two_threads_in_half_the_time() {
    let elapsed = |setting| {
        let [short, long] = ["10000", "30000"]
            .map(|rounds| number(&simulate_kernel(&[setting], &["two_chains", rounds])["elapsed_cycles"]));
        ((long - short) as f64 / 20000.0).round()
    };
    assert_eq!(["--set=system.processors=1", "--set=system.processors=2"].map(elapsed), [2.0 * 20.0, 20.0]);
}

#[test]
fn a_line_that_two_processors_write_goes_back_and_forth() {
    let [shared, apart] = ["one_line", "two_lines"].map(|kernel| {
        let report = simulate_kernel(&["--set=system.processors=2"], &[kernel, "20000"]);
        [&report["events"]["invalidations"], &report["events"]["cache_transfers"], &report["elapsed_cycles"]]
            .map(number)
    });
    assert!(apart[0] < 100 && apart[1] < 100, "{apart:?}");
    assert!(shared[0] > 1000 && shared[1] > 1000 && shared[2] > apart[2] + 50_000, "{shared:?} and {apart:?}");
}

#[test]
fn a_miss_takes_the_time_of_the_bus_the_controller_and_the_bank() {
    for (setting, bus_cycle) in [("--set=bus.mhz=200", 5.0), ("--set=bus.mhz=500", 2.0)] {
        let (third_level, request, snoop, transfer) = (12.0, 2.0, 6.0, 128.0 / 32.0);
        // One line in 32 opens a row.
        let memory = 60.0 + 45.0 + 45.0 / 32.0;
        let on_paper = third_level + (request + snoop + transfer) * bus_cycle + memory;
        let found = cycles(&["--set=system.processors=1", setting], "chase", BEYOND_THE_CACHES) / 4.0;
        assert!((found / on_paper - 1.0_f64).abs() < 0.02, "{found} and {on_paper}");
    }
}

#[test]
fn speculative_threads_overlap_separate_rounds_and_restart_linked_ones() {
    let threads = [UNPIPELINED, "--core=speculative-threads"];
    let gain = |kernel| cycles(&[UNPIPELINED], kernel, 1) / cycles(&threads, kernel, 1);
    let gains = ["separate_rounds", "linked_rounds"].map(gain);
    assert!((3.6..=4.0).contains(&gains[0]) && (0.95..=1.0).contains(&gains[1]), "{gains:?}");

    let events =
        |setting| simulate_kernel(&[threads[0], threads[1], setting], &["linked_rounds", "3000"])["events"].take();
    let [waits, never_waits] =
        ["--set=speculative-threads.synchronise=on", "--set=speculative-threads.synchronise=off"].map(events);
    assert!(
        number(&waits["loads_from_older_threads"]) >= 30
            && number(&never_waits["violations"]) >= number(&waits["violations"]) + 25
    );
}

#[test]
fn forward_slots_hide_the_delay_of_a_branch_and_make_the_code_longer() {
    let options = |slots| ["--machine=c62x", UNPIPELINED, "--set", slots];
    let [filled, empty] = ["forward-semantic.slots=5", "forward-semantic.slots=2"];
    let delays =
        [filled, empty].map(|slots| per_round("/causes/front_end/branch_delay", &options(slots), "constants", 1));
    assert_eq!(delays, [0.0, 5.0 - 2.0]);
    let [more, fewer] = [filled, empty]
        .map(|slots| number(&simulate_kernel(&options(slots), &["chain"])["events"]["forward_slot_bytes"]));
    assert!(fewer > 0 && 2 * more == 5 * fewer, "{more} and {fewer}");
}

#[test]
fn a_bundle_of_elbrus_has_four_literals_and_units_for_predicates() {
    let (elbrus, branches) = (["--machine=elbrus", UNPIPELINED], 2.0);
    assert_eq!(per_round("/breakdown/issuing", &elbrus, "constants", 1), 20.0 / 4.0 + branches);
    let events = simulate_kernel(&elbrus, &["branchy", "5000"])["events"].take();
    assert!(
        number(&events["predicate_logic_operations"]) > 4000 && number(&events["branch_preparations"]) > 0,
        "{events}"
    );
}

#[test]
fn the_stride_prefetcher_hides_the_misses_of_a_stride_and_leaves_hits_alone() {
    let time =
        |setting, lines| cycles(&["--machine=zen5", "--core=superscalar", "--set=l3.size=2M", setting], "chase", lines);
    let [with, without] = ["--set=stride-prefetcher.entries=256", "--set=stride-prefetcher.entries=0"];
    assert_eq!(time(without, BEYOND_THE_CACHES).round(), 4.0 * 400.0);
    // It is eight lines ahead.
    assert!(time(with, BEYOND_THE_CACHES) < 4.0 * 400.0 / 7.0);
    assert_eq!([time(with, 1), time(without, 1)], [4.0 * 4.0; 2]);
}

#[test]
fn renaming_takes_copies_and_kept_flags_off_a_chain() {
    let time =
        |settings: &[&str]| cycles(&[&["--machine=zen5", "--core=superscalar"], settings].concat(), "rotations", 1);
    assert_eq!(time(&[]), 10.0);
    assert_eq!(time(&["--set=superscalar.removes-copies=off"]), 10.0 * 3.0);
    // The loop's subtraction writes all the flags, which lets a round's first rotation overlap the last before it.
    assert_eq!(time(&["--set=superscalar.splits-flags=off"]), 19.0);
}

#[test]
fn a_legacy_copy_does_not_wait_for_its_destination() {
    let (multiplications, units) = (6.0, 2.0);
    assert_eq!(cycles(&["--machine=zen5", "--core=superscalar"], "restarted_chain", 1), multiplications / units);
}

#[test]
fn a_load_waits_only_for_the_store_whose_address_it_has() {
    let time = |setting| cycles(&["--machine=zen5", "--core=superscalar", setting], "eight_words", 1);
    let round = 4.0 + 9.0 * 3.0 + 1.0;
    assert_eq!(["--set=window.splits-stores=on", "--set=window.splits-stores=off"].map(time), [round / 8.0, round]);
}
