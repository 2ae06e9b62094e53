//! One valid block, broken in each way that the verifier knows.

use plait_frontend::ir::{
    Access, Bank, Call, Event, Exit, ExitId, Op, Opcode, Operand, Pending, Reg, Region, SiteId, Size, Target, TraceId,
    X87Op, verify,
};

use crate::{ORIGIN, builder};

/// `add rax, rbx; push qword [rsi]; jmp rdx`
const CODE: &[u8] = &[0x48, 0x01, 0xd8, 0xff, 0x36, 0xff, 0xe2];
const LIFTED: &str = "\
t0: // 0x1000
    add.64 %rax, c0 = %rax, %rbx
    mov.64 r32 = [%rsi]
    mov.64 [%rsp-8] = r32
    lea.64 %rsp = [%rsp-8]
    br %rdx -> indirect
";
const ADD: usize = 0;
const LOAD: usize = 1;
const STORE: usize = 2;
const ADJUST: usize = 3;
const JUMP: usize = 4;

fn valid() -> Region {
    let mut region = Region::default();
    builder().block(&mut (ORIGIN, CODE), ORIGIN, None, &mut region);
    assert_eq!(region.to_string(), LIFTED);
    assert_eq!(verify(&region), []);
    region
}

/// After `change`, some error must name `op` and say `complaint`.
#[track_caller]
fn reports(op: Option<usize>, complaint: &str, change: impl FnOnce(&mut Region)) {
    let mut region = valid();
    change(&mut region);
    let errors = verify(&region);
    assert!(errors.iter().any(|error| error.op == op && error.message.contains(complaint)), "{errors:#?}");
}

fn replace(region: &mut Region, index: usize, op: Op) {
    region.ops[index] = Op { site: region.ops[index].site, ..op };
}

#[test]
fn traces_tile_the_operations() {
    reports(None, "has no trace", |region| region.traces.clear());
    reports(None, "starts at operation 1", |region| region.traces[0].ops.start = 1);
    reports(None, "starts at operation 0, and not at 5", |region| region.traces.push(region.traces[0].clone()));
    reports(None, "from 4 on are in no trace", |region| region.traces[0].ops.end = 4);
    reports(None, "and the region does not", |region| region.traces[0].ops.end = 6);
}

#[test]
fn a_trace_runs_from_a_guest_address_to_its_only_jump() {
    reports(None, "no guest address", |region| region.traces[0].guest = None);
    reports(None, "does not end in a jump", |region| region.ops[JUMP] = region.ops[ADD]);
    reports(Some(ADD), "before the end", |region| region.ops[ADD] = region.ops[JUMP]);
}

#[test]
fn indices_are_in_range() {
    reports(Some(ADD), "site 9", |region| region.ops[ADD].site = SiteId(9));
    reports(Some(JUMP), "exit 9", |region| region.ops[JUMP].exit = Some(ExitId(9)));
    reports(Some(JUMP), "leads to t1", |region| region.exits[0].target = Target::Trace(TraceId(1)));
    let call = Call { return_address: 0, continuation: Some(TraceId(2)) };
    reports(Some(JUMP), "leads to t2", |region| region.exits[0].call = Some(call));
}

#[test]
fn exactly_the_control_operations_have_exits() {
    reports(Some(ADD), "is no control operation", |region| region.ops[ADD].exit = Some(ExitId(0)));
    reports(Some(JUMP), "has no exit", |region| region.ops[JUMP].exit = None);
    reports(Some(JUMP), "indirect", |region| region.ops[JUMP].b = Operand::None);
    reports(Some(JUMP), "indirect", |region| region.exits[0].target = Target::Guest(0));
}

#[test]
fn operands_suit_their_roles() {
    reports(Some(ADD), "such results", |region| region.ops[ADD].dst = Bank::Vector.reg(0).into());
    reports(Some(ADD), "such sources", |region| region.ops[ADD].b = Operand::None);
    reports(Some(ADD), "that size", |region| region.ops[ADD].size = Size::V128);
    reports(Some(LOAD), "old value", |region| region.ops[LOAD].size = Size::B8);
    reports(Some(LOAD), "vector as its base", |region| region.ops[LOAD].address.base = Some(Bank::Vector.reg(0)));
    reports(Some(LOAD), "can be locked only", |region| region.ops[LOAD].access = Access::Locked);
    reports(Some(ADD), "p0 where an integer", |region| region.ops[ADD].b = Bank::Predicate.reg(0).into());
    reports(Some(ADD), "%rcx where flags", |region| region.ops[ADD].flags_out = Some(Reg::RCX));
    reports(Some(ADD), "reads flags", |region| region.ops[ADD].flags_in = Some(Reg::FLAGS));
    reports(Some(ADJUST), "writes flags", |region| region.ops[ADJUST].flags_out = Some(Reg::FLAGS));
}

#[test]
fn memory_operands_have_their_width() {
    reports(Some(LOAD), "no width", |region| region.ops[LOAD].address.bytes = 0);
    reports(Some(STORE), "accesses 8 bytes", |region| region.ops[STORE].address.bytes = 4);
}

#[test]
fn nothing_is_the_translators() {
    reports(Some(ADD), "has a guard", |region| region.ops[ADD].guard = Some(Bank::Predicate.reg(0)));
    reports(Some(LOAD), "is speculative", |region| region.ops[LOAD].access = Access::Speculative);
    reports(Some(ADD), "no guest instruction", |region| replace(region, ADD, Op::new(Opcode::SafePoint, Size::B64)));
    reports(None, "pending", |region| region.pending.push(Pending { guest: Reg::RAX, source: Reg::RBX, addend: 0 }));
    reports(None, "pending", |region| region.sites[0].pending = 0..1);
}

#[test]
fn a_temporary_lives_within_one_instruction() {
    reports(Some(LOAD), "reads r32", |region| region.ops.swap(LOAD, STORE));
    reports(Some(JUMP), "reads r32", |region| region.ops[JUMP].b = region.ops[LOAD].dst);
}

#[test]
fn faults_come_before_changes() {
    const COMPLAINT: &str = "has changed guest state";
    reports(Some(ADJUST), COMPLAINT, |region| region.ops.swap(STORE, ADJUST));
    for opcode in [Opcode::ReadClock, Opcode::X87(X87Op::Fld1), Opcode::SetCarry] {
        reports(Some(STORE), COMPLAINT, |region| replace(region, LOAD, Op::new(opcode, Size::B64)));
    }

    let record = Op::new(Opcode::Note, Size::B64).a(Reg::RCX).b(0);
    let clock = Op::new(Opcode::Tally, Size::B64).b(1);
    for op in [record, clock] {
        reports(Some(ADD + 1), COMPLAINT, |region| region.ops[ADD + 1] = Op { site: region.ops[ADD].site, ..op });
    }
    reports(Some(JUMP), COMPLAINT, |region| {
        region.ops[JUMP] = Op { site: region.ops[ADJUST].site, b: Operand::None, ..region.ops[JUMP] };
        region.exits[0] = Exit::to(Target::Event(Event::GeneralProtection));
    });
}

#[test]
fn errors_accumulate_and_say_where_they_are() {
    let mut region = valid();
    region.traces[0].guest = None;
    region.ops[LOAD].address.bytes = 0;
    let errors: Vec<String> = verify(&region).iter().map(ToString::to_string).collect();
    let expected = [
        "t0: the trace has no guest address",
        "t0: operation 1: `mov.64 r32 = [%rsi]` has a memory operand with no width",
    ];
    assert_eq!(errors, expected);
}
