//! The verifier for lifted IR: a region as [`form`](crate::form) builds it, with or without instrumentation, before the
//! translator has changed it. It checks these invariants.
//!
//! **Structure**
//!
//! 1. There is a trace, and the traces tile the operations: in order, with no gap and no overlap.
//! 2. Every trace starts at a guest address. It ends in a jump, and has no other.
//! 3. The sites and exits that operations name exist, and so do the traces that those exits name.
//! 4. Exactly the control operations have exits. Exactly the indirect exits have a jump with a target operand.
//!
//! **Operands**
//!
//! 5. Each operand is of a kind that the opcode takes there, and the operation has a size that the opcode comes in.
//! 6. Flags are in the flags bank, and only where the opcode uses them. Every other register is an integer, a vector or a mask.
//! 7. A memory operand has a width. For a scalar operation, that is the width which the opcode accesses.
//!
//! **Nothing of the translator's**
//!
//! 8. There are no guards, speculative accesses, pending writes, or opcodes that only the translator and assembler make.
//!
//! **Within one guest instruction**, which is a run of operations with one site
//!
//! 9. A temporary is written before it is read. So none is live from one instruction to the next.
//! 10. Nothing faults, or exits to the runtime, once guest state has changed. A barrier or an x87 operation counts as a
//!     change, since it writes registers without naming them. The exceptions are:
//!     - [`Reg::ARGUMENT`] and [`Reg::DETAIL`] may be written at any time, because the guest cannot see them.
//!     - [`Event::FlagsLoaded`] reports an instruction that is complete.
//!     - The record of a repeat follows its element. The state between two elements is one that x86 restarts from.
//!     - A counter that does not advance the clock cannot stop the thread.
//!
//! Stores are not a change in the sense of rule 10: `enter`, a far call and `sgdt` may fault after one, and make it again
//! when they restart. Nor does the verifier know what an instruction means; the fuzzer checks that.

use std::fmt::{self, Display, Formatter};

use super::signature::{self, Signature};
use super::{Access, Append, Bank, Effect, Event, FlagUse, Op, Opcode, Operand, Reg, Region, Target, Trace, TraceId};

/// A broken invariant.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyError {
    /// The trace that is at fault, or whose operation is. It is absent if the region as a whole is.
    pub trace: Option<TraceId>,
    /// An index into [`Region::ops`].
    pub op: Option<usize>,
    pub message: String,
}

impl Display for VerifyError {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        if let Some(trace) = self.trace {
            write!(out, "{trace}: ")?;
        }
        if let Some(op) = self.op {
            write!(out, "operation {op}: ")?;
        }
        out.write_str(&self.message)
    }
}

impl std::error::Error for VerifyError {}

/// Every way in which `region` is not valid lifted IR. The top of this function's file lists the invariants.
pub fn verify(region: &Region) -> Vec<VerifyError> {
    let mut verifier = Verifier { region, trace: None, errors: Vec::new() };
    let mut end = 0;
    for (id, trace) in (0..).map(TraceId).zip(&region.traces) {
        verifier.trace = Some(id);
        if trace.ops.start != end {
            verifier.report(format!("the trace starts at operation {}, and not at {end}", trace.ops.start));
        }
        verifier.check_trace(trace);
        end = trace.ops.end;
    }
    verifier.trace = None;
    if region.traces.is_empty() {
        verifier.report("the region has no trace");
    } else if (end as usize) < region.ops.len() {
        verifier.report(format!("the operations from {end} on are in no trace"));
    }
    if !region.pending.is_empty() || region.sites.iter().any(|site| !site.pending.is_empty()) {
        verifier.report("the region has pending writes");
    }
    verifier.errors
}

struct Verifier<'a> {
    region: &'a Region,
    /// The trace that is being checked.
    trace: Option<TraceId>,
    errors: Vec<VerifyError>,
}

impl Verifier<'_> {
    fn report(&mut self, message: impl Into<String>) {
        self.errors.push(VerifyError { trace: self.trace, op: None, message: message.into() });
    }

    fn report_op(&mut self, index: usize, problem: impl Display) {
        let message = format!("`{}` {problem}", self.region.ops[index]);
        self.errors.push(VerifyError { trace: self.trace, op: Some(index), message });
    }

    fn check_trace(&mut self, trace: &Trace) {
        let indices = trace.ops.start as usize..trace.ops.end as usize;
        let Some(ops) = self.region.ops.get(indices.clone()) else {
            return self.report(format!("the trace has operations {indices:?}, and the region does not"));
        };
        if trace.guest.is_none() {
            self.report("the trace has no guest address");
        }
        if ops.last().is_none_or(|last| last.opcode != Opcode::Jump) {
            self.report("the trace does not end in a jump");
        }
        for (index, op) in indices.clone().zip(ops) {
            if op.opcode == Opcode::Jump && index + 1 < indices.end {
                self.report_op(index, "jumps before the end of its trace");
            }
            if op.site.0 as usize >= self.region.sites.len() {
                self.report_op(index, format_args!("has site {}, which does not exist", op.site.0));
            }
            self.check_exit(index, op);
            self.check_operands(index, op);
            self.check_width(index, op);
            self.check_untranslated(index, op);
        }
        let mut first = indices.start;
        for instruction in ops.chunk_by(|one, next| one.site == next.site) {
            self.check_temporaries(first, instruction);
            self.check_fault_order(first, instruction);
            first += instruction.len();
        }
    }

    fn check_exit(&mut self, index: usize, op: &Op) {
        let id = match (op.exit, op.effect()) {
            (Some(id), Effect::Control) => id,
            (Some(_), _) => return self.report_op(index, "has an exit, but is no control operation"),
            (None, Effect::Control) => return self.report_op(index, "has no exit"),
            (None, _) => return,
        };
        let Some(exit) = self.region.exits.get(id.0 as usize) else {
            return self.report_op(index, format_args!("has exit {}, which does not exist", id.0));
        };
        let target = if let Target::Trace(trace) = exit.target { Some(trace) } else { None };
        let continuation = exit.call.and_then(|call| call.continuation);
        for trace in [target, continuation].into_iter().flatten() {
            if trace.0 as usize >= self.region.traces.len() {
                self.report_op(index, format_args!("leads to {trace}, which does not exist"));
            }
        }
        let is_indirect = matches!(exit.target, Target::Indirect | Target::Return);
        if is_indirect != (op.opcode == Opcode::Jump && op.b != Operand::None) {
            self.report_op(index, "must be a jump with a target operand exactly if its exit is indirect");
        }
    }

    fn check_operands(&mut self, index: usize, op: &Op) {
        let signature = Signature::of(op.opcode, op.size);
        if !signature.accepts_results([op.dst, op.dst2.map_or(Operand::None, Operand::Reg)]) {
            self.report_op(index, "does not have such results");
        } else if !signature.accepts_sources([op.a, op.b, op.c]) {
            self.report_op(index, "does not take such sources");
        } else if let Some(problem) = signature::problem(op) {
            self.report_op(index, problem);
        }

        let values = [op.dst.reg(), op.dst2, op.a.reg(), op.b.reg(), op.c.reg(), op.address.base, op.address.index];
        for reg in values.into_iter().flatten() {
            if !matches!(reg.bank(), Bank::Integer | Bank::Vector | Bank::Mask) {
                self.report_op(index, format_args!("has {reg} where an integer or a vector belongs"));
            }
        }
        for reg in [op.flags_in, op.flags_out].into_iter().flatten() {
            if reg.bank() != Bank::Flags {
                self.report_op(index, format_args!("has {reg} where flags belong"));
            }
        }
        let flags = op.opcode.properties().flags;
        if op.flags_in.is_some() && !matches!(flags, FlagUse::Reads | FlagUse::Updates) {
            self.report_op(index, "reads flags, and its opcode does not");
        }
        if op.flags_out.is_some() && !matches!(flags, FlagUse::Writes | FlagUse::Updates) {
            self.report_op(index, "writes flags, and its opcode does not");
        }
    }

    fn check_width(&mut self, index: usize, op: &Op) {
        if !op.accesses_memory() {
            return;
        }
        let width = op.address.bytes;
        if width == 0 {
            self.report_op(index, "has a memory operand with no width");
        } else if let Some(expected) = scalar_width(op)
            && width != expected
        {
            self.report_op(index, format_args!("accesses {expected} bytes, and its memory operand has {width}"));
        }
    }

    fn check_untranslated(&mut self, index: usize, op: &Op) {
        use Opcode::*;
        if op.guard.is_some() {
            self.report_op(index, "has a guard");
        }
        if !matches!(op.access, Access::Plain | Access::Locked) {
            self.report_op(index, "is speculative");
        }
        let is_fused = matches!(op.opcode, ShiftXor(_) | LaneShiftXor(_) | Packed(_));
        let is_check = matches!(op.opcode, CheckNat | CheckAlat | CheckValue | TestNat | SafePoint);
        let is_epic =
            matches!(op.opcode, CountedLoop | CountedKernel | WhileKernel | Allocate | CallFrame | ReturnFrame);
        if is_fused || is_check || is_epic {
            self.report_op(index, "has an opcode that no guest instruction lifts to");
        }
    }

    /// `first` is the index of the instruction's first operation.
    fn check_temporaries(&mut self, first: usize, instruction: &[Op]) {
        for (position, op) in instruction.iter().enumerate() {
            for reg in op.reads().filter(|reg| !reg.is_guest()) {
                if !instruction[..position].iter().flat_map(Op::writes).any(|written| written == reg) {
                    self.report_op(
                        first + position,
                        format_args!("reads {reg}, which its instruction has not written"),
                    );
                }
            }
        }
    }

    fn check_fault_order(&mut self, first: usize, instruction: &[Op]) {
        let Some(change) = instruction.iter().position(changes_guest_state) else { return };
        for (position, op) in instruction.iter().enumerate().skip(change + 1) {
            if self.needs_initial_state(op) {
                let problem =
                    format!("may stop its instruction after operation {} has changed guest state", first + change);
                self.report_op(first + position, problem);
            }
        }
    }

    /// Whether the thread may stop at `op`, and be taken to have the state from before its instruction.
    fn needs_initial_state(&self, op: &Op) -> bool {
        let exit = op.exit.and_then(|exit| self.region.exits.get(exit.0 as usize));
        if let Some(Target::Event(event)) = exit.map(|exit| exit.target) {
            return event != Event::FlagsLoaded;
        }
        let is_counter_only = op.opcode == Opcode::Tally && op.b == Operand::None;
        op.may_fault() && !is_counter_only && !is_record_of_repeat(op)
    }
}

/// How many bytes of memory the operation accesses, unless it is a vector or x87 operation.
fn scalar_width(op: &Op) -> Option<u8> {
    match op.opcode {
        Opcode::Vector(_) | Opcode::X87(_) => None,
        Opcode::ZeroExtend(from) | Opcode::SignExtend(from) => Some(from.bytes()),
        Opcode::CompareExchangePair => Some(2 * op.size.bytes()),
        _ => Some(op.size.bytes()),
    }
}

fn changes_guest_state(op: &Op) -> bool {
    let is_visible = |reg: Reg| reg.is_guest() && reg != Reg::ARGUMENT && reg != Reg::DETAIL;
    op.writes().any(is_visible) || op.effect() == Effect::Barrier || matches!(op.opcode, Opcode::X87(_))
}

/// Such a record is made unless the count has run out.
fn is_record_of_repeat(op: &Op) -> bool {
    let comes_back = |append: Append| append.unless_within == Some(0..1) || matches!(op.opcode, Opcode::NoteIf(_));
    op.a == Reg::RCX.into() && Append::of(op).is_some_and(comes_back)
}
