//! How long an operation takes on a machine.

use plait_frontend::ir::{Class, Op, Opcode, VectorOp};

use crate::machine::Machine;

/// The cycles from the issue of `op`, whose class is `class`, until its results may be used.
#[inline]
pub fn result_latency(machine: &Machine, op: &Op, class: Class) -> u32 {
    if !matches!(class, Class::Load | Class::Store) || is_move(op) {
        return machine.latency(class);
    }
    let fetch = if op.loads() { machine.latency(Class::Load) } else { 0 };
    fetch + machine.latency(op.opcode.properties().class)
}

/// Whether the operation only moves a value, perhaps widening it.
#[inline]
pub(crate) fn is_move(op: &Op) -> bool {
    use VectorOp::{From32, From64, MoveAligned, Movq, Vbroadcastsd, Vbroadcastss};
    match op.opcode {
        Opcode::Move | Opcode::ZeroExtend(_) | Opcode::SignExtend(_) => true,
        Opcode::Vector(_) if op.mask.is_some() => false,
        Opcode::Vector(operation) => {
            matches!(operation, VectorOp::Move | MoveAligned | Movq | From32 | From64 | Vbroadcastss | Vbroadcastsd)
        }
        _ => false,
    }
}
