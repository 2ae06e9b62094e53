//! Lower bounds on a loop's initiation interval.

use plait_frontend::ir::Class;

use super::body::Body;
use crate::machine::Machine;

/// ResMII: the cycles that the busiest set of units needs for one iteration and the loop's branch.
pub(super) fn resources(body: &Body, machine: &Machine) -> u32 {
    let needs = body
        .demands
        .iter()
        .zip(&body.ops)
        .map(|(&demand, op)| (machine.units_meeting(demand), machine.slots(op.class())));
    let needs: Vec<(u32, u32)> = needs.chain([(machine.units_for(Class::Branch), 1)]).collect();
    let cycles_on = |units: u32| {
        let confined = needs.iter().filter(|&&(usable, _)| usable & !units == 0);
        confined.map(|&(_, slots)| slots).sum::<u32>().div_ceil(units.count_ones())
    };
    let literal_halves: u32 = body.ops.iter().map(|op| machine.literal_halves(op)).sum();
    let for_bundles =
        (needs.len().div_ceil(machine.issue_width) as u32).max(literal_halves.div_ceil(machine.literal_room().max(1)));
    needs.iter().map(|&(units, _)| cycles_on(units)).fold(for_bundles, u32::max)
}

/// RecMII: the least interval at which no cycle of dependences needs more time than its iterations give it.
pub(super) fn recurrences(body: &Body) -> u32 {
    let longest: u32 = body.edges.iter().map(|edge| edge.latency).sum();
    let intervals: Vec<u32> = (1..=longest).collect();
    intervals.partition_point(|&interval| heights(body, interval).is_none()) as u32 + 1
}

/// The longest path from each operation, by Bellman-Ford. There are none if the interval is too short.
pub(super) fn heights(body: &Body, interval: u32) -> Option<Vec<i64>> {
    let mut heights = vec![0; body.ops.len()];
    for _ in 0..=body.ops.len() {
        let mut has_changed = false;
        for edge in body.edges.iter().rev() {
            let through = heights[edge.to] + edge.gap(interval);
            has_changed |= through > heights[edge.from];
            heights[edge.from] = through.max(heights[edge.from]);
        }
        if !has_changed {
            return Some(heights);
        }
    }
    None
}
