//! Guesses whether optimising a region pays. Code that a compiler has optimised seldom gains, and takes as long.

use plait_frontend::ir::{Guard, Op, Opcode, Region, Target};

use crate::schedule::execution_counts;

/// The least share of the operations run, in percent, that must be stack traffic for a region to be tried.
const LEAST_STACK_TRAFFIC: u64 = 35;
/// The same for the uses of variables in frames. Optimised code has as many pushes and copies, but few of these.
const LEAST_VARIABLE_USES: u64 = 12;
/// The most that the new region may cost, in percent. It also has fewer entries, and needs more registers.
const MAX_COST: u64 = 85;

fn total(region: &Region, cost: impl Fn(&Op) -> u64) -> u64 {
    let of_trace = |trace| -> u64 {
        let ops = region.ops_of(trace);
        ops.iter()
            .zip(execution_counts(region, ops, trace.weight))
            .map(|(op, count)| cost(op) * u64::from(count.arriving))
            .sum()
    };
    region.traces.iter().map(of_trace).sum()
}

pub fn looks_promising(region: &Region) -> bool {
    let all = total(region, |_| 1);
    100 * total(region, |op| op.uses_variable().into()) >= LEAST_VARIABLE_USES * all
        && 100 * total(region, |op| op.is_stack_traffic().into()) >= LEAST_STACK_TRAFFIC * all
}

pub fn is_cheaper(new: &Region, old: &Region) -> bool {
    100 * total(new, |op| cost(op, new)) <= MAX_COST * total(old, |op| cost(op, old))
}

/// In host instructions, roughly.
fn cost(op: &Op, region: &Region) -> u64 {
    match op.opcode {
        Opcode::SafePoint if Guard::of(op).is_some() => 5,
        Opcode::BranchIfDifferent | Opcode::BranchIfEqual => 4,
        Opcode::Jump if op.exit.is_some_and(|exit| matches!(region[exit].target, Target::Trace(_))) => 0,
        _ if op.stores() => 2,
        _ => 1,
    }
}
