//! Each guest stack has its own callers.

use std::collections::BTreeMap;

use plait_guest_tests::installed;
use plait_profile::schema::Profile;

use crate::exactness::EVERY_WAY;
use crate::{Scratch, function, guest};

/// `left` and `right` yield at every depth, on stacks that Go moves as they grow, and as the collector shrinks them.
const GOROUTINES: &str = "package main
import \"runtime\"
var sink [8]int
//go:noinline
func work(own int) { for turn := 0; turn < 200; turn++ { sink[own] += turn } }
//go:noinline
func descend(own, depth int) int {
    var padding [64]int
    padding[depth%64] = depth
    runtime.Gosched()
    work(own)
    if depth > 0 { padding[0] = descend(own, depth-1) }
    return padding[own]
}
//go:noinline
func left() { descend(0, 99); runtime.GC(); descend(0, 99) }
//go:noinline
func right() { descend(1, 299) }
func main() {
    done := make(chan bool)
    go func() { left(); done <- true }()
    go func() { right(); done <- true }()
    <-done
    <-done
}";

/// The own instructions of `leaf`, by those of its callers that are `shown`, the innermost first.
fn by_callers(profile: &Profile, leaf: &str, shown: &[&str]) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for end in profile.stacks.iter().filter(|stack| profile.name_of(stack) == leaf) {
        let path = std::iter::successors(Some(end), |stack| stack.parent.map(|parent| &profile.stacks[parent]));
        let callers: Vec<_> = path.map(|stack| profile.name_of(stack)).filter(|name| shown.contains(name)).collect();
        *counts.entry(callers.join(" < ")).or_default() += end.instructions;
    }
    counts
}

#[test]
fn coroutines_keep_their_callers_across_switches_and_threads() {
    let (scratch, program) = (Scratch::new(), guest("coroutines_take_turns"));
    for options in [EVERY_WAY[0], EVERY_WAY[1], EVERY_WAY[5], EVERY_WAY[7], "--cache-sim"] {
        let profile = scratch.profile(&format!("{options} -- {program:?}"));
        let once = function(&profile, "work").own.instructions / 202;
        let expected = [
            ("schedule < main", 50),
            ("schedule < finish", 52),
            ("step < produce", 50),
            ("step < digest < consume", 50),
        ];
        assert_eq!(
            by_callers(
                &profile,
                "work",
                &["main", "finish", "schedule", "produce", "consume", "digest", "step", "yield"]
            ),
            expected.map(|(path, calls)| (path.to_owned(), calls * once)).into(),
            "{options}"
        );
        assert_eq!(["step", "digest", "yield"].map(|name| function(&profile, name).calls), [100, 50, 100], "{options}");
    }
}

#[test]
fn only_in_pauses_while_a_coroutine_does() {
    let (scratch, program) = (Scratch::new(), guest("coroutines_take_turns"));
    let whole = scratch.profile(&format!("-- {program:?}"));
    let once = function(&whole, "work").own.instructions / 202;
    for (name, calls) in [("produce", 50), ("digest", 50), ("step", 100), ("schedule", 102)] {
        let part = scratch.profile(&format!("--only-in {name} -- {program:?}"));
        assert_eq!(function(&part, "work").own.instructions, calls * once, "{name}");
        assert_eq!(part.instructions, function(&whole, name).inclusive, "{name}");
    }
}

#[test]
fn goroutines_keep_their_callers_when_their_stacks_move() {
    if !installed("go") {
        return;
    }
    let scratch = Scratch::new();
    std::fs::write(scratch.path("main.go"), GOROUTINES).unwrap();
    scratch.stdout_of(concat!("GOCACHE=", env!("CARGO_TARGET_TMPDIR"), "/go go build -o program main.go"));
    for threads in [1, 2] {
        let command = format!("-- env GODEBUG=asyncpreemptoff=1 GOMAXPROCS={threads} ./program");
        let whole = scratch.profile(&command);
        assert!(function(&whole, "runtime.copystack").calls >= 8);
        let once = function(&whole, "main.work").own.instructions / 500;
        let expected = [("main.left".to_owned(), 200 * once), ("main.right".to_owned(), 300 * once)];
        assert_eq!(by_callers(&whole, "main.work", &["main.left", "main.right", "main.main"]), expected.clone().into());
        for (name, instructions) in expected {
            let part = scratch.profile(&format!("--only-in {name} {command}"));
            assert_eq!(function(&part, "main.work").own.instructions, instructions, "{name} on {threads}");
        }
    }
}
