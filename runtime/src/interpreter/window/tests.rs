//! Small traces under many interleavings: they overlap, and only order tags, sync bits, tokens and replay keep them right.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;

use plait_frontend::ir::{
    Access, Address, Bank, Condition, Exit, Op, Opcode, Operand, Reg, Site, Size, Target, Trace, TraceId, VectorOp,
};
use plait_translator::machine::Machine;
use plait_translator::strand::{self, StrandOp, TraceStrands};
use plait_translator::{Hints, Techniques, Translation, Translator};

use crate::cpu::{Cpu, InterpreterState, WindowCounts};
use crate::interpreter::{InterpretedRegion, Interpreter, InterpreterCache};
use crate::tier::Chaining;

const START: u64 = 0x1000;
const END: u64 = 0x2000;
const SEEDS: u64 = 200;

fn machine() -> Machine {
    Machine::named("strands").unwrap()
}

fn load(dst: Reg, base: Reg) -> Op {
    Op::new(Opcode::Move, Size::B64).to(dst).b(Operand::Memory).at(Address::new(base, 0, 8))
}

fn store(base: Reg, value: impl Into<Operand>) -> Op {
    Op::new(Opcode::Move, Size::B64).to(Operand::Memory).b(value).at(Address::new(base, 0, 8))
}

fn copy(dst: Reg, source: impl Into<Operand>) -> Op {
    Op::new(Opcode::Move, Size::B64).to(dst).b(source)
}

/// One trace at `address`. A branch in `body` goes to `taken`, and otherwise it ends at [`END`].
fn trace(address: u64, body: &[Op], taken: Target) -> Translation {
    let mut translation = Translation::default();
    let code = &mut translation.code;
    code.add_site(Site::new(address, 1));
    let [taken, end] = [taken, Target::Guest(END)].map(|target| Some(code.add_exit(Exit::to(target))));
    let with_exit = |op: &Op| Op { exit: taken.filter(|_| op.opcode.inverted().is_some()), ..*op };
    code.ops.extend(body.iter().map(with_exit).chain([Op { exit: end, ..Op::new(Opcode::Jump, Size::B64) }]));
    code.add_trace(Trace { ops: 0..code.ops.len() as u32, guest: Some(address), is_entry: true, weight: 1 });
    translation
}

fn translated(mut translation: Translation) -> Translation {
    Translator::new(machine(), Techniques::NONE).optimise(&mut translation, &Hints::default());
    translation
}

fn straight(body: &[Op]) -> Translation {
    translated(trace(START, body, Target::Guest(END)))
}

fn region(translation: &Translation) -> InterpretedRegion {
    InterpretedRegion::new(translation, Interpreter::Strand, &machine())
}

/// Runs under every seed, with RSI and RDI pointing at a word that holds 1. Gives each RAX and word that came of it, and
/// the counts of all the runs.
fn outcomes(region: &InterpretedRegion) -> (BTreeSet<[u64; 2]>, WindowCounts) {
    let mut cpu = Cpu::new();
    let mut outcomes = BTreeSet::new();
    for seed in 0..SEEDS {
        let mut memory = [1u64, 0];
        cpu.regs = Default::default();
        cpu.regs[Reg::RSI] = memory.as_mut_ptr() as u64;
        cpu.regs[Reg::RDI] = cpu.regs[Reg::RSI];
        cpu.regs.vectors[0] = [0xff; 32];
        cpu.interpreter = InterpreterState { window: cpu.interpreter.window, ..InterpreterState::seeded(seed) };
        region.run_with_sink(TraceId(0), &mut cpu, &AtomicBool::new(false), &mut ()).unwrap();
        outcomes.insert([cpu.regs[Reg::RAX], memory[0]]);
    }
    (outcomes, cpu.interpreter.window)
}

#[test]
fn a_load_that_passes_a_store_to_its_bytes_is_replayed() {
    // The second value is the one that is there already, so that only the addresses can tell.
    for value in [7, 1] {
        let (outcomes, counts) = outcomes(&region(&straight(&[store(Reg::RSI, value), load(Reg::RAX, Reg::RDI)])));
        assert_eq!(outcomes, [[value as u64; 2]].into());
        assert!((1..SEEDS).contains(&counts.replayed_loads), "{counts:?}");
    }
}

#[test]
fn a_load_behind_a_store_takes_its_data_from_the_queue() {
    let (outcomes, counts) =
        outcomes(&region(&trace(START, &[store(Reg::RSI, 7), load(Reg::RAX, Reg::RDI)], Target::Return)));
    assert_eq!((outcomes, counts.replayed_loads), ([[7, 7]].into(), 0));
}

#[test]
fn a_load_is_replayed_after_a_store_that_no_queue_has_seen() {
    let ones = Bank::Vector.reg(0);
    let masked = Op::new(Opcode::Vector(VectorOp::Maskmovdqu), Size::Low128).to(Operand::Memory).a(ones).b(ones);
    let body = [masked.at(Address::new(Reg::RSI, 0, 16)), load(Reg::RAX, Reg::RDI)];
    assert_eq!(outcomes(&region(&straight(&body))).0, [[u64::MAX; 2]].into());
}

#[test]
fn stores_retire_by_their_order_tags() {
    let mut region = region(&straight(&[store(Reg::RSI, 7), store(Reg::RDI, 8)]));
    assert_eq!(outcomes(&region).0, [[0, 8]].into());
    region.ordered.as_mut().unwrap().traces[0].ops.swap(0, 1);
    assert_eq!(outcomes(&region).0, [[0, 7]].into());
}

#[test]
fn what_follows_a_taken_exit_is_squashed() {
    let leave = Op::new(Opcode::BranchIfDifferent, Size::B64).a(Reg::RBX).b(0);
    let body = [load(Reg::RBX, Reg::RSI), leave, copy(Reg::RAX, 5), store(Reg::RDI, 7)];
    let (outcomes, counts) = outcomes(&region(&straight(&body)));
    assert_eq!(outcomes, [[0, 1]].into());
    assert!(counts.squashed_operations > 0);
}

#[test]
fn a_destination_waits_for_its_sync_bit() {
    let common = Bank::Integer.reg(40);
    let body = [copy(common, 5), copy(Reg::RAX, common), copy(common, 7), store(Reg::RDI, common)];
    let mut translation = trace(START, &body, Target::Return);
    let on = |strand, frees, claims| StrandOp { strand, frees, claims, ..StrandOp::default() };
    translation.strands.ops = vec![on(0, 0, 0), on(1, 1, 0), on(0, 0, 1), on(1, 0, 0), on(0, 0, 0)];
    translation.strands.awaited.push(common);
    translation.strands.traces.push(TraceStrands { count: 2, tokens: 0, awaited: 0..1 });
    assert_eq!(strand::verify(&translation, &machine(), false), []);
    assert_eq!(outcomes(&region(&translation)).0, [[5, 7]].into());

    translation.strands.ops[1].frees = 0;
    translation.strands.ops[2].claims = 0;
    assert_ne!(strand::verify(&translation, &machine(), false), []);
    assert!(outcomes(&region(&translation)).0.contains(&[7, 7]));
}

#[test]
fn what_follows_a_barrier_waits_for_its_token() {
    // It fails to match, and so loads RAX without naming it.
    let exchange = Op::new(Opcode::CompareExchangePair, Size::B32).to(Operand::Memory).a(Operand::Memory);
    let exchange = Op { access: Access::Locked, ..exchange.at(Address::new(Reg::RSI, 0, 8)) };
    let mut translation = straight(&[exchange, store(Reg::RDI, Reg::RAX), copy(Reg::RAX, 0)]);
    assert_eq!(outcomes(&region(&translation)).0, [[0, 1]].into());

    translation.strands.traces[0].count = 4;
    for (strand, op) in (0..).zip(&mut translation.strands.ops) {
        *op = StrandOp { strand, ..StrandOp::default() };
    }
    assert!(outcomes(&region(&translation)).0.contains(&[0, 0]));
}

/// Counts RAX up, and branches until it is 50.
fn count_to_fifty() -> [Op; 3] {
    let count = Op::new(Opcode::Add, Size::B64).to(Reg::RAX).a(Reg::RAX).b(1);
    [count, Op::new(Opcode::Compare, Size::B64).a(Reg::RAX).b(50), Op::new(Opcode::Branch(Condition::Below), Size::B64)]
}

#[test]
fn the_iterations_of_a_loop_overlap() {
    let (outcomes, counts) = outcomes(&region(&translated(trace(START, &count_to_fifty(), Target::Trace(TraceId(0))))));
    assert_eq!(outcomes, [[50, 1]].into());
    assert!(counts.overlapped_operations > 10 * SEEDS, "{counts:?}");
}

#[test]
fn regions_overlap() {
    let mut cache = InterpreterCache::new(usize::MAX, 3);
    let [first, second] = [[START, START + 1], [START + 1, START]].map(|[address, next]| {
        let translation = translated(trace(address, &count_to_fifty(), Target::Guest(next)));
        let entry_points = cache.install(region(&translation), None, Chaining::On);
        cache.handle(&entry_points[0])
    });
    let mut cpu = Cpu::new();
    // A thread goes on only to regions that it has entered before.
    for handle in [first, second] {
        handle.run(&mut cpu, &mut |_, _| unreachable!("nothing observes the regions"));
    }
    assert_eq!([cpu.regs[Reg::RAX], cpu.regs.rip], [50, END]);
    assert!(cpu.interpreter.window.overlapped_operations > 0);
}
