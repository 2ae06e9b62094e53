//! `plait isa`: the mix of instructions, and the check against a CPU.

use std::process::Command;

use plait_guest_tests::native_path;
use serde_json::{Value, json};

use crate::{EVERY_ENGINE, guest, shell};

/// The report, and how plait ended.
pub fn report(options: &str, command: &str) -> (Value, String) {
    let run =
        shell(&format!("$PLAIT isa {options} -o isa.json -- {command} >&2; status=$?; cat isa.json; exit $status"));
    (serde_json::from_str(&run.stdout).unwrap_or_else(|_| panic!("{run:?}")), run.ending)
}

fn meeting(way: &str) -> String {
    format!("{} {way}", guest("newer_instructions_are_met").display())
}

fn sum(counts: &Value) -> u64 {
    counts.as_object().unwrap().values().map(|count| count.as_u64().unwrap_or_else(|| sum(count))).sum()
}

#[test]
fn the_mix_adds_up_to_what_the_real_cpu_steps_through() {
    let program = guest("loop_has_a_known_length");
    let steps = native_path(&mut Command::new(&program)).len() as u64;
    let (report, _) = report("", program.to_str().unwrap());
    assert_eq!([sum(&report["extensions"]), sum(&report["mnemonics"])], [steps; 2]);
    assert_eq!(
        [&report["version"], &report["instructions"], &report["level"]],
        [&json!(1), &json!(steps), &json!("x86-64")]
    );
}

#[test]
fn a_place_beyond_the_cpu_is_counted_in_every_thread_and_child() {
    for engine in EVERY_ENGINE {
        let (report, ending) = report(&format!("--cpu x86-64 {}", engine.join(" ")), &meeting("everywhere"));
        let [place] = &report["beyond"].as_array().unwrap()[..] else { panic!("{report:#}") };
        assert_eq!((&*ending, &report["level"]), ("exit 1", &json!("x86-64-v2")));
        assert_eq!([&place["count"], &report["mnemonics"]["POPCNT"]["popcnt"]], [6 * 5000; 2]);
        assert_eq!([&place["function"], &place["extension"]], ["count_bits", "POPCNT"]);
        assert_eq!(place["line"], 11);
    }
}

#[test]
fn generated_code_is_listed_too() {
    assert_eq!(report("--cpu x86-64", &meeting("generated")).0["beyond"][0]["function"], "[generated code]");
}

#[test]
fn what_older_processors_accept_is_not_beyond_them_unless_it_means_something_else() {
    let (hints, ending) = report("--cpu x86-64", &meeting("hints"));
    assert_eq!((&*ending, &hints["level"]), ("exit 0", &json!("x86-64")));
    assert_eq!(hints["mnemonics"]["General"]["prefetchw"], 1);
    let (lzcnt, ending) = report("--cpu x86-64", &meeting("lzcnt"));
    assert_eq!((&*ending, &lzcnt["level"]), ("exit 1", &json!("x86-64-v3")));
}

#[test]
fn an_extension_of_no_level_is_named_beside_the_level() {
    let run = shell(&format!("$PLAIT isa --cpu x86-64 -- {}", meeting("aes")));
    assert!(
        run.stderr.contains("Beyond x86-64:\n\n  main in ") && run.stderr.contains("aesenc xmm0,xmm0  ("),
        "{run:?}"
    );
    assert!(run.stderr.ends_with("Needs x86-64,+aes\n") && run.ending == "exit 1", "{run:?}");
}

#[test]
fn the_guest_sees_the_cpu_and_keeps_its_status() {
    let script = "/lib64/ld-linux-x86-64.so.2 --help | grep -c supported; grep -c sse4 /proc/cpuinfo; date >&2; exit 7";
    let [plain, counted] =
        ["run", "isa"].map(|command| shell(&format!("$PLAIT {command} --cpu core2 -- sh -c '{script}'")));
    assert_eq!((counted.stdout, &*counted.ending), (plain.stdout, "exit 7"));
}
