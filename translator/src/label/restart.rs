//! Finds the loads without which an advance pass can do little, for the multipass core to restart on.

use plait_frontend::ir::{Op, Region};

use super::{Label, is_in_loop, numbered, spread};
use crate::registers::RegSet;

/// Marks each load that most of the following loads need: those in the rest of its trace and, in a loop, the next round.
pub(super) fn mark(region: &Region, labels: &mut [Label]) {
    for trace in 0..region.traces.len() {
        let ops = numbered(region, trace);
        let next_round = ops.clone().filter({
            let loops = is_in_loop(region, trace);
            move |_| loops
        });
        for (load, op) in ops.clone().filter(|(_, op)| op.loads()) {
            let following = ops.clone().filter(|&(index, _)| index > load).chain(next_round.clone());
            labels[load].restarts = poisons_most(op, following.map(|(_, op)| op));
        }
    }
}

fn poisons_most<'a>(load: &Op, following: impl Iterator<Item = &'a Op>) -> bool {
    let mut poisoned = RegSet::default();
    poisoned.extend(load.writes());
    let (mut loads, mut lost) = (0, 0);
    for op in following {
        let is_lost = spread(&mut poisoned, op, false);
        loads += u32::from(op.loads());
        lost += u32::from(op.loads() && is_lost);
    }
    2 * lost > loads
}
