//! The strand machines, from the command line.

use super::{number, rows, simulate};
use crate::shell;

#[test]
fn retiring_in_order_beats_tokens_and_itanium2_and_says_what_it_costs() {
    let report = |options: &[&str]| simulate(options, &["seq", "-f", "%g", "3000"]).0;
    let cycles = |report: &serde_json::Value| number(&report["cycles"]);
    let both = report(&["--core=strands,superscalar"]);
    let [strands, superscalar] = rows(&both, "cores") else { panic!("{both}") };
    let tokens = report(&["--core=strands", "--machine=strand-tokens"]);
    assert!(cycles(strands) < cycles(&report(&[])) && cycles(strands) < cycles(&tokens));

    let token_stalls = |report: &serde_json::Value| number(&report["causes"]["scoreboard"]["token"]);
    assert!(10 * token_stalls(strands) < token_stalls(&tokens));
    for event in ["launched_strands", "renamed_registers", "cluster_crossings", "replays"] {
        assert!(number(&strands["events"][event]) > 0, "{event}");
    }
    for (core, entries) in [(strands, "heads"), (superscalar, "scheduler")] {
        for (structure, size) in [(entries, 32.0), ("window", 128.0), ("load_queue", 48.0), ("store_queue", 32.0)] {
            let used = core["occupancy"][structure].as_f64().unwrap();
            assert!(used > 0.0 && used <= size, "{structure}: {used}");
        }
    }
}

#[test]
fn a_replay_may_have_other_sizes() {
    let run = shell(
        "sizes='--set strands.heads=4 --set superscalar.scheduler=4 --set window.size=32'
        live() { $PLAIT sim --core strands,superscalar --format json \"$@\" -- seq 3000 > /dev/null; }
        live -o first --trace trace && live -o changed $sizes; cmp -s first changed || echo differs
        $PLAIT sim --format json --replay trace | cmp - first
        $PLAIT sim --format json --replay trace $sizes | cmp - changed
        $PLAIT sim --replay trace --machine strand-tokens; echo $?",
    );
    assert_eq!(run.stdout, "differs\n125\n", "{run:?}");
    assert!(run.stderr.contains("differs in more than its parts"), "{run:?}");
}

/// It was recorded when `strands` was the name of `strand-tokens`.
#[test]
fn a_trace_of_the_first_version_takes_the_cycles_that_it_took() {
    let trace = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/run/sim/strands-version-1.trace");
    for options in ["", "--machine strands", "--machine strand-tokens", "--core strands,superscalar"] {
        let run = shell(&format!("$PLAIT sim --format json --replay '{trace}' {options}"));
        let report: serde_json::Value = serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{run:?}"));
        assert_eq!([number(&report["instructions"]), number(&report["cycles"])], [60_021, 83_133], "{options}");
    }
}
