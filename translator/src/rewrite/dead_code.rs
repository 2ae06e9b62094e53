//! Dead-code elimination, after renaming. It drops most flags, and operations that only a fault could have seen.

use plait_frontend::ir::{Access, Class, Effect, Op, Opcode, Operand, Reg, Region};

use crate::dependence::Liveness;
use crate::registers::RegSet;

/// `body` must end in a jump.
pub(super) fn eliminate(body: &mut Vec<Op>, region: &Region, liveness: &Liveness) {
    let mut live = RegSet::default();
    body.reverse();
    body.retain_mut(|op| {
        let is_dead = |reg: Reg| !reg.is_guest() && !live.contains(reg);
        let is_pure = op.effect() == Effect::Pure && op.access == Access::Plain && !op.accesses_memory();
        if is_pure && op.writes().next().is_some() && op.writes().all(is_dead) {
            return false;
        }
        if op.flags_out.is_some_and(is_dead) && op.dst != Operand::None && has_optional_flags(op) {
            *op = op.flagless();
        }
        liveness.step_back(region, op, &mut live);
        true
    });
    body.reverse();
}

/// Whether the operation's result is independent of the flags.
fn has_optional_flags(op: &Op) -> bool {
    use Opcode::*;
    let takes_carry = matches!(
        op.opcode,
        AddWithCarry | SubWithBorrow | AddThroughCarry | AddThroughOverflow | RotateCarryLeft | RotateCarryRight
    );
    !takes_carry
        && !op.accesses_memory()
        && matches!(op.class(), Class::Alu | Class::Shift | Class::Combined | Class::Multiply)
        && op.dst2.is_none()
}
