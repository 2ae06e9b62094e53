//! An operation, decoded once so that running it takes few decisions.

use std::sync::OnceLock;

use plait_frontend::ir::renamed_x87::RenamedX87;
use plait_frontend::ir::speculation::StoreBufferUse;
use plait_frontend::ir::{Access, Effect, Op, Opcode, Operand, Reg, Site, Size};
use plait_frontend::state::Registers;

use super::epic_core::Hazard;
use super::prediction::Recovery;
use crate::host::Thunk;
use plait_frontend::ir::{Guard, scalar};

/// How an operation is carried out, guards and speculation aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OpKind {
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
    /// By its [portable meaning](crate::vector).
    Vector,
    /// By a [`Thunk`].
    Host,
    RenamedX87,
    /// A speculative store, and the confirmation of the oldest.
    BufferStore,
    ConfirmStore,
    Nothing,
}

/// A scalar register or a constant, which is read without a branch.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct DecodedOperand {
    constant: u64,
    index: u16,
    /// -1 for a register, and otherwise 0.
    mask: i8,
    pub is_memory: bool,
}

impl DecodedOperand {
    fn new(operand: Operand) -> DecodedOperand {
        match operand {
            Operand::Reg(reg) => DecodedOperand { index: reg.index() as u16, mask: -1, ..DecodedOperand::default() },
            Operand::Constant(value) => DecodedOperand { constant: value as u64, ..DecodedOperand::default() },
            Operand::Memory => DecodedOperand { is_memory: true, ..DecodedOperand::default() },
            Operand::None => DecodedOperand::default(),
        }
    }

    fn optional(reg: Option<Reg>) -> DecodedOperand {
        DecodedOperand::new(reg.map_or(Operand::None, Operand::Reg))
    }

    #[inline(always)]
    pub fn read(&self, regs: &Registers) -> u64 {
        (regs.scalars[usize::from(self.index) % Reg::SCALARS] & i64::from(self.mask) as u64) + self.constant
    }
}

pub(super) struct DecodedOp {
    pub kind: OpKind,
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
    pub a: DecodedOperand,
    pub b: DecodedOperand,
    pub c: DecodedOperand,
    base: DecodedOperand,
    index: DecodedOperand,
    displacement: u64,
    pub hazard: Option<Box<Hazard>>,
    pub recovery: Option<Box<Recovery>>,
    thunk: OnceLock<Box<Thunk>>,
}

impl DecodedOp {
    pub fn new(op: &Op) -> DecodedOp {
        let third = if op.opcode == Opcode::Multiply && op.c == Operand::None { op.a } else { op.c };
        DecodedOp {
            kind: kind_of(op),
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
            a: DecodedOperand::new(op.a),
            b: DecodedOperand::new(op.b),
            c: DecodedOperand::new(third),
            base: DecodedOperand::optional(op.address.base),
            index: DecodedOperand::optional(op.address.index.filter(|index| !index.is_vector())),
            displacement: op.address.displacement as u64,
            hazard: None,
            recovery: None,
            thunk: OnceLock::new(),
        }
    }

    #[inline(always)]
    pub fn address(&self, regs: &Registers) -> u64 {
        self.base.read(regs).wrapping_add(self.index.read(regs) << self.shift).wrapping_add(self.displacement)
    }

    /// `op` is the operation that this was made from.
    pub fn thunk(&self, op: &Op, site: &Site) -> &Thunk {
        Thunk::cached(&self.thunk, op, site)
    }
}

fn kind_of(op: &Op) -> OpKind {
    let replaces = op.dst.reg().is_some() && !op.size.merges();
    let is_atomic = op.access == Access::Locked || op.opcode == Opcode::Exchange && op.stores();
    match op.opcode {
        Opcode::Branch(_) => OpKind::Branch,
        Opcode::X87(_) if RenamedX87::of(op).is_some() => OpKind::RenamedX87,
        _ if StoreBufferUse::of(op) == Some(StoreBufferUse::Enter) => OpKind::BufferStore,
        _ if StoreBufferUse::of(op) == Some(StoreBufferUse::Confirm) => OpKind::ConfirmStore,
        Opcode::TestNat | Opcode::Allocate | Opcode::Packed(_) => OpKind::Control,
        Opcode::Tally | Opcode::Note | Opcode::NoteIf(_) => OpKind::Control,
        _ if op.effect() == Effect::Control => OpKind::Control,
        // Processors differ in what these give.
        Opcode::ByteSwap | Opcode::DoubleShiftLeft | Opcode::DoubleShiftRight if op.size == Size::B16 => OpKind::Host,
        Opcode::BitTest | Opcode::BitSet | Opcode::BitReset | Opcode::BitComplement if op.loads() => OpKind::Host,
        Opcode::Vector(_) if plait_vector::varies_by_processor(op) => OpKind::Host,
        Opcode::Vector(_) | Opcode::LaneShiftXor(_) => OpKind::Vector,
        Opcode::SafePoint if Guard::of(op).is_some() => OpKind::Control,
        Opcode::Prefetch | Opcode::SafePoint => OpKind::Nothing,
        _ if is_atomic || !scalar::can_evaluate(op.opcode) => OpKind::Host,
        Opcode::Move if op.stores() => OpKind::Store,
        Opcode::Move | Opcode::ZeroExtend(_) if replaces && op.loads() => OpKind::Load,
        Opcode::Move if replaces => OpKind::Copy,
        Opcode::Lea if replaces => OpKind::Lea,
        _ if op.flags_out.is_some() => OpKind::ComputeWithFlags,
        _ => OpKind::Compute,
    }
}
