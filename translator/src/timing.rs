//! How long an operation takes on a machine.

use plait_frontend::ir::{Class, Op, Opcode, Reg, VectorOp, X87Op};

use crate::bundle::is_forwarded;
use crate::machine::Machine;

/// The cycles from the issue of `op`, whose class is `class`, until its results may be used.
#[inline]
pub fn result_latency(machine: &Machine, op: &Op, class: Class) -> u32 {
    if !matches!(class, Class::Load | Class::Store) {
        return machine.latency(class);
    }
    let work = match class {
        _ if !is_move(op) => machine.latency(op.opcode.properties().class),
        Class::Store => machine.latency(class),
        _ => 0,
    };
    load_latency(machine, op, class) + work
}

/// The part of that in which it waits for its memory operand.
#[inline]
pub fn load_latency(machine: &Machine, op: &Op, class: Class) -> u32 {
    match class {
        Class::Load | Class::Store if op.loads() && is_float(op) => machine.float_load_latency(),
        Class::Load | Class::Store if op.loads() => machine.latency(Class::Load),
        _ => 0,
    }
}

/// Whether it works on vector or x87 registers.
#[inline]
pub fn is_float(op: &Op) -> bool {
    matches!(op.opcode, Opcode::Vector(_) | Opcode::X87(_))
}

/// Whether `op` needs `reg` only once its memory operand has come.
#[inline]
pub fn is_read_late(reg: Reg, op: &Op) -> bool {
    let starts_load = [op.address.base, op.address.index, op.guard].contains(&Some(reg));
    op.loads() && matches!(op.class(), Class::Load | Class::Store) && !starts_load && !reg.is_mask()
}

/// The cycles from the issue of an operation whose result takes `latency` to that of `reader`, which needs it in `reg`.
#[inline]
pub(crate) fn flow_latency(machine: &Machine, latency: u32, reg: Reg, reader: &Op) -> u32 {
    if is_read_late(reg, reader) {
        before_load(machine, latency, reader)
    } else {
        latency.saturating_sub(is_forwarded(reg, reader).into())
    }
}

/// The same for what `op` needs only after its load. The two still cannot share a group.
#[inline]
pub(crate) fn before_load(machine: &Machine, latency: u32, op: &Op) -> u32 {
    latency.saturating_sub(load_latency(machine, op, op.class())).max(latency.min(1))
}

/// Whether the operation only moves a value, perhaps widening it.
#[inline]
pub(crate) fn is_move(op: &Op) -> bool {
    use VectorOp::{From32, From64, MoveAligned, Movq, Vbroadcastsd, Vbroadcastss};
    match op.opcode {
        Opcode::Move | Opcode::ZeroExtend(_) | Opcode::SignExtend(_) => true,
        Opcode::X87(X87Op::Fld | X87Op::FldExtended) => op.dst.reg().is_some(),
        Opcode::Vector(_) if op.mask.is_some() => false,
        Opcode::Vector(operation) => {
            matches!(operation, VectorOp::Move | MoveAligned | Movq | From32 | From64 | Vbroadcastss | Vbroadcastsd)
        }
        _ => false,
    }
}
