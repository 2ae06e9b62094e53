//! Drops the copies and flags that lowering made in case they were wanted.

use plait_frontend::ir::{Access, Bank, Effect, Op, Opcode, Operand, Reg, Region};

use crate::host::liveness::{Liveness, Subject, ends_trace};
use crate::host::reg_set::RegSet;

/// Liveness says nothing of the rest of guest state.
fn is_followed(reg: Reg) -> bool {
    !reg.is_guest() || reg == Reg::FLAGS || reg.bank() == Bank::Integer && reg.number() < 16
}

/// Whether all that `op` does is to write registers that are not `live` after it.
pub fn is_dead(op: &Op, live: &RegSet) -> bool {
    let is_pure = op.effect() == Effect::Pure && op.access == Access::Plain && !op.accesses_memory();
    is_pure && op.writes().next().is_some() && op.writes().all(|reg| is_followed(reg) && !live.contains(reg))
}

fn has_optional_flags(op: &Op) -> bool {
    use Opcode::*;
    matches!(op.opcode, Add | Sub | ShiftLeft | ShiftRight | ShiftRightSigned) && op.dst != Operand::None
}

pub fn eliminate(region: &mut Region, subject: Subject) {
    let mut liveness = Liveness::of(region, subject);
    let mut is_kept = vec![true; region.ops.len()];
    for (id, trace) in region.traces.clone().iter().enumerate().rev() {
        let mut live = RegSet::default();
        for index in trace.ops.clone().rev().map(|index| index as usize) {
            let mut op = region.ops[index];
            debug_assert_eq!(ends_trace(&op), index + 1 == trace.ops.end as usize);
            is_kept[index] = !is_dead(&op, &live);
            if op.flags_out.is_some_and(|flags| !live.contains(flags)) && has_optional_flags(&op) {
                op = op.flagless();
            }
            if is_kept[index] {
                liveness.step_back(region, &op, &mut live);
                region.ops[index] = op;
            }
        }
        if trace.guest.is_none() {
            liveness.narrow(id, live);
        }
    }

    let mut kept = 0;
    for trace in &mut region.traces {
        let start = kept;
        for index in trace.ops.clone().filter(|&index| is_kept[index as usize]) {
            region.ops[kept as usize] = region.ops[index as usize];
            kept += 1;
        }
        trace.ops = start..kept;
    }
    region.ops.truncate(kept as usize);
}
