//! Chooses the [path](crate::cpu::Paths) for each point of a counted region, so that the likely ways need no code.

use plait_frontend::ir::{Exit, ExitId, Op, Opcode, Operand, Reg, Region, Target};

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
    pub fn plan(region: &Region, paths: &'a mut Paths) -> PathPlan<'a> {
        let main_entrances = main_entrances(region);
        let heads = main_entrances.iter().map(|entrance| entrance.is_none().then_some(Path::EMPTY)).collect();
        let mut path_plan = PathPlan { paths, heads, at: vec![Path::EMPTY; region.ops.len()] };
        for (index, trace) in region.traces.iter().enumerate() {
            let (mut path, mut flow) = (*path_plan.heads[index].get_or_insert_default(), trace.weight);
            for (op, position) in region.ops_of(trace).iter().zip(trace.ops.start as usize..) {
                if op.opcode == Opcode::Tally {
                    let [block, instructions] = [op.a, op.b].map(|operand| operand.constant().unwrap_or(0) as u32);
                    path = path_plan.paths.extend(path, block, instructions);
                }
                path_plan.at[position] = path;
                let Some((id, exit)) = op.exit.map(|id| (id, region[id])) else { continue };
                if let Target::Trace(to) = exit.target
                    && main_entrances[to.0 as usize] == Some(id)
                {
                    path_plan.heads[to.0 as usize] = Some(path);
                }
                // A chord that comes before its branch saves a jump, but is also paid for when that is not taken.
                if op.opcode == Opcode::Jump || matches!(op.opcode, Opcode::Branch(_)) && exit.weight > flow / 2 {
                    path = path_plan.beyond(exit).unwrap_or(path);
                    let first = trace.ops.start as usize;
                    path_plan.at[first + place_for_chord(&region.ops[first..position])..=position].fill(path);
                }
                flow = flow.saturating_sub(exit.weight);
            }
        }
        path_plan
    }

    pub fn head(&self, trace: usize) -> Path {
        self.heads.get(trace).copied().flatten().unwrap_or_default()
    }

    fn beyond(&self, exit: Exit) -> Option<Path> {
        match exit.target {
            Target::Trace(trace) => self.heads[trace.0 as usize],
            _ => Some(Path::EMPTY),
        }
    }
}

/// For each trace, the exit of an earlier one by which it is mostly reached, if there is one.
fn main_entrances(region: &Region) -> Vec<Option<ExitId>> {
    let mut entrances: Vec<Option<ExitId>> = vec![None; region.traces.len()];
    let mut repeats = vec![0u32; region.traces.len()];
    for (from, trace) in region.traces.iter().enumerate() {
        for id in region.ops_of(trace).iter().filter_map(|op| op.exit) {
            let Exit { target: Target::Trace(to), weight, .. } = region[id] else { continue };
            let to = to.0 as usize;
            if to <= from {
                repeats[to] = repeats[to].saturating_add(weight);
            } else if entrances[to].is_none_or(|entrance| region[entrance].weight < weight) {
                entrances[to] = Some(id);
            }
        }
    }
    // Every other entrance needs a chord, also those from other regions.
    for ((entrance, trace), repeats) in entrances.iter_mut().zip(&region.traces).zip(repeats) {
        entrance.take_if(|entrance| region[*entrance].weight < trace.weight.saturating_sub(repeats) / 3);
    }
    entrances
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
        Some(
            record
                - usize::from(
                    record > 0 && block[record].a != Operand::None && block[record - 1].dst == block[record].a,
                ),
        )
    };
    start + block.iter().rposition(replaces_flags).or_else(before_record).unwrap_or(block.len())
}
