//! What plait says when a guest dies of an instruction that its CPU lacks.

use plait_guest_tests::Transcript;

use crate::{EVERY_ENGINE, guest, shell};

/// The shell is replaced, so that it adds no message of its own.
fn meet(options: &str, way: &str) -> Transcript {
    shell(&format!("exec $PLAIT run --cpu x86-64 {options} -- {} {way}", guest("newer_instructions_are_met").display()))
}

#[track_caller]
fn assert_explained_once(stderr: &str) {
    let program = format!(") in {}\n", guest("newer_instructions_are_met").display());
    let parts = ["`popcnt rax,rbx` needs POPCNT", "at count_bits+", "newer_instructions_are_met.c:11)", &program];
    for part in parts.into_iter().chain(["--cpu x86-64-v2,", "--cpu x86-64,+popcnt\n"]) {
        assert_eq!(stderr.matches(part).count(), 1, "{part}: {stderr}");
    }
}

#[test]
fn the_instruction_its_place_and_a_cpu_are_named() {
    for engine in EVERY_ENGINE {
        for way in ["directly", "blocked", "threads"] {
            let run = meet(&engine.join(" "), way);
            assert_eq!(run.ending, "signal 4");
            assert_explained_once(&run.stderr);
        }
    }
}

#[test]
fn children_and_other_commands_explain_too() {
    let program = guest("newer_instructions_are_met");
    for command in ["run", "profile -o /dev/null"] {
        let run = shell(&format!("$PLAIT {command} --cpu x86-64 -- sh -c '{} directly; echo $?'", program.display()));
        assert_eq!(run.stdout, "132\n");
        assert_explained_once(&run.stderr);
    }
}

#[test]
fn generated_code_has_only_an_address() {
    let run = meet("", "generated");
    assert!(run.stderr.contains("needs POPCNT") && run.stderr.contains("\n  at 0x"), "{run:?}");
}

#[test]
fn an_extension_that_plait_lacks_is_named_without_advice() {
    let run = meet("", "transaction");
    assert!(
        run.stderr.contains("RTM") && run.stderr.contains("not implement") && !run.stderr.contains("try"),
        "{run:?}"
    );
}

#[test]
fn a_probe_a_trap_and_a_sent_signal_pass_in_silence() {
    for (way, ending) in [("probe", "exit 0"), ("ud2", "signal 4"), ("sent", "signal 4")] {
        let run = meet("", way);
        assert_eq!((&*run.stderr, &*run.ending), ("", ending), "{way}");
    }
}

#[test]
fn an_intrinsic_is_placed_at_the_line_that_calls_it() {
    let source = "#include <immintrin.h>\nint main(int count, char **words) {\nreturn _mm_popcnt_u32(count);\n}";
    let build = format!("echo '{source}' >mine.c && gcc -O2 -g -mpopcnt mine.c -o mine");
    for command in ["run", "isa"] {
        let run = shell(&format!("{build} && $PLAIT {command} --cpu x86-64 -- ./mine"));
        assert!(run.stderr.contains("mine.c:3)"), "{command}: {run:?}");
    }
}
