//! Breaks the translator on purpose, and sees each fault found and traced to its instruction.

use std::path::Path;
use std::process::Command;

use plait_frontend::ir::{Access, Op, Opcode, Operand, Reg, Size};
use plait_guest_tests::{Guest, native_path};
use plait_lockstep::{Lockstep, Rewrite, Verdict};
use plait_runtime::assists::{Level, Model};
use plait_runtime::dispatcher::{EngineKind, Options, Tier};
use plait_runtime::linux::Launch;
use plait_translator::Translation;
use plait_translator::machine::Machine;

const SETUPS: [(EngineKind, &str); 4] =
    [(EngineKind::Jit, "host"), (EngineKind::Jit, WIDE), (EngineKind::Epic, WIDE), (EngineKind::Strand, WIDE)];
const WIDE: &str = "itanium2";

fn compare(setup: (EngineKind, &str), rewrite: Option<Rewrite>) -> Verdict {
    compare_program(
        &Guest::named("hot_loop_has_landmarks").build(Path::new(env!("CARGO_TARGET_TMPDIR"))),
        setup,
        rewrite,
    )
}

fn compare_program(program: &Path, (engine, machine): (EngineKind, &str), rewrite: Option<Rewrite>) -> Verdict {
    let model = Model::new(Level::default(), Vec::new()).unwrap();
    let engine = Options { hot_threshold: 20, ..Options::new(engine, Machine::load(machine).unwrap(), model) };
    let args = vec![program.into()];
    let launch = Launch { args, resume: None, sysroot: None, engine, deterministic: true, relaunch: Vec::new() };
    Lockstep { launch, thorough: false, rewrite }.run()
}

/// The report must blame the instruction at `label`, mark the row that starts with `difference`, and have every part.
#[track_caller]
fn assert_found(setups: &[(EngineKind, &str)], fault: Rewrite, label: &str, difference: &str) -> Vec<String> {
    let check = |&setup| {
        let verdict = compare(setup, Some(fault));
        let Verdict::Diverged(report) = verdict else { panic!("{setup:?} gave {verdict:?}") };
        let parts =
            [&format!("CPU at {label} in "), &format!("\n* {difference}"), "\n  rsp ", "\nStrands\n", "\nBundles\n"];
        for part in parts {
            assert!(report.contains(part), "{setup:?} gave no {part:?} in\n{report}");
        }
        report
    };
    setups.iter().map(check).collect()
}

fn in_hot_code(translation: &mut Translation, tier: Tier, change: impl Fn(&mut Op)) {
    translation.code.ops.iter_mut().filter(|_| tier == Tier::Hot).for_each(change);
}

fn do_nothing(op: &mut Op) {
    *op = Op { site: op.site, ..Op::new(Opcode::Move, Size::B64).to(Reg::ARGUMENT).b(0) };
}

#[test]
fn an_unbroken_translator_agrees() {
    for setup in SETUPS {
        let verdict = compare(setup, None);
        let Verdict::Finished(summary) = &verdict else { panic!("{setup:?} gave {verdict:?}") };
        assert!(summary.gaps.is_empty() && summary.optimised_runs > 0 && summary.comparisons > 1, "{summary:?}");
    }
}

fn miscompare(op: &mut Op) {
    if op.opcode == Opcode::Compare && op.b == Operand::Constant(200) {
        op.b = Operand::Constant(201);
    }
}

#[test]
fn a_wrong_flag_in_optimised_code() {
    let reports = assert_found(&SETUPS, |code, tier| in_hot_code(code, tier, miscompare), "compares", "rflags");
    assert!(reports.iter().all(|report| report.contains("\nOptimised region at ")));
}

#[test]
fn a_wrong_flag_in_every_tier() {
    let reports = assert_found(&SETUPS, |code, _| code.code.ops.iter_mut().for_each(miscompare), "compares", "rflags");
    assert!(reports.iter().all(|report| report.contains("translated by itself")));
}

#[test]
fn the_report_says_how_far_the_two_sides_agreed() {
    let program = Guest::named("hot_loop_has_landmarks").build(Path::new(env!("CARGO_TARGET_TMPDIR")));
    let path = native_path(&mut Command::new(program));
    let loop_branch = path[path.len() - 4];
    for report in assert_found(&SETUPS, |code, tier| in_hot_code(code, tier, miscompare), "compares", "rflags") {
        let agreed = report.split_once("agreed was after ").and_then(|(_, rest)| rest.split_once(' ')).unwrap().0;
        // The comparison first goes wrong when the count has come down from 400 to 200.
        let before = &path[..agreed.parse().unwrap()];
        let passes = before.iter().filter(|&&address| address == loop_branch).count();
        assert!(passes == 200 && before.last() == Some(&loop_branch), "{report}");
    }
}

#[test]
fn a_lost_store() {
    // Of the two stores, it is the one whose instruction has four bytes.
    fn lose(translation: &mut Translation, tier: Tier) {
        let sites = translation.code.sites.clone();
        in_hot_code(translation, tier, |op| {
            if op.stores() && sites[op.site.0 as usize].length == 4 {
                do_nothing(op);
            }
        });
    }
    assert_found(&SETUPS, lose, "stores", "[0x");
}

#[test]
fn a_wrong_vector() {
    fn subtract_from_itself(op: &mut Op) {
        if matches!(op.opcode, Opcode::Vector(_)) && op.a != Operand::None {
            op.b = op.a;
        }
    }
    assert_found(&SETUPS, |code, tier| in_hot_code(code, tier, subtract_from_itself), "subtracts_vectors", "ymm0");
}

fn drop_check(op: &mut Op) {
    if op.opcode == Opcode::CheckAlat || op.access == Access::Check {
        do_nothing(op);
    }
}

#[test]
fn a_check_dropped_only_from_a_pipeline() {
    fn drop_from_pipeline(translation: &mut Translation, tier: Tier) {
        if translation.counts().pipelined_loops > 0 {
            in_hot_code(translation, tier, drop_check);
        }
    }
    assert_found(&SETUPS[1..], drop_from_pipeline, "reloads", "rax");
}

#[test]
fn a_dropped_check() {
    assert_found(&SETUPS[1..], |code, tier| in_hot_code(code, tier, drop_check), "reloads", "rax");
}

#[test]
fn a_loop_that_never_ends() {
    fn stand_still(op: &mut Op) {
        if op.opcode == Opcode::Decrement {
            op.opcode = Opcode::Increment;
            op.size = Size::B8;
        }
    }
    assert_found(&SETUPS[..1], |code, tier| in_hot_code(code, tier, stand_still), "counts_down", "r12");
}

#[test]
fn a_wrong_shift_in_the_dynamic_linker() {
    fn shift_the_other_way(op: &mut Op) {
        if op.opcode == Opcode::ShiftRight {
            op.opcode = Opcode::ShiftLeft;
        }
    }
    for setup in SETUPS {
        let fault: Rewrite = |code, tier| in_hot_code(code, tier, shift_the_other_way);
        let verdict = compare_program(Path::new("true"), setup, Some(fault));
        let Verdict::Diverged(report) = verdict else { panic!("{setup:?} gave {verdict:?}") };
        assert!(report.lines().nth(2).is_some_and(|blamed| blamed.contains(" shr ")), "{setup:?} gave\n{report}");
    }
}
