//! Chooses the [path](crate::counting::Paths) for each point of a counted region, so that the likely ways need no code.

use plait_frontend::ir::{Exit, ExitId, Op, Opcode, Operand, Region, Target};

use crate::counting::{Path, Paths};

pub struct Route<'a> {
    pub paths: &'a mut Paths,
    /// The path at the head of each trace, once it is chosen.
    heads: Vec<Option<Path>>,
    /// The path while each operation runs.
    pub at: Vec<Path>,
}

impl<'a> Route<'a> {
    /// No operation of the region may have a guard.
    pub fn plan(region: &Region, paths: &'a mut Paths) -> Route<'a> {
        let main_ways = main_ways(region);
        let heads = main_ways.iter().map(|way| way.is_none().then_some(Path::EMPTY)).collect();
        let mut route = Route { paths, heads, at: vec![Path::EMPTY; region.ops.len()] };
        for (index, trace) in region.traces.iter().enumerate() {
            let (mut path, mut flow) = (*route.heads[index].get_or_insert_default(), trace.weight);
            let ops = region.ops_of(trace);
            for (position, op) in ops.iter().enumerate() {
                if op.opcode == Opcode::Tally {
                    let [run, instructions] = [op.a, op.b].map(|operand| operand.constant().unwrap_or(0) as u32);
                    path = route.paths.extend(path, run, instructions);
                } else if let Some(id) = op.exit {
                    let exit = region[id];
                    if let Target::Trace(to) = exit.target
                        && main_ways[to.0 as usize] == Some(id)
                    {
                        route.heads[to.0 as usize] = Some(path);
                    }
                    // A chord that comes before its branch saves a jump, but is also paid for when that is not taken.
                    if matches!(op.opcode, Opcode::Branch(_)) && exit.weight > flow / 2 {
                        path = route.beyond(exit).unwrap_or(path);
                    }
                    flow = flow.saturating_sub(exit.weight);
                } else if begins_passage(op, ops.get(position + 1)) {
                    path = Path::EMPTY;
                }
                route.at[trace.ops.start as usize + position] = path;
            }
        }
        route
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
fn main_ways(region: &Region) -> Vec<Option<ExitId>> {
    let mut ways: Vec<Option<ExitId>> = vec![None; region.traces.len()];
    let mut repeats = vec![0u32; region.traces.len()];
    for (from, trace) in region.traces.iter().enumerate() {
        for id in region.ops_of(trace).iter().filter_map(|op| op.exit) {
            let Exit { target: Target::Trace(to), weight, .. } = region[id] else { continue };
            let to = to.0 as usize;
            if to <= from {
                repeats[to] = repeats[to].saturating_add(weight);
            } else if ways[to].is_none_or(|way| region[way].weight < weight) {
                ways[to] = Some(id);
            }
        }
    }
    // Every other way in needs a chord, also those from other regions.
    for ((way, trace), repeats) in ways.iter_mut().zip(&region.traces).zip(repeats) {
        way.take_if(|way| region[*way].weight < trace.weight.saturating_sub(repeats) / 3);
    }
    ways
}

/// Whether `op` is a note that is always made, or loads the value for one. The region is about to be left.
fn begins_passage(op: &Op, next: Option<&Op>) -> bool {
    let is_certain = |op: &Op| op.opcode == Opcode::Note && op.c == Operand::None;
    is_certain(op) || next.is_some_and(|next| is_certain(next) && next.a != Operand::None && next.a == op.dst)
}
