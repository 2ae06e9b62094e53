//! The views of a profile lead to the right line, with the right numbers.

use plait_guest_tests::installed;
use plait_profile::render::{Cachegrind, Callgrind};
use plait_profile::schema::Profile;
use serde_json::{Value, json};

use crate::Scratch;

const SOURCE: &str = "void leaf(void) {}\r\nvoid outer(void) {\r\n\tinner();\r\n\tleaf(); // \x1b\r\n}\r\n\
    \n\n\n\n\n\n\n\nint main(void) {\n  outer();\n  leaf();\n}\n";

/// `main` has `outer` inlined, which has a library's `inner` inlined. `main` and `outer` both call `leaf`.
pub fn sample() -> Value {
    serde_json::from_str(include_str!("sample.json")).unwrap()
}

fn scratch_with(profile: &Value) -> Scratch {
    let scratch = Scratch::new();
    scratch.save("saved.json", profile);
    std::fs::write(scratch.path("a.c"), SOURCE).unwrap();
    scratch
}

impl Scratch {
    /// Checks that the report has these lines in this order, however they are spaced.
    #[track_caller]
    fn assert_reports(&self, options: &str, expected: &[&str]) {
        let report = self.stdout_of(&format!("$PLAIT report saved.json {options}"));
        let mut lines = report.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
        for wanted in expected {
            assert!(lines.any(|line| line == *wanted), "{wanted}\n\n{report}");
        }
    }
}

#[test]
fn the_summary_has_inlined_functions_lines_and_processes() {
    let scratch = scratch_with(&sample());
    let inlined = ["750 75.0% 15.0% outer (at a.c:15 in main)", "600 60.0% 60.0% inner (at a.c:3 in main)"];
    scratch.assert_reports("", &[inlined[0], inlined[1], "600 60.0% 0.0% a.c:3 in outer"]);
    scratch.assert_reports("--top 1", &["instructions self total calls function (1 shown, 1 more)"]);
    scratch.assert_reports("--inline", &["600 60.0% 60.0% - inner (program)", "150 15.0% 90.0% - outer (program)"]);
    let process = ["1,000 100.0% 7 /program x (exit 3)", "800 80.0% main (program)", "200 20.0% [other functions]"];
    scratch.assert_reports("--by-process", &process);
}

#[test]
fn inlined_functions_become_frames_and_callers() {
    let scratch = scratch_with(&sample());
    let folded = ["main 50", "main;leaf 50", "main;outer 150", "main;outer;inner 600", "main;outer;leaf 150"];
    scratch.assert_reports("--inline --format folded", &folded);
    scratch.assert_reports("--callers leaf", &["150 15.0% 150 main (program) at a.c:15"]);
    scratch.assert_reports("--callers leaf --inline", &["150 15.0% 150 outer (program) at a.c:4"]);
    let callees = ["600 60.0% inlined inner (program) at a.c:3", "150 15.0% 150 leaf (program) at a.c:4"];
    scratch.assert_reports("--callees outer", &callees);
    scratch.assert_refused("$PLAIT report saved.json --callers outre", "outer");
}

#[test]
fn a_function_that_is_inlined_in_its_own_callee_counts_once() {
    let mut profile = sample();
    profile["functions"][1]["code"][0]["inlined"] = json!(2);
    let again = json!({"name": "outer", "function": 1, "instructions": 200, "with_inlined": 200});
    profile["inlined"].as_array_mut().unwrap().push(again);
    scratch_with(&profile).assert_reports("--inline", &["350 35.0% 95.0% - outer (program)"]);
}

#[test]
fn annotation_charges_the_functions_own_lines() {
    let scratch = scratch_with(&sample());
    let source = [
        "2 void outer(void) {",
        "600 60.0% 3 inner();",
        r"150 15.0% 4 leaf(); // \u{1b}",
        "(150) (15.0%) → 150 calls to leaf (program)",
    ];
    let code = ["a.c:3 › inner inner.h:7", "300 10 nop", "300 11 nop", "a.c:4", "150 12 call rax → leaf"];
    scratch.assert_reports("--annotate outer", &[&source[..], &code].concat());
    scratch.assert_reports("--annotate main", &["750 75.0% 15 outer();", "50 5.0% 16 leaf();"]);
    scratch.assert_reports("--annotate '*' --top 2", &["== main (program)", "== outer (program)", "2 more matched."]);
    scratch.assert_refused("$PLAIT report saved.json --annotate main -o page.html", "write text");

    for (make, problem) in [("mkfifo", "it is not a regular file"), ("truncate -s 1G", "it is larger than 32 MB")] {
        scratch.stdout_of(&format!("rm a.c; {make} a.c"));
        scratch.assert_reports("--annotate outer", &["600 60.0% 3", &format!("The source cannot be read: {problem}.")]);
    }
}

#[test]
fn a_released_profile_has_every_view_or_says_what_it_lacks() {
    let mut profile = sample();
    let remove =
        |value: &mut Value, keys: &[&str]| value.as_object_mut().unwrap().retain(|key, _| !keys.contains(&&**key));
    remove(&mut profile, &["repetitions", "inlined", "own_lines"]);
    for list in ["functions", "calls", "processes"] {
        profile[list]
            .as_array_mut()
            .unwrap()
            .iter_mut()
            .for_each(|it| remove(it, &["code", "sites", "hottest", "ending"]));
    }
    let scratch = scratch_with(&profile);
    scratch.assert_reports("--annotate main", &["50 5.0% 16 leaf();", "(50) (5.0%) → 50 calls to leaf (program)"]);
    scratch.assert_reports("--callees main", &["150 15.0% 150 leaf (program) at a.c:4"]);
    for options in ["--annotate main", "--inline", "--by-process", "--instruction-positions --format callgrind"] {
        let text = scratch.stdout_of(&format!("$PLAIT report saved.json {options} 2>&1"));
        assert!(text.contains("an earlier plait"), "{text}");
    }
}

#[test]
fn namesakes_stay_apart() {
    let mut profile = sample();
    let namesake = json!({"name": "leaf", "object": "/program", "file": "b.c", "instructions": 9});
    profile["functions"].as_array_mut().unwrap().push(namesake);
    let stacks = [
        json!({"parent": 0, "function": 2, "instructions": 4}),
        json!({"parent": 1, "function": 2, "instructions": 5}),
    ];
    profile["stacks"].as_array_mut().unwrap().extend(stacks);
    let scratch = scratch_with(&profile);
    scratch.assert_reports("--format folded", &["main;leaf (a.c) 200", "main;leaf (a.c);leaf 5", "main;leaf (b.c) 4"]);
    scratch.assert_reports("--format callgrind", &["cfn=(2) leaf", "fn=(2)", "fn=(3) leaf"]);
    scratch.assert_reports("", &["200 20.0% 20.0% 200 leaf (program, a.c)", "9 0.9% 0.0% 0 leaf (program, b.c)"]);
}

#[test]
fn valgrinds_formats_have_its_columns() {
    let mut profile = sample();
    let events = json!({
        "reads": 90, "writes": 80, "l1i_misses": 7, "l1d_misses": 50, "l1d_write_misses": 20, "ll_misses": 16,
        "ll_instruction_misses": 1, "ll_write_misses": 5, "branches": 60, "indirect_branches": 25, "mispredictions": 12,
        "indirect_mispredictions": 4,
    });
    for place in ["", "/functions/1", "/functions/1/code/0", "/lines/1"] {
        let cost = profile.pointer_mut(place).unwrap();
        (cost["events"], cost["repetitions"]) = (events.clone(), json!(3));
    }
    profile["geometry"] = json!({"l1d": "", "predictor": ""});
    let (scratch, counts) = (scratch_with(&profile), "90 80 7 30 20 1 10 5 35 8 25 4");
    let header = ["positions: instr line", "events: Ir Dr Dw I1mr D1mr D1mw ILmr DLmr DLmw Bc Bcm Bi Bim"];
    let costs = [
        "0x11 7 300 0 0 0 0 0 0 0 0 0 0 0 0",
        "calls=150 0x20 1",
        &format!("0x20 1 200 {counts}"),
        &format!("totals: 1000 {counts}"),
    ];
    scratch.assert_reports("--format callgrind --instruction-positions", &[&header[..], &costs].concat());

    let (profile, mut callgrind) = (Profile::read(&scratch.path("saved.json")).unwrap(), Callgrind::default());
    (callgrind.header, callgrind.compresses_names, callgrind.adds_repetitions) = (vec!["pid: 7".into()], false, true);
    let callgrind = callgrind.render(&profile);
    assert!(callgrind.contains("\npid: 7\npositions: line\n") && callgrind.contains("\nfn=leaf\n"), "{callgrind}");
    let files = [
        ("callgrind_annotate", callgrind, format!("203 {counts} a.c:leaf")),
        ("cg_annotate", Cachegrind::default().render(&profile), "203 7 1 90 30 10 80 20 5 35 8 25 4 a.c:leaf".into()),
    ];
    for (reader, text, row) in files.into_iter().filter(|(reader, ..)| installed(reader)) {
        std::fs::write(scratch.path("out"), text).unwrap();
        let report = scratch.shell(&format!("{reader} --auto=no --show-percs=no out | tr -s ' '"));
        assert!(report.stderr.is_empty() && report.stdout.contains(&row), "{}{}", report.stderr, report.stdout);
    }
}

#[test]
fn a_real_programs_inlined_loop_is_found() {
    let scratch = Scratch::new();
    let source = "volatile int sink;
        __attribute__((noipa)) void leaf(void) { sink++; }
        static inline __attribute__((always_inline)) void work(int turns) {
            while (turns--) leaf();
        }
        int main(void) {
            work(3000);
            work(1000);
        }";
    scratch.compile("gcc -xc -O1 -g", source);
    scratch.stdout_of("$PLAIT profile --only-in main -o saved.json -- ./program");
    let report = |options: &str| scratch.stdout_of(&format!("$PLAIT report saved.json {options}"));
    assert!(report("").contains("work  (at source:7 in main, 1 more)") && report("").contains("source:4  in work"));
    assert!(report("--inline --format folded").contains("main;work;leaf 16000\n"));
    let listing = report("--annotate work");
    assert!(listing.contains("while (turns--) leaf();") && listing.contains("→ 4,000 calls to leaf"), "{listing}");

    report("--inline -o inline.json");
    let expanded = Profile::read(&scratch.path("inline.json")).unwrap();
    let totals: [u64; 3] = [
        expanded.functions.iter().map(|it| it.own.instructions).sum(),
        expanded.lines.iter().map(|it| it.own.instructions).sum(),
        expanded.stacks.iter().map(|it| it.instructions).sum(),
    ];
    assert_eq!(totals, [expanded.instructions; 3]);
}

#[test]
fn inlined_lambdas_stay_apart() {
    let scratch = Scratch::new();
    let source = "volatile int sink;
        int main() {
            auto small = []() __attribute__((always_inline)) { for (int i = 0; i < 100; i++) sink = i; };
            auto large = []() __attribute__((always_inline)) { for (int i = 0; i < 9000; i++) sink = i; };
            small();
            large();
            small();
        }";
    scratch.compile("g++ -xc++ -O1 -g", source);
    scratch.stdout_of("$PLAIT profile --only-in main --inline -o inline.json -- ./program");
    let expanded = Profile::read(&scratch.path("inline.json")).unwrap();
    let lambdas = expanded.functions.iter().filter(|function| function.name.contains("operator()"));
    assert_eq!(lambdas.map(|lambda| lambda.line).collect::<Vec<_>>(), [Some(4), Some(3)]);
}
