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

/// The report of `plait sim` on one case of a guest, which must run as it does natively.
fn simulate(name: &str, case: &str, options: &str) -> Value {
    let command = format!("{} {case}", guest(name).display());
    let sim = format!("$PLAIT sim {options} --hot-threshold=300 --format=json -o report");
    let script = format!("{command} >native; {sim} -- {command} | cmp - native && cat report");
    serde_json::from_str(&shell(&script).stdout).unwrap()
}

/// One event's count, and the cycles, with the technique and without.
fn with_and_without(technique: &str, case: &str, options: &str, event: &str) -> [(u64, u64); 2] {
    ["enable", "disable"].map(|switch| {
        let report = simulate("scheduled_loops_stay_precise", case, &format!("{options} --{switch}={technique}"));
        (count(&report["events"], event), count(&report, "cycles"))
    })
}

#[test]
fn the_prefetch_buffer_serves_streams() {
    let [(with, _), (without, _)] = with_and_without("array-prefetch", "row", "--machine=elbrus", "buffered_loads");
    assert!(with > 1000 && without == 0, "{with} and {without}");
}

#[test]
fn a_store_rises_into_the_buffer_and_serves_a_load() {
    let options = ["--machine=c62x", UNPIPELINED];
    let found = with_and_without("speculative-stores", "buffered_stores", &options.join(" "), "speculative_stores");
    let [(with, fewer_cycles), (without, cycles)] = found;
    assert!(with > 1000 && without == 0 && fewer_cycles < cycles, "{found:?}");
    let stats = run("buffered_stores", &[options[0], options[1], "--engine=strand"]);
    assert!(count(&stats, "nat_recoveries") < 10, "{stats}");
}

#[test]
fn the_recovery_engine_repeats_what_hung_on_a_wrong_stride() {
    let options = format!("--machine=elbrus {UNPIPELINED} --enable=value-prediction");
    let report = simulate("scheduled_loops_stay_precise", "changing_stride", &options);
    let [checks, misses, repeated] =
        ["value_checks", "value_mispredictions", "recovered_operations"].map(|event| count(&report["events"], event));
    assert!(checks > 1500 && (15..checks / 10).contains(&misses) && repeated >= misses, "{checks} {misses} {repeated}");
    let options = ["--machine=elbrus", UNPIPELINED];
    fires_on(
        &ENGINES[1..],
        "value-prediction",
        "changing_stride",
        &["predicted_loads", "value_mispredictions"],
        &options,
    );
}

#[test]
fn loops_pipeline_with_predicates_and_without_rotation() {
    for (case, machine) in [("conditions", "--machine=elbrus"), ("hash", "--machine=c62x")] {
        let [(with, fewer_cycles), (without, cycles)] =
            with_and_without("pipelining", case, machine, "pipelined_operations");
        assert!(with > 5000 && without == 0 && fewer_cycles < cycles, "{case}: {with} in {fewer_cycles}, and {cycles}");
        for engine in ENGINES {
            run(case, &[machine, engine]);
        }
    }
}

#[test]
fn an_x87_loop_is_renamed_and_pipelined_and_its_stack_stays_exact() {
    let program = guest("x87_loops_keep_their_stack");
    for engine in &ENGINES[1..] {
        let [itanium2, c62x] =
            ["--machine=itanium2", "--machine=c62x"].map(|machine| [engine, machine, "--hot-threshold=300"]);
        assert_native(&[program.to_str().unwrap()], "exit 0", &[&itanium2, &c62x]);
    }
    for case in ["dot", "horner", "exchanges", "conversions", "comparisons", "flags"] {
        let events = &simulate("x87_loops_keep_their_stack", case, "")["events"];
        assert!(count(events, "renamed_x87_operations") > 2000, "{case}: {events}");
    }
    let cycles = |options| count(&simulate("x87_loops_keep_their_stack", "dot", options), "cycles");
    assert!(cycles("") + 10_000 < cycles(UNPIPELINED));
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
    fires("value-prediction", "changing_value", &["predicted_loads", "value_mispredictions"], &[UNPIPELINED]);
}

#[test]
fn a_packed_pair_overflows() {
    fires("width-packing", "widening_values", &["packed_pairs", "width_replays"], &[]);
}
