//! Rewriting for a guest with AVX-512.
//!
//! The passes copy a whole vector with a move of 256 bits, which on such a guest would clear its upper half. So the guest's
//! own moves of that size are set apart first, and the passes' copies are widened afterwards.

use plait_frontend::ir::{Bank, Op, Opcode, Region, Size, VectorOp};

use crate::machine::Machine;

/// Leaves the machine only the vectors that hold 512 bits, less one for the JIT.
pub(crate) fn limit_registers(machine: &mut Machine) {
    machine.registers.vector = machine.registers.vector.min(Bank::Upper.count() - 1);
}

/// Calls `rewrite`, unless the region has masks: neither they nor a result that they merge into can be renamed.
pub(crate) fn around<Output: Default>(region: &mut Region, rewrite: impl FnOnce(&mut Region) -> Output) -> Output {
    if region.ops.iter().any(Op::names_mask) {
        return Output::default();
    }
    // Between registers, the two moves mean the same.
    copies(region).for_each(|op| op.opcode = Opcode::Vector(VectorOp::MoveAligned));
    let output = rewrite(region);
    copies(region).for_each(|op| op.size = Size::V512);
    output
}

fn copies(region: &mut Region) -> impl Iterator<Item = &mut Op> {
    let is_move = |op: &Op| op.opcode == Opcode::Vector(VectorOp::Move) && op.size == Size::V256;
    region.ops.iter_mut().filter(move |op| is_move(op) && !op.accesses_memory())
}
