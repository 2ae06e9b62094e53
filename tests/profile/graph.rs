//! Inclusive costs, stacks, threads, children and `--only-in`.

use std::collections::BTreeSet;

use plait_profile::schema::Profile;

use crate::{Scratch, function, guest};

/// The stacks that end in `work`, among the functions of the program's own source.
fn stacks_of_work(profile: &Profile) -> BTreeSet<String> {
    let is_own = |function: usize| {
        let function = &profile.functions[function];
        function.object.ends_with(&profile.setting.command[0][1..]) && function.file.is_some()
    };
    let ends = profile.stacks.iter().filter(|stack| profile.name_of(stack) == "work");
    ends.map(|end| {
        let path = std::iter::successors(Some(end), |stack| stack.parent.map(|parent| &profile.stacks[parent]));
        let own = path.filter(|stack| stack.function.is_some_and(is_own));
        own.map(|stack| profile.name_of(stack)).collect::<Vec<_>>().join(" < ")
    })
    .collect()
}

#[test]
fn costs_survive_recursion_tail_calls_longjmp_and_handlers() {
    let profile = Scratch::new().profile(&format!("-- {:?}", guest("calls_end_in_every_way")));
    let own = |name| function(&profile, name).own.instructions;
    let inclusive = |name| function(&profile, name).inclusive;
    assert_eq!(function(&profile, "work").calls, 20 * 7 + 2);
    let work = own("work") / (20 * 7 + 2);

    assert_eq!(function(&profile, "even").calls, 20 * 51);
    assert_eq!(inclusive("even"), own("even") + own("odd") + 20 * work);
    assert_eq!(inclusive("tail_first"), own("tail_first") + own("tail_second") + 20 * work);
    assert_eq!(inclusive("after_jump"), own("after_jump") + 20 * work);
    assert!((20 * work..25 * work).contains(&inclusive("jumper")));
    assert!((40 * work..45 * work).contains(&inclusive("handler")));
    let expected = [
        "work < after_jump < catcher < main",
        "work < after_signals < main",
        "work < even < odd < even < main",
        "work < handler < interrupted < main",
        "work < in_child < beyond_one_thread < main",
        "work < in_thread",
        "work < jumper < catcher < main",
        "work < tail_second < tail_first < main",
    ];
    assert_eq!(Vec::from_iter(stacks_of_work(&profile)), expected);

    let callers = profile.calls.iter().filter(|call| profile.functions[call.callee].name == "qsort");
    let callers: Vec<_> = callers.map(|call| (profile.functions[call.caller].name.as_str(), call.calls)).collect();
    assert_eq!(callers, [("main", 20)], "neither the stub nor the dynamic linker is a caller");

    assert_eq!((profile.processes.len(), profile.threads.len()), (2, 3));
    assert!(profile.threads[1..].iter().all(|thread| (work..2 * work).contains(&thread.instructions)));
    assert_eq!(own("[generated code]"), 200);
    let index = profile.functions.iter().position(|function| function.name == "work").unwrap();
    let lines = || profile.lines.iter().filter(|line| line.function == index);
    assert_eq!(lines().map(|line| line.own.instructions).sum::<u64>(), own("work"));
    assert_eq!(lines().next().map(|line| line.line), Some(12));
}

#[test]
fn costs_survive_exceptions() {
    let scratch = Scratch::new();
    let source = r#"
        #define SEPARATE extern "C" __attribute__((noipa)) void
        volatile int sink;
        SEPARATE work() { for (int turn = 0; turn < 100; turn++) sink = turn; }
        SEPARATE thrower() { throw 1; }
        struct Tidy { ~Tidy() { work(); } };
        SEPARATE middle() { Tidy tidy; thrower(); }
        namespace deep { template <class T> __attribute__((noipa)) T twice(T value) { return value + value; } }
        int main() { for (int turn = 0; turn < 20; turn++) try { middle(); } catch (int) { work(); } return deep::twice(0); }"#;
    scratch.compile("g++ -xc++ -g -O1", source);
    let profile = scratch.profile("-- ./program");
    assert_eq!(Vec::from_iter(stacks_of_work(&profile)), ["work < main", "work < middle < main"]);
    assert_eq!(function(&profile, "middle").calls, 20);
    assert_eq!(function(&profile, "int deep::twice<int>(int)").calls, 1);
}

#[test]
fn only_in_counts_a_function_and_its_callees() {
    let (scratch, program) = (Scratch::new(), guest("calls_end_in_every_way"));
    let whole = scratch.profile(&format!("-- {program:?}"));
    for name in ["even", "tail_second", "jumper", "handler", "in_thread", "in_child", "compare"] {
        let part = scratch.profile(&format!("--only-in {name} -- {program:?}"));
        assert_eq!(part.instructions, function(&whole, name).inclusive, "{name}");
        assert!(part.functions.iter().all(|function| function.name != "main"), "{name}");
    }
    scratch.assert_refused(&format!("$PLAIT profile --only-in absent -- {program:?}"), "no function named \"absent\"");
}

#[test]
fn programs_that_children_execute_are_counted() {
    let (scratch, program) = (Scratch::new(), guest("loop_has_a_known_length"));
    let profile = scratch.profile(&format!("-- sh -c '{program:?}; {program:?} | env -i {program:?}'"));
    assert_eq!(profile.processes.iter().filter(|process| process.instructions == 60_008).count(), 3);
    assert_eq!((function(&profile, "leaf").calls, profile.missing_processes), (30_000, 0));
}
