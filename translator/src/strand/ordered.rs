//! What the strand form means on a machine that retires in program order.

use plait_frontend::ir::{Access, Bank, Class, Effect, Guard, Op, Opcode, Reg, Shape, TraceId, VectorOp};

use super::uses_only_upper_half;
use crate::Translation;
use crate::dependence::{Liveness, ends_trace};
use crate::registers::RegSet;

/// When an operation does its work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Execution {
    /// As it issues, on a path that is only predicted. Its results and its store are held until it retires.
    AtIssue,
    /// As it retires, because it uses state that is not renamed. Only the users of its results wait for that.
    AtRetirement,
    /// When all that is older has retired. What is younger waits for its token, or for its retirement to be launched.
    Barrier,
}

impl Execution {
    pub fn of(op: &Op) -> Execution {
        use Opcode::*;
        match (op.opcode, op.access) {
            _ if op.effect() == Effect::Barrier => Execution::Barrier,
            (_, Access::Locked) => Execution::Barrier,
            (Exchange, _) if op.stores() => Execution::Barrier,
            (Vector(VectorOp::Ldmxcsr), _) => Execution::Barrier,
            (CountedKernel | WhileKernel | Allocate | CallFrame | ReturnFrame, _) => Execution::Barrier,
            (X87(_) | Vector(VectorOp::Stmxcsr) | Packed(_) | CountDown | Tally | Note | NoteIf(_), _) => {
                Execution::AtRetirement
            }
            (Vector(operation), _) if operation.form().shape == Shape::MaskedStore => Execution::AtRetirement,
            _ if op.mask.is_some() && op.accesses_memory() => Execution::AtRetirement,
            (_, Access::Advanced | Access::SpeculativeAdvanced | Access::Check) => Execution::AtRetirement,
            _ if op.class() == Class::Check || Guard::of(op).is_some() => Execution::AtRetirement,
            _ => Execution::AtIssue,
        }
    }
}

/// The registers that an operation waits for: those of [`Op::reads`], unless only for an [upper half](super::UpperHalf),
/// and then any that it may leave as they were.
pub fn sources(op: &Op) -> impl Iterator<Item = Reg> + use<> {
    let may_skip = op.guard.is_some() || op.access == Access::Check;
    let unawaited = usize::from(uses_only_upper_half(op) && op.a.reg().is_some());
    op.reads().skip(unawaited).chain(op.writes().filter(move |_| may_skip))
}

/// What retirement in order adds to one operation's [`StrandOp`](super::StrandOp).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OrderedOp {
    /// Its order tag: its place in its trace's program order.
    pub place: u32,
    pub execution: Execution,
    /// Bit `n` is set if the `n`th of its [`sources`] is the trace's first use of a value from before it.
    pub live_ins: u16,
    /// Bit `n` is set if the `n`th register of [`Op::writes`] is renamed, and a later operation or an exit needs it.
    pub results: u8,
}

/// One for each operation of a translation for a machine that retires in program order. Such a machine differs from
/// the [module's description](super) in these ways:
///
/// 1. **Launch.** Operations enter a window in program order, along a predicted path through any number of traces.
/// 2. **Registers.** Each trace in flight has its own accumulators, tokens and *common registers*, which are those that
///    [`Strands::awaited_in`](super::Strands::awaited_in) lists. Sync bits and the scoreboard order them. Every other
///    register is *renamed* at launch, so a reader waits for the latest older write and a writer waits for nothing.
/// 3. **Memory.** A load takes what it can from older stores that have issued, and is *replayed*, with all that is
///    younger, if another turns out to overlap it.
/// 4. **Retirement**, by order tag. Only then are results and stores seen, faults raised and exits taken. An exit that
///    was not predicted squashes what is younger.
pub fn ordered_ops(translation: &Translation) -> Vec<OrderedOp> {
    let code = &translation.code;
    let mut liveness = Liveness::default();
    liveness.compute(code);
    let mut ordered = Vec::with_capacity(code.ops.len());
    for (index, trace) in code.traces.iter().enumerate() {
        let first = ordered.len();
        let mut seen = RegSet::default();
        for (place, op) in (0..).zip(code.ops_of(trace)) {
            let execution = Execution::of(op);
            let live_ins = bits(sources(op), |reg| !seen.replace(reg));
            ordered.push(OrderedOp { place, execution, live_ins, results: 0 });
            seen.extend(op.writes());
        }
        list_results(translation, index, &liveness, &mut ordered[first..]);
    }
    ordered
}

fn list_results(translation: &Translation, trace: usize, liveness: &Liveness, ordered: &mut [OrderedOp]) {
    let Translation { code, strands, .. } = translation;
    let is_private = |reg: Reg| reg.bank() == Bank::Accumulator || strands.awaited_in(trace).contains(&reg);
    let guest_state = || Bank::ALL.into_iter().flat_map(|bank| (0..bank.first_temporary()).map(move |n| bank.reg(n)));
    let mut needed = *liveness.at_head(TraceId(trace as u32 + 1));
    needed.extend(guest_state());
    for (op, ordered) in code.ops_of(&code.traces[trace]).iter().zip(ordered).rev() {
        if ends_trace(op) {
            needed = RegSet::default();
        }
        if op.exit.is_some() {
            needed.extend(guest_state().chain(liveness.at_exit(code, op).into_iter().flat_map(RegSet::iter)));
        }
        ordered.results = bits(op.writes(), |reg| needed.contains(reg) && !is_private(reg)) as u8;
        op.writes().for_each(|reg| needed.remove(reg));
        needed.extend(sources(op));
    }
}

fn bits(registers: impl Iterator<Item = Reg>, mut is_set: impl FnMut(Reg) -> bool) -> u16 {
    registers.enumerate().map(|(position, reg)| u16::from(is_set(reg)) << position).sum()
}
