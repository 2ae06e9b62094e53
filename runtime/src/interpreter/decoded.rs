//! An operation, decoded once so that running it takes few decisions.

use std::sync::OnceLock;

use plait_frontend::ir::{Access, Effect, Op, Opcode, Operand, Reg, Site, Size};
use plait_frontend::state::Registers;

use super::epic_core::Hazard;
use super::scalar;
use crate::host::Thunk;

/// How an operation is carried out, guards and speculation aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Work {
    /// A move to a register that replaces all of it, as the next two do.
    Copy,
    Lea,
    Load,
    Store,
    /// Any other scalar operation.
    Compute,
    ComputeWithFlags,
    Branch,
    /// Any other operation with an exit, and those that work on the EPIC machine's own state.
    Control,
    /// By the host's instruction.
    Host,
    Nothing,
}

/// A scalar register or a constant, which is read without a branch.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Source {
    constant: u64,
    index: u16,
    /// -1 for a register, and otherwise 0.
    mask: i8,
    pub is_memory: bool,
}

impl Source {
    fn new(operand: Operand) -> Source {
        match operand {
            Operand::Reg(reg) => Source { index: reg.index() as u16, mask: -1, ..Source::default() },
            Operand::Constant(value) => Source { constant: value as u64, ..Source::default() },
            Operand::Memory => Source { is_memory: true, ..Source::default() },
            Operand::None => Source::default(),
        }
    }

    fn optional(reg: Option<Reg>) -> Source {
        Source::new(reg.map_or(Operand::None, Operand::Reg))
    }

    #[inline(always)]
    pub fn read(&self, regs: &Registers) -> u64 {
        (regs.scalars[usize::from(self.index) % Reg::SCALARS] & i64::from(self.mask) as u64) + self.constant
    }
}

pub(super) struct DecodedOp {
    pub work: Work,
    /// Whether it has no guard, no speculation and no hazard.
    pub is_plain: bool,
    pub loads: bool,
    pub stores: bool,
    pub opcode: Opcode,
    pub size: Size,
    pub bytes: u8,
    shift: u8,
    pub dst: Option<Reg>,
    pub dst2: Option<Reg>,
    pub flags_in: Reg,
    pub flags_out: Reg,
    pub a: Source,
    pub b: Source,
    pub c: Source,
    base: Source,
    index: Source,
    displacement: u64,
    pub hazard: Option<Box<Hazard>>,
    thunk: OnceLock<Box<Thunk>>,
}

impl DecodedOp {
    pub fn new(op: &Op) -> DecodedOp {
        let third = if op.opcode == Opcode::Multiply && op.c == Operand::None { op.a } else { op.c };
        DecodedOp {
            work: work(op),
            is_plain: op.guard.is_none() && matches!(op.access, Access::Plain | Access::Locked),
            loads: op.loads(),
            stores: op.stores(),
            opcode: op.opcode,
            size: op.size,
            bytes: op.address.bytes,
            shift: op.address.shift,
            dst: op.dst.reg(),
            dst2: op.dst2.filter(|&second| op.opcode != Opcode::CompareExchange || op.dst != second.into()),
            flags_in: op.flags_in.unwrap_or(Reg::FLAGS),
            flags_out: op.flags_out.unwrap_or(Reg::FLAGS),
            a: Source::new(op.a),
            b: Source::new(op.b),
            c: Source::new(third),
            base: Source::optional(op.address.base),
            index: Source::optional(op.address.index.filter(|index| !index.is_vector())),
            displacement: op.address.displacement as u64,
            hazard: None,
            thunk: OnceLock::new(),
        }
    }

    #[inline(always)]
    pub fn address(&self, regs: &Registers) -> u64 {
        self.base.read(regs).wrapping_add(self.index.read(regs) << self.shift).wrapping_add(self.displacement)
    }

    /// `op` is the operation that this was made from.
    pub fn thunk(&self, op: &Op, site: &Site) -> &Thunk {
        self.thunk.get_or_init(|| Box::new(Thunk::new(op, site)))
    }
}

fn work(op: &Op) -> Work {
    let replaces = op.dst.reg().is_some() && !op.size.merges();
    let is_atomic = op.access == Access::Locked || op.opcode == Opcode::Exchange && op.stores();
    match op.opcode {
        Opcode::Branch(_) => Work::Branch,
        Opcode::TestNat | Opcode::Allocate | Opcode::Packed(_) => Work::Control,
        Opcode::Tally | Opcode::Note | Opcode::NoteIf(_) => Work::Control,
        _ if op.effect() == Effect::Control => Work::Control,
        // Processors differ in what these give.
        Opcode::ByteSwap | Opcode::DoubleShiftLeft | Opcode::DoubleShiftRight if op.size == Size::B16 => Work::Host,
        Opcode::BitTest | Opcode::BitSet | Opcode::BitReset | Opcode::BitComplement if op.loads() => Work::Host,
        Opcode::Prefetch | Opcode::SafePoint => Work::Nothing,
        _ if is_atomic || !scalar::knows(op.opcode) => Work::Host,
        Opcode::Move if op.stores() => Work::Store,
        Opcode::Move | Opcode::ZeroExtend(_) if replaces && op.loads() => Work::Load,
        Opcode::Move if replaces => Work::Copy,
        Opcode::Lea if replaces => Work::Lea,
        _ if op.flags_out.is_some() => Work::ComputeWithFlags,
        _ => Work::Compute,
    }
}
