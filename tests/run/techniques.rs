//! Each technique fires on compiled C, and is then upset, on every engine. The program must run as it does natively.

use std::fs;

use serde_json::Value;

use crate::{assert_native, guest, shell};

const ENGINES: [&str; 3] = ["--engine=jit", "--engine=epic", "--engine=strand"];

/// The statistics of one case of the guest, under `itanium2` unless `options` name a machine.
fn run(case: &str, options: &[&str]) -> Value {
    let (program, file) = (guest("scheduled_loops_stay_precise"), tempfile::NamedTempFile::new().unwrap());
    let stats = format!("--stats={}", file.path().display());
    let names_machine = options.iter().any(|option| option.starts_with("--machine"));
    let machine = if names_machine { None } else { Some("--machine=itanium2") };
    let options: Vec<&str> = options.iter().copied().chain(machine).chain([&stats, "--hot-threshold=300"]).collect();
    assert_native(&[program.to_str().unwrap(), case], "exit 0", &[&options]);
    serde_json::from_str(&fs::read_to_string(file.path()).unwrap()).unwrap()
}

fn count(stats: &Value, key: &str) -> u64 {
    stats[key].as_u64().unwrap_or_else(|| panic!("{key} is not a count"))
}

/// The `counters` grow when the case runs, and the first stays at 0 without the technique.
#[track_caller]
fn fires(technique: &str, case: &str, counters: &[&str], options: &[&str]) {
    fires_on(&ENGINES, technique, case, counters, options);
}

#[track_caller]
fn fires_on(engines: &[&str], technique: &str, case: &str, counters: &[&str], options: &[&str]) {
    let [enable, disable] = ["enable", "disable"].map(|switch| format!("--{switch}={technique}"));
    let idle = run("nothing", &[options, &[&enable]].concat());
    for &engine in engines {
        let stats = run(case, &[options, &[&enable, engine]].concat());
        for counter in counters {
            assert!(count(&stats, counter) > count(&idle, counter), "{counter} with {engine}: {stats}");
        }
    }
    assert_eq!(count(&run(case, &[options, &[&disable]].concat()), counters[0]), 0);
}

const UNPIPELINED: &str = "--disable=pipelining";

#[test]
fn code_rises_above_branches_and_loops() {
    fires("global", "branches", &["hoisted_over_branches"], &[UNPIPELINED]);
    fires("global", "inner_loop", &["hoisted_over_loops"], &[]);
}

#[test]
fn code_rises_above_joins() {
    fires("p-ready", "join_paths", &["hoisted_over_joins"], &[]);
}

#[test]
fn a_predicated_store_faults_precisely() {
    fires("if-conversion", "conditions", &["converted_branches", "parallel_compares"], &[]);
}

#[test]
fn a_deferred_fault_is_recovered_from() {
    let counters = ["speculative_loads", "nat_recoveries"];
    fires("control-speculation", "slow_test", &counters, &[UNPIPELINED, "--disable=data-speculation"]);
}

#[test]
fn a_buffered_store_faults_when_it_is_confirmed() {
    fires("speculative-stores", "reloads", &["forwarded_loads"], &[]);
}

#[test]
fn an_advanced_load_misses_in_the_alat() {
    fires("data-speculation", "rare_aliases", &["advanced_loads", "alat_misses"], &[]);
    run("rare_aliases", &["--engine=epic", "--seed=5"]);
}

#[test]
fn a_site_that_keeps_failing_is_translated_again() {
    for engine in ENGINES {
        let stats = run("constant_aliases", &[engine]);
        assert_eq!(stats["dispatcher_exits"]["failing_speculation"], 1, "{stats}");
        assert!((256..300).contains(&count(&stats, "alat_misses")), "{stats}");
    }
}

#[test]
fn a_site_that_keeps_deoptimising_for_nothing_is_translated_again() {
    let stats = run("near_aliases", &[UNPIPELINED]);
    assert!(stats["dispatcher_exits"]["failing_speculation"].as_u64() >= Some(1), "{stats}");
    assert_eq!(count(&stats, "alat_misses"), 0);
}

/// Only the interpreters speculate floating-point arithmetic.
#[track_caller]
fn pipelines_floats(case: &str, counters: &[&str]) {
    let [jit, interpreters @ ..] = ENGINES;
    fires_on(&interpreters, "pipelining", case, &[&["pipelined_loops"], counters].concat(), &[]);
    fires_on(&[jit], "pipelining", case, &["pipelined_loops"], &[]);
}

#[test]
fn counted_and_while_loops_fault_in_mid_pipeline() {
    pipelines_floats("dot", &["loops_at_bound", "nat_recoveries"]);
    pipelines_floats("row", &["loops_at_bound"]);
    fires("pipelining", "sentinel", &["pipelined_loops"], &[]);
}

#[test]
fn no_status_flag_leaks_from_a_pipeline() {
    pipelines_floats("float_flags", &["nat_recoveries"]);
}

#[test]
fn a_stream_runs_into_a_fault() {
    fires("array-prefetch", "dot", &["prefetched_streams"], &["--machine=elbrus"]);
}

#[test]
fn the_prefetch_buffer_serves_streams() {
    let program = guest("scheduled_loops_stay_precise");
    let [with, without] = ["enable", "disable"].map(|switch| {
        let options = format!("--machine=elbrus --{switch}=array-prefetch --hot-threshold=300 --format=json");
        let script = format!("$PLAIT sim {options} -o report -- {} row >/dev/null && cat report", program.display());
        count(&serde_json::from_str::<Value>(&shell(&script).stdout).unwrap()["events"], "buffered_loads")
    });
    assert!(with > 1000 && without == 0, "{with} and {without}");
}

#[test]
fn bundling_while_scheduling_saves_cycles() {
    let cycles = |option| count(&run("many_exits", &["--engine=epic", UNPIPELINED, option]), "scheduled_cycles");
    assert!(cycles("--enable=automaton-bundling") + 1000 < cycles("--disable=automaton-bundling"));
}

#[test]
fn a_fault_between_a_shift_and_its_xor_is_precise() {
    fires("shift-xor", "hash", &["fused_operations"], &[]);
    fires("shift-xor", "hash_lanes", &["fused_operations"], &[]);
}

#[test]
fn a_predicted_value_changes() {
    fires("value-prediction", "changing_value", &["predicted_loads", "value_mispredictions"], &[]);
}

#[test]
fn a_packed_pair_overflows() {
    fires("width-packing", "widening_values", &["packed_pairs", "width_replays"], &[]);
}
