//! What is measured, how it adds up, and what is refused.

use serde_json::Value;

use super::{EVERY_CORE, number, rows, simulate};
use crate::shell;

/// Not a shell, which formats process ids, and so takes longer over those with more digits.
const PROGRAM: &[&str] = &["seq", "-f", "%.2f", "150"];

fn sum(values: &Value) -> u64 {
    values.as_object().unwrap().values().map(number).sum()
}

#[test]
fn the_causes_functions_and_regions_each_add_up_on_every_core() {
    let (report, _) = simulate(&[EVERY_CORE], PROGRAM);
    assert_eq!(rows(&report, "cores").len(), 8);
    for core in rows(&report, "cores") {
        for figures in [core].into_iter().chain(rows(core, "functions")).chain(rows(core, "regions")) {
            assert_eq!(sum(&figures["breakdown"]), number(&figures["cycles"]));
            for (stall, causes) in figures["causes"].as_object().unwrap() {
                assert_eq!(sum(causes), number(&figures["breakdown"][stall]));
            }
        }
        for (list, key) in
            ["functions", "regions", "threads"].into_iter().flat_map(|it| [(it, "cycles"), (it, "instructions")])
        {
            assert_eq!(rows(core, list).iter().map(|row| number(&row[key])).sum::<u64>(), number(&core[key]));
        }
    }
}

#[test]
fn output_and_instructions_depend_on_neither_core_nor_machine_nor_tier() {
    let outcome = |options: &[&str]| {
        let (report, output) = simulate(options, PROGRAM);
        (number(&report["instructions"]), output)
    };
    let cold = outcome(&["--hot-threshold=1000000"]);
    assert!(cold.0 > 200_000 && cold.1.starts_with("1.00\n2.00\n"), "{cold:?}");
    for choice in ["--core=multipass", "--core=strands", "--machine=elbrus", "--machine=c62x", "--machine=host"] {
        assert_eq!(outcome(&[choice, "--hot-threshold=8"]), cold, "{choice}");
    }
}

#[test]
fn skipping_and_limiting_cut_the_run_at_exact_instructions() {
    let (whole, output) = simulate(&[], PROGRAM);
    let (rest, _) = simulate(&["--skip=200001"], PROGRAM);
    assert_eq!(number(&rest["instructions"]), number(&whole["instructions"]) - 200_001);
    let (part, printed) = simulate(&["--skip=100K", "--limit=12345"], PROGRAM);
    assert_eq!((number(&part["skipped"]), number(&part["instructions"]), printed), (100_000, 12_345, output));
    let (_, printed) = simulate(&["--limit=1000", "--exit-at-limit"], PROGRAM);
    assert_eq!(printed, "");
}

#[test]
fn a_replay_gives_what_a_live_run_does_under_the_same_parts() {
    let run = shell(&format!(
        "parts='{EVERY_CORE} --set l1d.size=1K --set branch.predictor=simple-btb'
        live() {{ $PLAIT sim --machine itanium2 --format json \"$@\" -- env seq 300 > /dev/null; }}
        live -o first --trace trace && live -o again && live -o changed $parts
        cmp first again; cmp -s first changed || echo differs
        $PLAIT sim --format json --replay trace | cmp - first
        $PLAIT sim --format json --replay trace $parts | cmp - changed
        head -c -9 trace > short; $PLAIT sim --replay short; echo $?
        $PLAIT sim --replay trace --set alat.ways=2; echo $?"
    ));
    assert_eq!(run.stdout, "differs\n125\n125\n", "{run:?}");
    assert!(run.stderr.contains("is truncated") && run.stderr.contains("changes what is recorded"), "{run:?}");
}

#[test]
fn sampling_values_leaves_the_figures_repeatable() {
    let cycles = || number(&simulate(&["--enable=value-prediction,width-packing"], &["true"]).0["cycles"]);
    assert_eq!(cycles(), cycles());
}

#[test]
fn children_run_unmeasured() {
    let (report, output) = simulate(&[], &["sh", "-c", "echo plait | tr a-z A-Z"]);
    assert_eq!((number(&report["unmeasured_children"]), &*output), (2, "PLAIT\n"));
}

#[test]
fn the_guest_keeps_its_ending_and_is_reported_on_all_the_same() {
    for (script, status) in [("exit 3", "3\n"), ("kill -TERM $$", "143\n")] {
        let run = shell(&format!("$PLAIT sim -- sh -c '{script}'; echo $?"));
        assert!(run.stdout == status && run.stderr.contains("on itanium2\n"), "{run:?}");
    }
}

#[test]
fn the_report_outlives_a_closed_stderr_and_keeps_guest_text_as_text() {
    let run = shell("$PLAIT sim --format html -- sh -c 'exec 2>&-' '</script><b>'");
    assert!(run.stderr.starts_with("<!doctype html>") && run.stderr.contains("scoreboard"), "{run:?}");
    assert!(!run.stderr.contains("</script><b>") && run.stderr.contains("\\u003c/script\\u003e\\u003cb"));
}

#[test]
fn an_unknown_core_key_or_value_lists_the_valid_ones() {
    let cases = [
        ("--core tomasulo", "multipass"),
        ("--set l4.size=1M", "l3.size"),
        ("--set branch.predictor=oracle", "forward-semantic"),
        ("--set l2.latency=0", "from 1 to 2000"),
        ("--skip lots", "such as 500, 1.5M"),
    ];
    for (options, advice) in cases {
        let run = shell(&format!("$PLAIT sim {options} -- echo ran; echo $?"));
        assert!(run.stdout == "125\n" && run.stderr.contains(advice), "{run:?}");
    }
}
