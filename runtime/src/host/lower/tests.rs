//! What lowered code costs. That it means the same is for the tests that compare the engines.

use plait_frontend::ir::{Op, Opcode, Region, Target, TraceId};
use plait_translator::machine::Machine;
use plait_translator::text::assemble;

use super::{Lowered, lower};
use crate::host::liveness::{Liveness, Subject};

fn lowered(text: &str) -> Lowered {
    let machine = Machine::named("itanium2").unwrap();
    let assembly = assemble(&format!(".auto\n{text}"), &machine).unwrap_or_else(|errors| panic!("{}", errors[0]));
    lower(&assembly.translation.code, false, machine.alat_entries).unwrap()
}

fn opcodes(region: &Region) -> Vec<Opcode> {
    region.ops.iter().map(|op| op.opcode).filter(|&opcode| opcode != Opcode::Jump).collect()
}

fn count(region: &Region, is_counted: impl Fn(&Op) -> bool) -> usize {
    region.ops.iter().filter(|op| is_counted(op)).count()
}

#[test]
fn checks_and_recovery_have_no_code() {
    let text = "mov.64.sa r33 = [%rdi]; chk.s r33, redo; chk.a r33, redo; mov.64 %rax = r33; br -> 0x10
        redo: not.64 %rbx = %rbx; br -> 0x20";
    let Lowered { region, deoptimisations } = lowered(text);
    assert_eq!((opcodes(&region), deoptimisations.len()), (vec![Opcode::Move; 2], 1), "{region}");
}

#[test]
fn a_store_checks_only_the_loads_that_it_may_hit() {
    let comparisons = |store: &str| {
        let loads = "mov.64.a %rax = [%rdi]; mov.64.a %rbx = [%rdi+8]; mov.64.a %rcx = [%rsi]";
        let checks = "mov.64.c %rax = [%rdi]; mov.64.c %rbx = [%rdi+8]; mov.64.c %rcx = [%rsi]";
        let region = lowered(&format!("{loads}; {store}; {checks}; mov.64 [%rbp] = 0; br -> 0x10")).region;
        count(&region, |op| op.opcode == Opcode::Compare)
    };
    let stores = ["nop.m", "mov.64 [%rdi+16] = 0", "mov.64 [%rsi-8] = 0", "mov.64 [%rdx] = 0"];
    assert_eq!(stores.map(comparisons), [0, 1, 1, 2]);
}

#[test]
fn renamed_flags_are_never_saved() {
    let text = "cmp.32 c1 = %rax, %rbx; add.64 %rax, c2 = %rax, 8; xor.64 %rcx, c3 = %rcx, %rdx
        mov.64 %rsi = [%rdi] <c0=c2>; mov.64 c0 = c1; br.e c1 -> 0x10; mov.64 c0 = c3; br -> 0x20";
    let region = lowered(text).region;
    let liveness = Liveness::of(&region, Subject::Value);
    for (op, live) in region.ops.iter().zip(&liveness.after).filter(|(op, _)| op.flags_out.is_some()) {
        let others = live.iter().filter(|&reg| reg.bank() == op.flags_out.unwrap().bank() && Some(reg) != op.flags_out);
        assert_eq!(others.count(), 0, "{op}, in\n{region}");
    }
    assert_eq!(count(&region, |op| op.opcode == Opcode::Compare), 1, "{region}");
}

#[test]
fn a_kernel_is_peeled_until_it_has_no_guards() {
    let text = "mov.64 p1 = 0; mov.64 p2 = 0
        kernel: mov.64 r33 = [%rdi]; (p1) not.64 r35 = r34; (p2) br.same.64 r36, 0 -> 0x10
        br.ctop.64 1, 0, rotate(r33-r36 p1-p2) -> kernel";
    let region = lowered(text).region;
    let last = TraceId(region.traces.len() as u32 - 1);
    let steady = region.ops_of(&region[last]);
    assert_eq!(region[steady.last().unwrap().exit.unwrap()].target, Target::Trace(last), "{region}");
    assert_eq!((count(&region, |op| op.guard.is_some()), count(&region, Op::loads)), (0, 3), "{region}");
}

/// The back end stops after such an operation has run, and the EPIC core then needs all that was live before it.
#[test]
fn speculative_arithmetic_keeps_what_its_snapshot_needs() {
    let text = "not.64 r33 = %rax; vadd.f64.128.s v33 = v0, v1; chk.s v33, redo; vmov.256 v2 = v33; br -> 0x10
        redo: mov.64 %rax = r33; br -> 0x20";
    let region = lowered(text).region;
    assert_eq!(count(&region, |op| op.opcode == Opcode::Not), 1, "{region}");
}
