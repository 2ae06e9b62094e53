//! Finds the loads without which an advance pass can do little, for the multipass core to restart on.

use plait_frontend::ir::{Op, Region};

use super::{Label, is_in_loop, numbered, propagate_taint};
use crate::registers::RegSet;

/// Marks each load that most of the following loads need: those in the rest of its trace and, in a loop, the next
/// iteration.
pub(super) fn mark(region: &Region, labels: &mut [Label]) {
    for trace in 0..region.traces.len() {
        let ops = numbered(region, trace);
        let iterations = if is_in_loop(region, trace) { 2 } else { 1 };
        for (load, op) in ops.clone().filter(|(_, op)| op.loads()) {
            let unrolled = std::iter::repeat_n(ops.clone(), iterations).flatten();
            let following = unrolled.skip_while(|&(index, _)| index != load).skip(1);
            labels[load].restarts = poisons_most(op, following.map(|(_, op)| op));
        }
    }
}

fn poisons_most<'a>(load: &Op, following: impl Iterator<Item = &'a Op>) -> bool {
    let mut poisoned = RegSet::default();
    poisoned.extend(load.writes());
    let mut loads = 0;
    let mut lost = 0;
    for op in following {
        let is_lost = propagate_taint(&mut poisoned, op);
        loads += u32::from(op.loads());
        lost += u32::from(op.loads() && is_lost);
    }
    2 * lost > loads
}
