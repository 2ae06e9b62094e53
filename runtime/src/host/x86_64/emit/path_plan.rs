//! Chooses the [path](crate::cpu::Paths) for each point of a counted region, so that the likely ways need no code.
//!
//! As in Ball and Larus, the likeliest edge into each trace is part of a spanning tree, and only the chords are counted.

use plait_frontend::ir::{Exit, ExitId, Op, Opcode, Operand, Reg, Region, ScopeEdge, Target};

use crate::cpu::{Path, Paths};

pub struct PathPlan<'a> {
    pub paths: &'a mut Paths,
    /// The path at the head of each trace, once it is chosen.
    heads: Vec<Option<Path>>,
    /// The path while each operation runs.
    pub at: Vec<Path>,
}

impl<'a> PathPlan<'a> {
    /// No operation of the region may have a guard.
    pub fn new(region: &Region, paths: &'a mut Paths) -> PathPlan<'a> {
        let tree_edges = tree_edges(region);
        let heads = tree_edges.iter().map(|edge| edge.is_none().then_some(Path::EMPTY)).collect();
        let mut path_plan = PathPlan { paths, heads, at: vec![Path::EMPTY; region.ops.len()] };
        for (index, trace) in region.traces.iter().enumerate() {
            let mut path = *path_plan.heads[index].get_or_insert_default();
            let mut flow = trace.weight;
            for (op, position) in region.ops_of(trace).iter().zip(trace.ops.start as usize..) {
                let first = trace.ops.start as usize;
                let from_chord = || first + place_for_chord(&region.ops[first..position])..=position;
                if ScopeEdge::of(op).is_some() {
                    path = Path::EMPTY;
                    path_plan.at[from_chord()].fill(path);
                } else if op.opcode == Opcode::Tally {
                    let [block, instructions] = [op.a, op.b].map(|operand| operand.constant().unwrap_or(0) as u32);
                    path = path_plan.paths.extend(path, block, instructions);
                }
                path_plan.at[position] = path;
                let Some((id, exit)) = op.exit.map(|id| (id, region[id])) else { continue };
                if let Target::Trace(to) = exit.target
                    && tree_edges[to.0 as usize] == Some(id)
                {
                    path_plan.heads[to.0 as usize] = Some(path);
                }
                // A chord that comes before its branch saves a jump, but is also paid for when that is not taken.
                if op.opcode == Opcode::Jump || matches!(op.opcode, Opcode::Branch(_)) && exit.weight > flow / 2 {
                    path = path_plan.path_at_target(exit).unwrap_or(path);
                    path_plan.at[from_chord()].fill(path);
                }
                flow = flow.saturating_sub(exit.weight);
            }
        }
        path_plan
    }

    pub fn head(&self, trace: usize) -> Path {
        self.heads.get(trace).copied().flatten().unwrap_or_default()
    }

    fn path_at_target(&self, exit: Exit) -> Option<Path> {
        match exit.target {
            Target::Trace(trace) => self.heads[trace.0 as usize],
            _ => Some(Path::EMPTY),
        }
    }
}

/// For each trace, the exit of an earlier one by which it is mostly reached, if there is one.
fn tree_edges(region: &Region) -> Vec<Option<ExitId>> {
    let mut edges: Vec<Option<ExitId>> = vec![None; region.traces.len()];
    let mut repeats = vec![0u32; region.traces.len()];
    for (from, trace) in region.traces.iter().enumerate() {
        for id in region.ops_of(trace).iter().filter_map(|op| op.exit) {
            let Exit { target: Target::Trace(to), weight, .. } = region[id] else { continue };
            let to = to.0 as usize;
            if to <= from {
                repeats[to] = repeats[to].saturating_add(weight);
            } else if edges[to].is_none_or(|edge| region[edge].weight < weight) {
                edges[to] = Some(id);
            }
        }
    }
    // Every other edge needs a chord, also those from other regions.
    for ((edge, trace), repeats) in edges.iter_mut().zip(&region.traces).zip(repeats) {
        if edge.is_some_and(|exit| region[exit].weight < trace.weight.saturating_sub(repeats) / 3) {
            *edge = None;
        }
    }
    edges
}

/// Whether the flags that `op` finds are of no more use, even to a signal handler.
pub fn replaces_flags(op: &Op) -> bool {
    use Opcode::*;
    matches!(op.opcode, Add | Sub | Negate | And | Or | Xor | Compare | Test)
        && op.flags_out == Some(Reg::FLAGS)
        && !op.may_fault()
}

/// The index of the operation that a chord had best come before, if it is for the exit after `ops`.
fn place_for_chord(ops: &[Op]) -> usize {
    let start = ops.iter().rposition(|op| op.opcode == Opcode::Tally || op.exit.is_some()).map_or(0, |index| index + 1);
    let block = &ops[start..];
    // Failing that, it leaves the scratch registers free from where an indirect exit gets its address.
    let before_record = || {
        let record = block.iter().rposition(|op| op.opcode == Opcode::Note)?;
        let value = block[record].a;
        let follows_its_value = record > 0 && value != Operand::None && block[record - 1].dst == value;
        Some(if follows_its_value { record - 1 } else { record })
    };
    start + block.iter().rposition(replaces_flags).or_else(before_record).unwrap_or(block.len())
}
