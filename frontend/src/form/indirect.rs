//! Turns an indirect jump or call into a direct one, behind a guard that it has its likely target.

use crate::ir::{Address, Exit, Op, Opcode, Operand, Region, Size, Target};

/// The fixed address from which the indirect jump at the end of `ops` takes its target, if it has one.
pub fn fixed_slot(ops: &[Op]) -> Option<u64> {
    let jump = ops.last()?;
    let own = ops.iter().rev().take_while(|op| op.site == jump.site);
    let Address { base, index, displacement, .. } = own.filter(|op| op.loads()).last()?.address;
    (base.is_none() && index.is_none()).then_some(displacement as u64)
}

/// Aims the indirect jump that ends the lifted operations at `target`. For any other, the instruction runs by itself.
pub(super) fn guard_target(target: u64, lifted: &mut Region) {
    let Some(jump @ Op { exit: Some(exit), .. }) = lifted.ops.pop() else { return };
    let otherwise = lifted.add_exit(Exit::to(Target::Guest(lifted[jump.site].address)));
    let test = Op::new(Opcode::BranchIfDifferent, Size::B64).a(jump.b).b(target as i64).at(jump.address);
    // It comes as soon as the target is known, before a call has pushed anything.
    let is_earlier = |op: &Op| op.site != jump.site || op.dst == jump.b || jump.b == Operand::Memory;
    let position = lifted.ops.iter().rposition(is_earlier).map_or(0, |index| index + 1);
    lifted.ops.insert(position, Op { site: jump.site, exit: Some(otherwise), ..test });
    lifted.ops.push(jump.b(Operand::None).at(Address::default()));
    lifted[exit].target = Target::Guest(target);
}
