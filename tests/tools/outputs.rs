//! A tool's output is as safe as plait's own.

use crate::launching::with_each_example;

#[test]
fn a_stream_gets_the_results_and_the_guests_files_do_not() {
    let script = "{ echo before; $TOOL -o - -- sh -c 'exec >own; exec echo guest'; echo; echo after; } >log
        head -1 log; tail -1 log; cat own; [ $(wc -c <log) -gt 1000 ]";
    for run in with_each_example(script) {
        assert_eq!((&run.stdout[..], &run.ending[..]), ("before\nafter\nguest\n", "exit 0"), "{run:?}");
    }
}

#[test]
fn files_survive_a_run_that_cannot_start() {
    let script = "cp /bin/true program; $TOOL -o program -- ./program; echo $?; $TOOL -o program -- ./absent; echo $?
        cmp program /bin/true";
    for run in with_each_example(script) {
        assert_eq!((&run.stdout[..], &run.ending[..]), ("125\n127\n", "exit 0"), "{run:?}");
    }
}

#[test]
fn lost_output_is_an_error() {
    let cases = [
        ("$TOOL --help >&-", "Bad file"),
        ("$TOOL -o - -- true >&-", "Bad file"),
        ("ulimit -f 1; $TOOL -o out -- true", "File too large"),
    ];
    for (script, cause) in cases {
        for run in with_each_example(script) {
            assert!(run.ending == "exit 125" && run.stderr.contains(cause), "{script}: {run:?}");
        }
    }
}
