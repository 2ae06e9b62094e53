//! The optimiser's passes, on guests that are built without optimisation.

use crate::options::statistic;
use crate::{assert_native, guest};

const GUESTS: [&str; 2] = ["inlined_frames_stay_exact", "stack_variables_are_shared"];

/// Each has work to do in one of the guests.
const PASSES: [(&str, &str); 7] = [
    ("constants", "folded_constants"),
    ("subexpressions", "reused_results"),
    ("forwarding", "forwarded_accesses"),
    ("sinking", "sunk_stores"),
    ("invariants", "peeled_loops"),
    ("rare-exits", "rare_exits"),
    ("cost-model", "unchanged_regions"),
];

fn count(options: &str, counter: &str) -> u64 {
    GUESTS.iter().map(|name| statistic(options, name, &format!("/passes/{counter}"))).sum()
}

#[test]
fn a_pass_counts_its_work_unless_it_is_disabled() {
    for (pass, counter) in PASSES {
        let with = count("", counter);
        let without = count(&format!("--disable {pass}"), counter);
        assert!(with > 0 && without == 0, "{pass} counts {with}, and {without} when it is off");
    }
}

#[test]
fn likely_targets_are_guarded_unless_that_is_disabled() {
    let guards = |options| statistic(options, "indirect_targets_change", "/passes/guarded_targets");
    assert!(guards("") >= 5 && guards("--disable indirect-targets") == 0, "{}", guards(""));
}

#[test]
fn no_pass_relies_on_another_for_its_results() {
    for pass in PASSES.map(|(pass, _)| pass).into_iter().chain(["inlining", "indirect-targets", "dead-code"]) {
        for program in GUESTS.map(guest) {
            assert_native(&[program.to_str().unwrap()], "exit 0", &[&["--disable", pass, "--disable", "cost-model"]]);
        }
    }
}
