//! `--cache-sim` and `--branch-sim`, against arithmetic and against callgrind.

use plait_guest_tests::installed;
use plait_profile::schema::Event::*;
use plait_profile::schema::{Cost, Event, Measure, Profile};

use crate::exactness::EVERY_WAY;
use crate::valgrind::totals;
use crate::{Scratch, function, guest};

fn kernels(options: &str) -> Profile {
    Scratch::new().profile(&format!("{options} -- {:?}", guest("kernels_miss_known_times")))
}

fn events<const N: usize>(profile: &Profile, name: &str, events: [Event; N]) -> [u64; N] {
    events.map(|event| function(profile, name).own.get(Measure::Event(event)))
}

#[test]
fn data_misses_are_those_on_paper() {
    // A return is a read too. It misses if its function has gone through the whole of the stack's set.
    let known = [
        ("fits", [20_480 + 1, 0, 256, 0]),
        ("overflows", [10_240 + 1, 0, 10_240 + 1, 0]),
        ("fills_a_set", [800 + 1, 0, 8, 0]),
        ("overflows_a_set", [900 + 1, 0, 900, 0]),
        ("writes", [1, 200, 100, 100]),
        ("changes", [1, 200, 100, 100]),
        ("straddles", [100 + 1, 0, 50, 0]),
        ("copies", [640 + 1, 640, 20, 10]),
    ];
    for options in EVERY_WAY {
        let profile = kernels(&format!("--cache-sim {options}"));
        let counts = known.map(|(name, _)| (name, events(&profile, name, [Reads, Writes, L1dMisses, L1dWriteMisses])));
        assert_eq!(counts, known, "{options}");
        assert_eq!(events(&profile, "overflows", [LlMisses, LlInstructionMisses, Branches]), [1024 + 1, 1, 0]);
    }
}

#[test]
fn each_cache_has_the_geometry_that_it_is_given() {
    let cases = [
        ("--l1d 128K,8,64", "overflows", L1dMisses, 1024),
        ("--l1d 64K,16,64", "overflows_a_set", L1dMisses, 9),
        ("--l1d 32K,1,64", "overflows_a_set", L1dMisses, 7 + 2 * 100),
        ("--l1d 32K,8,32", "fits", L1dMisses, 512),
        // The code's line and the stack's miss too.
        ("--ll 32K,8,64", "overflows", LlMisses, 10_240 + 2),
        ("", "long_code", L1iMisses, 66),
        ("--l1i 2K,2,64", "long_code", L1iMisses, 1 + 10 * 65),
    ];
    for (geometry, name, event, count) in cases {
        assert_eq!(events(&kernels(&format!("--cache-sim {geometry}")), name, [event]), [count], "{geometry}");
    }
    let through_exec = format!("--cache-sim --l1d 128K,8,64 -- env {:?}", guest("kernels_miss_known_times"));
    let profile = Scratch::new().profile(&through_exec);
    assert_eq!(events(&profile, "overflows", [L1dMisses]), [1024]);
    assert_eq!(profile.setting.geometry["l1d"], "131072,8,64");
}

#[test]
fn mispredictions_are_those_on_paper() {
    const EVENTS: [Event; 4] = [Branches, Mispredictions, IndirectBranches, IndirectMispredictions];
    for options in EVERY_WAY {
        // Without history, a counter is wrong twice as it learns a loop, and once at its end.
        let profile = kernels(&format!("--branch-sim --predictor 16,0,512 {options}"));
        assert_eq!(events(&profile, "one_target", EVENTS), [2000, 3 + 1, 1000, 1], "{options}");
        assert_eq!(events(&profile, "two_targets", EVENTS), [2000, 3 + 1000, 1000, 1000], "{options}");
        assert_eq!(events(&profile, "alternates", EVENTS), [2000, 3 + 500, 0, 0], "{options}");
    }
    let [wrong, reads] = events(&kernels("--branch-sim"), "alternates", [Mispredictions, Reads]);
    assert!((4..20).contains(&wrong) && reads == 0, "history should learn to alternate: {wrong}");
}

#[test]
fn only_in_finds_the_caches_as_the_rest_left_them() {
    let [whole, part] = ["", "--only-in fits"].map(|only| kernels(&format!("--cache-sim --branch-sim {only}")));
    assert_eq!(part.total(), function(&whole, "fits").own);
}

#[test]
fn a_geometry_that_cannot_be_is_refused() {
    let cases = [
        ("--cache-sim --l1d 32K,8", "such as 32K,8,64"),
        ("--cache-sim --l1d 32K,8,48", "the line must be a power of two"),
        ("--cache-sim --l1i 32K,0,64", "ways"),
        ("--cache-sim --l1i 0,8,64", "the number of sets"),
        ("--cache-sim --ll 24K,8,64", "the number of sets"),
        ("--cache-sim --ll 4G,8,64", "at most 1G"),
        ("--branch-sim --predictor 20,20,512", "at most 24 bits"),
        ("--branch-sim --predictor 7,7,0", "power of two"),
        ("--l1d 32K,8,64", "--cache-sim"),
        ("--cache-sim --predictor 7,7,512", "--branch-sim"),
    ];
    for (options, cause) in cases {
        Scratch::new().assert_refused(&format!("$PLAIT profile {options} -- echo ran"), cause);
    }
}

fn sum<'a>(costs: impl Iterator<Item = &'a Cost>) -> Vec<u64> {
    let mut total = Cost::default();
    costs.for_each(|cost| total += cost);
    Measure::all().map(|measure| total.get(measure)).collect()
}

#[test]
fn functions_add_up_to_the_total_and_lines_to_their_function() {
    let program = guest("calls_end_in_every_way");
    let profile = Scratch::new().profile(&format!("--cache-sim --branch-sim -- {program:?}"));
    let total = profile.total();
    assert!(Measure::all().all(|measure| total.get(measure) > 0), "{total:?}");
    assert_eq!(sum(profile.functions.iter().map(|function| &function.own)), sum([&total].into_iter()));

    let own =
        profile.functions.iter().enumerate().filter(|(_, it)| it.file.as_ref().is_some_and(|it| it.ends_with("way.c")));
    assert!(own.clone().count() >= 12);
    for (index, function) in own {
        let lines = profile.lines.iter().filter(|line| line.function == index);
        assert_eq!(sum(lines.map(|line| &line.own)), sum([&function.own].into_iter()), "{}", function.name);
    }

    let count = |event| total.get(Measure::Event(event));
    let penalties = 10 * (count(L1iMisses) + count(L1dMisses) + count(Mispredictions)) + 100 * count(LlMisses);
    assert_eq!(count(EstimatedCycles), total.get(Measure::Sum) + penalties);
}

#[test]
fn gzip_is_within_a_twentieth_of_callgrind() {
    if !installed("valgrind") {
        return;
    }
    let scratch = Scratch::new();
    scratch.stdout_of("seq 40000 | rev >numbers");
    scratch.stdout_of("$PLAIT profile --cache-sim --branch-sim --format callgrind -o ours -- gzip -c numbers >packed");
    scratch.stdout_of(
        "valgrind --tool=callgrind --cache-sim=yes --branch-sim=yes --I1=32768,8,64 --D1=32768,8,64 --LL=8388608,16,64 \
         --callgrind-out-file=theirs gzip -c numbers >packed",
    );
    let [ours, theirs] = ["ours", "theirs"].map(|file| totals(&scratch, file));
    for events in ["Ir", "Dr", "Dw", "D1mr D1mw", "ILmr DLmr DLmw", "Bc", "Bcm"] {
        let [ours, theirs] = [&ours, &theirs].map(|it| events.split(' ').map(|name| it[name]).sum::<u64>());
        assert!(ours.abs_diff(theirs) * 20 <= theirs, "{events}: {ours} against {theirs}");
    }
}
