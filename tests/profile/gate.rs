//! `plait compare` passes what is no slower, and nothing that only seems so.

use serde_json::{Value, json};

use crate::Scratch;

/// A profile of functions with these names and counts, in which `keys` replace the usual ones.
fn profile(functions: &[(&str, u64)], keys: Value) -> Value {
    let function =
        |&(name, count): &(&str, u64)| json!({"name": name, "object": "/bin/program", "instructions": count});
    let mut profile = json!({
        "version": 1, "command": ["program"], "cpu": "x86-64-v3", "ending": "exit 0", "threads": [], "regions": [],
        "instructions": functions.iter().map(|(_, count)| count).sum::<u64>(), "repetitions": 0,
        "functions": functions.iter().map(function).collect::<Vec<_>>(),
    });
    profile.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    profile
}

fn plain(instructions: u64) -> Value {
    profile(&[("main", instructions)], json!({}))
}

impl Scratch {
    pub fn save(&self, name: &str, profile: &Value) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), profile.to_string()).unwrap();
    }

    fn save_pair(&self, old: &Value, new: &Value) {
        self.save("old", old);
        self.save("new", new);
    }

    /// Compares `old` with `new`, and checks that the exit status agrees with the reasons.
    #[track_caller]
    fn judge(&self, options: &str) -> Value {
        let run = self.shell(&format!("$PLAIT compare old new --format json {options}"));
        let judgement: Value = serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{}", run.stderr));
        let has_failed = judgement["reasons"] != json!([]);
        assert_eq!(run.ending, if has_failed { "exit 1" } else { "exit 0" }, "{judgement:#}");
        assert_eq!((judgement["verdict"] == "failed", &judgement["version"]), (has_failed, &json!(1)));
        judgement
    }

    #[track_caller]
    fn reasons(&self, options: &str) -> Vec<String> {
        serde_json::from_value(self.judge(options)["reasons"].take()).unwrap()
    }
}

#[test]
fn a_larger_copy_is_no_gain() {
    let scratch = Scratch::new();
    let source = r#"char from[9000], to[9000];
        void copy(long length) { char *s = from, *d = to; asm volatile("rep movsb" : "+S"(s), "+D"(d), "+c"(length)); }
        int main(int count, char **arguments) { copy(count > 1 ? 9000 : 100); }"#;
    scratch.compile("gcc -xc", source);
    scratch.stdout_of("$PLAIT profile --only-in copy --format json -o old -- ./program");
    scratch.stdout_of("$PLAIT profile --only-in copy --format json -o new -- ./program more");
    let judgement = scratch.judge("--fail-above 1%");
    assert_eq!(judgement["verdict"], "failed");
    assert_eq!(judgement["comparisons"][0]["totals"]["repetitions"], json!({"old": 100, "new": 9000}));
    assert_eq!(scratch.judge("--fail-above 0% --event instructions")["verdict"], "passed");
}

#[test]
fn a_profile_without_repetitions_is_judged_by_instructions() {
    let scratch = Scratch::new();
    let with_repetitions = |count: Value| profile(&[("main", 100)], json!({"repetitions": count}));
    scratch.save_pair(&with_repetitions(json!(null)), &with_repetitions(json!(50)));
    let judgement = scratch.judge("--fail-above 0%");
    assert_eq!([&judgement["verdict"], &judgement["comparisons"][0]["measure"]], ["passed", "instructions"]);
    assert!(judgement["warnings"][0].as_str().unwrap().contains("the old profile did not count repetitions"));
    scratch.assert_refused("$PLAIT compare old new --event repetitions", "the old profile did not count repetitions");
}

#[test]
fn runs_that_differ_fail_a_gate_and_otherwise_warn() {
    let scratch = Scratch::new();
    let child = |ending| json!({"processes": [{"pid": 2, "command": [], "instructions": 1, "ending": ending}]});
    let matched = |functions: &[&str]| json!({"matches": [{"pattern": "parse*", "functions": functions}]});
    let cases = [
        (json!({}), json!({"ending": "signal 6"}), "ended differently: exit 0, then signal 6"),
        (child("exit 0"), child("signal 11"), "more processes crashed: 0, then 1"),
        (json!({}), json!({"missing_processes": 2}), "not counted: 0, then 2"),
        (json!({"missing_processes": 1}), json!({}), "not counted: 1, then 0"),
        (json!({}), json!({"only_in": "wait"}), "--only-in: none, then wait"),
        (matched(&["parse"]), matched(&[]), "parse* matched in the old profile alone"),
        (json!({}), json!({"with_threads": true}), "different threads"),
        (json!({}), json!({"cpu": "x86-64-v2"}), "--cpu"),
    ];
    for (old, new, reason) in cases {
        scratch.save_pair(&profile(&[("main", 100)], old), &profile(&[("main", 50)], new));
        for limit in ["--fail-above 1%", "--fail-function-above 1%"] {
            assert!(matches!(&scratch.reasons(limit)[..], [only] if only.contains(reason)), "{reason}");
        }
        let run = scratch.shell("$PLAIT compare old new");
        assert!(run.ending == "exit 0" && run.stderr.contains(reason), "{}", run.stderr);
    }
    for harmless in [child("signal 13"), json!({"command": ["other"]}), json!({"geometry": {"l1d": "1"}})] {
        scratch.save_pair(&plain(100), &profile(&[("main", 100)], harmless));
        assert_eq!(scratch.reasons("--fail-above 0%"), [""; 0]);
    }
}

#[test]
fn an_event_is_judged_only_if_both_simulated_it_alike() {
    let scratch = Scratch::new();
    let missing =
        |count, size| profile(&[("main", 9)], json!({"events": {"l1d_misses": count}, "geometry": {"l1d": size}}));
    let gate = "--event l1d_misses --fail-above 50%";
    scratch.save_pair(&missing(100, "32K"), &missing(151, "32K"));
    assert_eq!(scratch.reasons(gate), ["the total grew by more than 50%: from 100 to 151 (+51.00%)"]);
    scratch.assert_refused("$PLAIT compare old new --event mispredictions", "--branch-sim");
    scratch.save("new", &missing(10, "64K"));
    assert_eq!(scratch.reasons(gate), ["the profiles simulate different hardware: l1d=32K, then l1d=64K"]);
    scratch.save("new", &plain(9));
    scratch.assert_refused(&format!("$PLAIT compare old new {gate}"), "the new profile did not count l1d_misses");
}

#[test]
fn functions_have_limits_of_their_own() {
    let scratch = Scratch::new();
    let old = profile(&[("main", 100_000), ("config::parse(char const*)", 1000), ("tiny", 10)], json!({}));
    scratch
        .save_pair(&old, &profile(&[("main", 90_000), ("config::parse(char const*)", 1200), ("tiny", 99)], json!({})));
    assert_eq!(scratch.reasons("--fail-above 0% --fail-function-above parse=20%"), [""; 0]);
    assert!(matches!(&scratch.reasons("--fail-function-above 19%")[..], [only] if only.starts_with("config::parse")));
    assert_eq!(scratch.reasons("--fail-function-above parse=19% --fail-function-above 'tin*=1%'").len(), 2);
    scratch.assert_refused("$PLAIT compare old new --fail-function-above prase=1%", "config::parse");

    // Now it is inlined, and has itself inlined into it.
    let inlined = json!([
        {"name": "parse", "function": 0, "instructions": 700, "with_inlined": 1100},
        {"name": "parse", "function": 0, "parent": 0, "instructions": 400, "with_inlined": 400},
    ]);
    scratch.save("new", &profile(&[("main", 101_100)], json!({"inlined": inlined})));
    assert_eq!(
        scratch.reasons("--fail-function-above parse=5%"),
        ["parse grew by more than 5%: from 1,000 to 1,100 (+10.00%)"]
    );
}

#[test]
fn namesakes_are_compared_apart() {
    let scratch = Scratch::new();
    let build = |object: &str, one: u64, two: u64| {
        let step = |file, count| json!({"name": "step", "object": object, "file": file, "instructions": count});
        profile(&[("step", one + two)], json!({"functions": [step("a/one.c", one), step("a/two.c", two)]}))
    };
    scratch.save_pair(&build("/before", 100, 900), &build("/after", 200, 800));
    let reason = "step  (after, one.c) grew by more than 1%: from 100 to 200 (+100.00%)";
    assert_eq!(scratch.reasons("--fail-function-above 1%"), [reason]);
}

#[test]
fn directories_are_paired_by_what_lasts() {
    let scratch = Scratch::new();
    let files = [
        ("old/size.1.json", "a", 10),
        ("new/size.1.json", "b", 11),
        ("old/run.unit-0123456789abcdef.71.json", "", 20),
        ("new/run.unit-fedcba9876543210.95.json", "", 21),
        ("old/run.suite.72.json", "first", 30),
        ("old/run.suite.73.json", "second", 40),
        ("old/run.suite.74.json", "second", 50),
        ("new/run.suite.96.json", "second", 41),
        ("new/run.suite.97.json", "second", 51),
        ("new/run.suite.98.json", "first", 31),
        ("new/added.json", "", 1),
    ];
    for (file, argument, count) in files {
        scratch.save(file, &profile(&[("main", count)], json!({"command": ["program", argument]})));
    }
    let judgement = scratch.judge("--fail-above 10%");
    let totals =
        judgement["comparisons"].as_array().unwrap().iter().map(|it| [&it["total"]["old"], &it["total"]["new"]]);
    assert_eq!(json!(totals.collect::<Vec<_>>()), json!([[30, 31], [90, 92], [20, 21], [10, 11]]));
    assert_eq!([&judgement["verdict"], &judgement["only_new"][0]], ["passed", "added.json"]);
    assert_eq!(
        scratch.reasons("--fail-above 9%"),
        ["size.1.json: the total grew by more than 9%: from 10 to 11 (+10.00%)"]
    );

    scratch.stdout_of("rm new/run.unit* new/run.suite.97.json");
    let reasons = [
        "run.suite.json (program second): different numbers of runs were summed: 2, then 1",
        "run.unit.json: there is no new profile",
    ];
    assert_eq!(scratch.reasons("--fail-above 10%"), reasons);
    scratch.assert_refused("$PLAIT compare old new -o new/added.json", "the same file");
    scratch.assert_refused("$PLAIT compare old new/added.json", "is a directory");
    scratch.assert_refused("mkdir empty; $PLAIT compare old empty", "has no profiles");
    scratch.assert_refused("mkfifo new/pipe.json; $PLAIT compare old new", "not a regular file");
}

#[test]
fn every_format_has_the_reasons_and_keeps_names_as_text() {
    let scratch = Scratch::new();
    scratch.save_pair(&plain(100), &profile(&[("main", 100), ("a|b <img> [c](http://d) *e*\n# f\x1b", 50)], json!({})));
    for file in ["out.txt", "out.json", "out.md"] {
        assert_eq!(scratch.shell(&format!("$PLAIT compare old new --fail-above 1% -o {file}")).ending, "exit 1");
        let text = scratch.stdout_of(&format!("cat {file}"));
        assert!(text.to_lowercase().contains("failed") && text.contains("grew by more than 1%"), "{text}");
        assert!(!text.contains('\x1b') && !text.contains("\n# f"), "{text}");
    }
    let row = r"| a\|b \<img\> \[c\](http\://d) \*e\*\\n\# f\\u{1b}  (program) | 0 | 50 | +50 | new |";
    assert!(scratch.stdout_of("cat out.md").lines().any(|line| line == row));
    assert!(scratch.stdout_of("$PLAIT compare old new --top 0 --format markdown").contains("1 more changed"));
}
