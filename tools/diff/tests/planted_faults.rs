//! Breaks the translator on purpose, and sees each fault found and traced to its instruction.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use iced_x86::{Decoder, DecoderOptions, Encoder, Instruction, Mnemonic, OpKind, Register};
use plait_frontend::ir::{Access, Op, Opcode, Operand, Reg, Size};
use plait_guest_tests::{Guest, native_path};
use plait_lockstep::{Divergence, Lockstep, Rewrite, Settings, Verdict};
use plait_runtime::assists::{Level, Model};
use plait_runtime::dispatcher::{EngineKind, Options, Tier};
use plait_runtime::linux::Launch;
use plait_translator::Translation;
use plait_translator::machine::Machine;

const SETUPS: [(EngineKind, &str); 4] =
    [(EngineKind::Jit, "host"), (EngineKind::Jit, WIDE), (EngineKind::Epic, WIDE), (EngineKind::Strand, WIDE)];
const WIDE: &str = "itanium2";

const LANDMARKS: &str = "hot_loop_has_landmarks";

fn guest(name: &str) -> PathBuf {
    Guest::named(name).build(Path::new(env!("CARGO_TARGET_TMPDIR")))
}

fn lockstep(program: &Path, (engine, machine): (EngineKind, &str), rewrite: Option<Rewrite>) -> Lockstep {
    let model = Model::new(Level::default(), Vec::new()).unwrap();
    let engine = Options { hot_threshold: 20, ..Options::new(engine, Machine::load(machine).unwrap(), model) };
    let args = vec![program.into()];
    let launch = Launch { args, resume: None, sysroot: None, engine, deterministic: true, relaunch: Vec::new() };
    Lockstep { launch, thorough: false, rewrite }
}

#[track_caller]
fn divergence(lockstep: Lockstep, settings: Settings) -> Divergence {
    let outcome = lockstep.compare(settings).unwrap();
    outcome.divergence.clone().unwrap_or_else(|| panic!("{outcome}"))
}

#[track_caller]
fn assert_blames(Divergence { report, is_located, .. }: &Divergence, label: &str, difference: &str) {
    let has_parts = report.contains(&format!("CPU at {label} in ")) && report.contains(&format!("\n* {difference}"));
    assert!(*is_located && has_parts, "no {label} and {difference} in\n{report}");
}

/// The report must blame the instruction at `label`, mark the row that starts with `difference`, and have every part.
#[track_caller]
fn assert_found(setups: &[(EngineKind, &str)], fault: Rewrite, label: &str, difference: &str) -> Vec<String> {
    let check = |&setup| {
        let found = divergence(lockstep(&guest(LANDMARKS), setup, Some(fault)), Settings::default());
        assert_blames(&found, label, difference);
        let report = found.report;
        for part in ["\n  rsp ", "\nStrands\n", "\nBundles\n"] {
            assert!(report.contains(part), "{setup:?} gave no {part:?} in\n{report}");
        }
        report
    };
    setups.iter().map(check).collect()
}

fn in_hot_code(translation: &mut Translation, tier: Tier, change: impl FnMut(&mut Op)) {
    translation.code.ops.iter_mut().filter(|_| tier == Tier::Hot).for_each(change);
}

fn do_nothing(op: &mut Op) {
    *op = Op { site: op.site, ..Op::new(Opcode::Move, Size::B64).to(Reg::ARGUMENT).b(0) };
}

#[test]
fn an_unbroken_translator_agrees() {
    for setup in SETUPS {
        let verdict = lockstep(&guest(LANDMARKS), setup, None).run();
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
    let path = native_path(&mut Command::new(guest(LANDMARKS)));
    let loop_branch = path[path.len() - 4];
    for setup in SETUPS {
        let verdict = lockstep(&guest(LANDMARKS), setup, Some(|code, tier| in_hot_code(code, tier, miscompare))).run();
        let Verdict::Diverged(report) = verdict else { panic!("{setup:?} gave {verdict:?}") };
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
        let report = divergence(lockstep(Path::new("true"), setup, Some(fault)), Settings::default()).report;
        assert!(report.lines().nth(2).is_some_and(|blamed| blamed.contains(" shr ")), "{setup:?} gave\n{report}");
    }
}

#[test]
fn a_loop_that_changes_nothing() {
    fn stand_still(op: &mut Op) {
        if op.opcode == Opcode::Sub {
            op.b = Operand::Constant(0);
        }
    }
    let fault: Rewrite = |code, tier| in_hot_code(code, tier, stand_still);
    let found = divergence(lockstep(&guest("loop_only_counts"), SETUPS[0], Some(fault)), Settings::default());
    assert_blames(&found, "counts_down", "r12");
}

fn long_loop(rewrite: Option<Rewrite>) -> Lockstep {
    let mut lockstep = lockstep(&guest("long_loop_has_landmarks"), SETUPS[0], rewrite);
    lockstep.launch.args.push("long".into());
    lockstep
}

#[test]
fn a_long_loop_agrees() {
    let outcome = long_loop(None).compare(Settings::default()).unwrap();
    assert!(outcome.agrees() && outcome.coverage.share() == 1.0, "{outcome}");
}

/// Only the turn with this count goes wrong.
fn strike_once(translation: &mut Translation, tier: Tier) {
    in_hot_code(translation, tier, |op| {
        if op.opcode == Opcode::Compare && op.b == Operand::Constant(0x12_3456) {
            op.b = Operand::Constant(0x12_3457);
        }
    });
}

#[test]
fn a_fault_that_strikes_once_after_a_billion_instructions() {
    let found = divergence(long_loop(Some(strike_once)), Settings::default());
    assert_blames(&found, "compares", "rflags");

    let verdict = long_loop(Some(strike_once)).run();
    let Verdict::Diverged(report) = verdict else { panic!("{verdict:?}") };
    let agreed = report.split_once("agreed was after ").and_then(|(_, rest)| rest.split_once(' ')).unwrap().0;
    assert!(agreed.parse::<u64>().unwrap() > 1_000_000_000 && report.contains("CPU at compares in "), "{report}");
}

#[test]
fn a_fault_between_logged_system_calls() {
    let found =
        divergence(lockstep(&guest("calls_among_open_pages"), SETUPS[0], Some(strike_once)), Settings::default());
    assert_blames(&found, "compares", "rflags");
}

#[test]
fn a_wrong_flag_that_is_only_copied() {
    let found = divergence(lockstep(&guest("flags_are_copied"), SETUPS[0], Some(strike_once)), Settings::default());
    assert_blames(&found, "compares", "rflags");
}

#[test]
fn a_load_forwarded_past_a_store_that_hits_it() {
    // The optimiser may take the value from the store just before only if the two are known to be at one address.
    fn forward(translation: &mut Translation, tier: Tier) {
        let mut stored = Operand::None;
        in_hot_code(translation, tier, |op| match op.opcode {
            Opcode::Move if op.stores() && op.size == Size::B64 => stored = op.b,
            Opcode::Move if op.b == Operand::Memory => op.b = stored,
            _ => {}
        });
    }
    assert_found(&SETUPS[..1], forward, "reloads", "rax");
}

/// Changes the first host instruction of the region for which `change` says that it has.
fn patch(code: Range<u64>, change: impl Fn(&mut Instruction) -> bool) {
    let memory = std::fs::File::options().read(true).write(true).open("/proc/self/mem").unwrap();
    let mut bytes = vec![0; (code.end - code.start) as usize];
    memory.read_exact_at(&mut bytes, code.start).unwrap();
    for mut instruction in Decoder::with_ip(64, &bytes, code.start, DecoderOptions::NONE) {
        if change(&mut instruction) {
            let mut encoder = Encoder::new(64);
            assert_eq!(encoder.encode(&instruction, instruction.ip()).unwrap(), instruction.len());
            return memory.write_all_at(&encoder.take_buffer(), instruction.ip()).unwrap();
        }
    }
}

fn patching(patch_host_code: fn(Range<u64>)) -> Divergence {
    let mut settings = Settings::default();
    settings.patch_host_code = Some(patch_host_code);
    divergence(long_loop(None), settings)
}

fn is_on_registers(instruction: &Instruction, mnemonic: Mnemonic) -> bool {
    instruction.mnemonic() == mnemonic && instruction.op_kinds().take(2).all(|kind| kind == OpKind::Register)
}

#[test]
fn a_value_looked_for_in_the_wrong_host_register() {
    fn read_another(instruction: &mut Instruction) -> bool {
        let is_wanted = is_on_registers(instruction, Mnemonic::Xor);
        instruction.set_op1_register(instruction.op0_register());
        is_wanted
    }
    let found = patching(|code| patch(code, read_another));
    assert_blames(&found, "mixes", "rbx");
    assert!(found.report.contains("The host code that ran"), "{}", found.report);
}

#[test]
fn a_host_register_given_to_two_values() {
    // The product lands on a value that is live, and that no instruction of the loop writes.
    fn overwrite(instruction: &mut Instruction) -> bool {
        let is_wanted = instruction.mnemonic() == Mnemonic::Imul;
        instruction.set_op0_register(Register::RBP);
        is_wanted
    }
    assert_blames(&patching(|code| patch(code, overwrite)), "multiplies", "rbp");
}

#[test]
fn a_host_branch_that_goes_the_wrong_way() {
    fn invert(instruction: &mut Instruction) -> bool {
        let is_wanted = instruction.is_jcc_short_or_near();
        instruction.negate_condition_code();
        is_wanted
    }
    assert_blames(&patching(|code| patch(code, invert)), "branches", "");
}
