//! Lower bounds on a loop's initiation interval.

use plait_frontend::ir::Class;

use super::body::Body;
use crate::machine::Machine;

/// ResMII: the cycles that the busiest set of units needs for one iteration and the loop's branch.
pub(super) fn resources(body: &Body, machine: &Machine) -> u32 {
    let unit_sets: Vec<u32> =
        body.classes.iter().chain(&[Class::Branch]).map(|&class| machine.units_for(class)).collect();
    let cycles_on = |units: u32| {
        (unit_sets.iter().filter(|&&unit_set| unit_set & !units == 0).count() as u32).div_ceil(units.count_ones())
    };
    unit_sets.iter().map(|&units| cycles_on(units)).fold(unit_sets.len().div_ceil(machine.issue_width) as u32, u32::max)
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
