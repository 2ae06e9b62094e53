//! `plait diff` on programs that agree. `tools/diff/tests` has the ones that diverge.

use crate::hosts::{self, CONTAINER, LINUX_5_4, WITHOUT_FSGSBASE};
use crate::{guest, shell};

/// Gives the guest's output.
#[track_caller]
fn assert_agrees(arguments: &str, summary: &str) -> String {
    let transcript = shell(&format!("\"$PLAIT\" diff {arguments}"));
    let is_agreed = transcript.ending == "exit 0" && transcript.stderr.contains("plait diff: agrees");
    assert!(is_agreed && transcript.stderr.contains(summary), "{arguments}: {transcript:?}");
    transcript.stdout
}

#[test]
fn a_dynamically_linked_program() {
    assert_eq!(assert_agrees("-- ls -l /dev/null", "exited with 0"), shell("ls -l /dev/null").stdout);
}

#[test]
fn children_are_compared_and_side_effects_happen_once() {
    let script = "echo one >> log; (echo two >> log); cat log; exit 3";
    assert_eq!(assert_agrees(&format!("-- sh -c '{script}'"), "in 3 processes"), "one\ntwo\n");
}

#[test]
fn death_by_a_signal_is_agreement() {
    assert_agrees("-- sh -c 'kill -USR1 $$'", "killed by signal 10");
}

#[test]
fn threads_signals_faults_and_changing_code() {
    let program = guest("every_kind_of_event");
    let native = shell(&format!("{program:?}")).stdout;
    for options in ["", "--engine=strand --machine=itanium2"] {
        assert_eq!(assert_agrees(&format!("--hot-threshold=20 {options} -- {program:?}"), "exited with 0"), native);
    }
}

#[test]
fn in_a_container_on_an_old_kernel() {
    let host = hosts::script_on(&[CONTAINER, LINUX_5_4, WITHOUT_FSGSBASE]);
    let transcript = shell(&format!("{host} \"$PLAIT\" diff -- {:?}", guest("every_kind_of_event")));
    assert!(transcript.ending == "exit 0" && transcript.stderr.contains("agrees"), "{transcript:?}");
}

#[test]
fn a_leak_checker_stops_threads_that_wait_for_their_turns() {
    let source = "#include <pthread.h>
        void *spin(void *unused) { for (;;) sched_yield(); }
        int main(void) { pthread_t thread; for (int n = 0; n < 3; n++) pthread_create(&thread, 0, spin, 0); }";
    let transcript = shell(&format!("echo '{source}' | gcc -fsanitize=leak -xc - && \"$PLAIT\" diff -- ./a.out"));
    assert!(transcript.stderr.contains("; the program exited with 0"), "{transcript:?}");
}

#[test]
fn what_was_not_compared_is_not_called_agreement() {
    let transcript = shell("\"$PLAIT\" diff -- sh -c 'kill -KILL $$'");
    assert_eq!(transcript.ending, "exit 2");
    assert!(transcript.stderr.contains("NOT COMPARED") && !transcript.stderr.contains("agrees"), "{transcript:?}");
}

#[test]
fn a_missing_program_is_named() {
    let transcript = shell("\"$PLAIT\" diff -- ./absent");
    assert_eq!(transcript.ending, "exit 127");
    assert!(transcript.stderr.contains("absent"), "{transcript:?}");
}
