//! How often `rep` instructions go round.

use plait_guest_tests::installed;
use plait_profile::schema::Profile;

use crate::exactness::{EVERY_WAY, annotated};
use crate::{Scratch, function, guest};

const CALLS: u64 = 30;

/// For one call. An element that ends the instruction by its comparison is the instruction's own count.
const KNOWN: [(&str, u64); 14] = [
    ("copy_bytes", 1000),
    ("copy_words", 100),
    ("copy_nothing", 0),
    ("copy_narrowly", 50),
    ("load", 7),
    ("fill", 200),
    ("fill_backwards", 90),
    ("compare_to_the_end", 33),
    ("compare_to_a_difference", 40),
    ("compare_to_a_match", 0),
    ("scan_to_the_end", 500),
    ("scan_to_a_match", 40),
    ("scan_to_a_last_match", 40),
    ("scan_to_a_difference", 5),
];

/// Its instructions, inclusive instructions and repetitions.
fn counts(profile: &Profile, name: &str) -> [u64; 3] {
    let function = function(profile, name);
    [function.own.instructions, function.inclusive, function.own.repetitions]
}

#[test]
fn every_form_has_its_known_count() {
    let (scratch, program) = (Scratch::new(), guest("strings_repeat_known_times"));
    for options in EVERY_WAY.into_iter().chain(["--cache-sim", "--branch-sim", "--only-in _start"]) {
        let profile = scratch.profile(&format!("{options} -- {program:?}"));
        for (name, each) in KNOWN {
            assert_eq!(counts(&profile, name), [6 * CALLS, 6 * CALLS, each * CALLS], "{options} {name}");
        }
        assert_eq!(profile.repetitions, Some(KNOWN.iter().map(|(_, each)| each * CALLS).sum()), "{options}");
    }
}

#[test]
fn only_those_of_the_chosen_functions_count() {
    let arguments = format!("--only-in fill --only-in scan_to_a_match -- {:?}", guest("strings_repeat_known_times"));
    let profile = Scratch::new().profile(&arguments);
    assert_eq!((profile.instructions, profile.repetitions), (12 * CALLS, Some(240 * CALLS)));
}

#[test]
fn with_instructions_they_make_callgrinds_count() {
    if !installed("valgrind") {
        return;
    }
    let scratch = Scratch::new();
    // Valgrind does not know these forms.
    let unknown = ["copy_narrowly", "load", "compare_to_a_match"];
    let source = include_str!("../../guest-tests/guests/strings_repeat_known_times.S").to_owned();
    let source = unknown.iter().fold(source, |source, name| source.replace(&format!("call {name}"), ""));
    scratch.compile("gcc -nostdlib -static -x assembler-with-cpp", &source);
    scratch.stdout_of("valgrind --tool=callgrind --callgrind-out-file=theirs ./program");
    let theirs = annotated(&scratch, "theirs");
    for (name, each) in KNOWN.into_iter().filter(|(name, _)| !unknown.contains(name)) {
        assert_eq!(theirs[name], (6 + each) * CALLS, "{name}");
    }
}

#[test]
fn a_signal_repeats_no_element_and_loses_none() {
    let (scratch, program) = (Scratch::new(), guest("signals_interrupt_strings"));
    for options in [EVERY_WAY[0], EVERY_WAY[1], EVERY_WAY[5], EVERY_WAY[7], "--cache-sim", "--only-in main"] {
        for cause in ["", "timer"] {
            let printed = scratch.stdout_of(&format!("$PLAIT profile -o saved.json {options} -- {program:?} {cause}"));
            let (profile, elements) = (scratch.saved(), printed.trim().parse().unwrap());
            for name in ["compare", "scan", "fill", "copy"] {
                let function = function(&profile, name);
                let once_each = function.code.iter().map(|span| u64::from(span.length) * function.calls).sum();
                assert_eq!(
                    (function.own.instructions, function.own.repetitions),
                    (once_each, elements),
                    "{options} {cause} {name}"
                );
            }
        }
    }
}
