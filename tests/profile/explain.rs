//! `plait explain` on running programs.

use crate::regions::SHAPES;
use crate::{Scratch, guest};

fn headings(text: &str) -> Vec<&str> {
    let headings = text.lines().filter_map(|line| line.strip_prefix("// ")?.strip_suffix(" instructions"));
    headings.filter_map(|heading| heading.split(['+', ':']).next()).collect()
}

#[test]
fn every_stage_is_shown_for_a_function_or_the_hottest_regions() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O1", SHAPES);
    let text = scratch.stdout_of("$PLAIT explain --function brief -- ./program");
    assert_eq!(headings(&text), ["brief"]);
    for stage in
        ["// x86\n", "lea eax, [rdi+rdi*2+1]", "// IR\n", "// strands\n", "// bundles for host\n", "// host code\n"]
    {
        assert!(text.contains(stage), "{stage} is not in {text}");
    }
    assert!(!text.contains("tally") && !text.contains("note"), "{text}");

    let text = scratch.stdout_of("$PLAIT explain --hottest 3 --stages x86 -o out -- env ./program && cat out");
    assert_eq!(headings(&text), ["scatter", "sum", "tangle"]);
    assert!(!text.contains("// IR"));

    let graph = scratch.stdout_of("$PLAIT explain --function sum --hottest 1 --format dot -- env ./program");
    assert!(graph.matches("digraph").count() == 1 && graph.contains(" -> "), "{graph}");
}

#[test]
fn strands_that_retire_in_order_show_their_order_tags() {
    let scratch = Scratch::new();
    scratch.compile("gcc -xc -O1", SHAPES);
    let text = scratch.stdout_of("$PLAIT explain --machine strands --function sum --stages strands -- ./program");
    assert!(["\n  live-ins %", "\n  results ", "\n    #0  "].iter().all(|part| text.contains(part)), "{text}");
    let page = scratch.stdout_of("$PLAIT profile --machine strands --format html -o page -- ./program && cat page");
    assert!(page.contains("\"#0 "));
}

#[test]
fn a_function_that_never_got_hot_is_still_shown() {
    let script = format!("$PLAIT explain --function in_thread -- {:?}", guest("calls_end_in_every_way"));
    let text = Scratch::new().stdout_of(&script);
    assert!(headings(&text) == ["in_thread"] && text.contains("call 0x") && text.contains("ret"), "{text}");
}

#[test]
fn nothing_to_show_is_an_error() {
    let scratch = Scratch::new();
    scratch.assert_refused("$PLAIT explain --function absent -- true", "no function named \"absent\"");
    scratch.assert_refused("$PLAIT explain --hot-threshold 99999 -- true", "--hot-threshold");
    scratch.assert_refused("$PLAIT explain --function main", "<PROG>");
    scratch.assert_refused("$PLAIT explain --bytes c3 -- true", "cannot be used with");
}
