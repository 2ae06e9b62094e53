//! The upper halves of vectors, on a machine that retires in program order.
//!
//! A legacy SSE result keeps the upper half of its register. If it waited for that, each would depend on the last value
//! in the register, and no two iterations of a floating-point loop could overlap. So the half is put in at retirement.

use plait_frontend::ir::{Access, Op, Opcode, Reg, Shape, Size, VectorOp};

/// What an operation does about upper halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UpperHalf {
    /// It reads none, and its results are whole.
    Unused,
    /// Its result lacks one until it retires, and then gets this register's.
    Kept(Reg),
    /// It copies this register, which may lack one.
    Copied(Reg),
    /// If one of its sources lacks one, it does its work as it retires.
    Needed,
}

impl UpperHalf {
    pub fn of(op: &Op) -> UpperHalf {
        let Opcode::Vector(operation) = op.opcode else { return UpperHalf::Unused };
        let makes_vector = op.dst.reg().is_some_and(Reg::is_vector);
        let is_copy = operation == VectorOp::Move && op.mask.is_none();
        match (op.size, op.a.reg(), op.b.reg()) {
            (Size::Low128, Some(a), _) if makes_vector => UpperHalf::Kept(a),
            (Size::V256 | Size::V512, _, Some(b)) if makes_vector && is_copy => UpperHalf::Copied(b),
            (Size::V256 | Size::V512, ..) => UpperHalf::Needed,
            _ => UpperHalf::Unused,
        }
    }
}

/// Whether all that the operation takes from `a` is the upper half of its result.
pub(crate) fn uses_only_upper_half(op: &Op) -> bool {
    let Opcode::Vector(operation) = op.opcode else { return false };
    op.size == Size::Low128
        && matches!(operation.form().shape, Shape::Move | Shape::Unary)
        && op.access != Access::Locked
}
