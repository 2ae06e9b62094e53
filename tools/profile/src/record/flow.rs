//! Works out from a hot region's counters how control flowed through it, and so which class of code it is.

use std::collections::{BTreeMap, BTreeSet};

use plait_frontend::call_events::block_begun_by;
use plait_frontend::ir::{Event, Exit, ExitId, Op, Opcode, Region, Target, TraceId};
use plait_runtime::dispatcher::Counts;

use crate::schema::Class;

/// One of a region's exits, and how often it was taken.
pub struct ExitCount {
    pub trace: usize,
    /// The guest address of the instruction.
    pub from: u64,
    id: ExitId,
    pub exit: Exit,
    pub taken: u64,
    /// How often it was reached and not taken.
    pub passed: u64,
}

impl ExitCount {
    /// The trace that it leads to, at once or after a call.
    fn onward(&self) -> Option<usize> {
        let trace = match self.exit.target {
            Target::Trace(trace) => Some(trace),
            _ => self.exit.call.and_then(|call| call.continuation),
        };
        trace.map(|TraceId(index)| index as usize)
    }
}

/// A trace that control comes back to.
pub struct NaturalLoop {
    pub trace: usize,
    pub back_edges: usize,
    pub entries: u64,
    pub iterations: u64,
}

pub struct ControlFlow {
    /// How often each trace began.
    pub traces: Vec<u64>,
    pub edges: Vec<ExitCount>,
    pub cycles: Vec<NaturalLoop>,
    pub entries: u64,
}

/// What else the class of a region depends on.
pub struct RegionContext {
    pub cycles_per_entry: f64,
    pub instructions_per_call: u64,
    pub call_sites: usize,
    /// How many of its indirect jumps went to another function.
    pub tail_calls: u64,
}

fn count_of(op: &Op, counts: &Counts) -> Option<u64> {
    block_begun_by(op).map(|block| counts.executions(block))
}

impl ControlFlow {
    pub fn of(code: &Region, counts: &Counts) -> ControlFlow {
        let mut traces = Vec::new();
        let mut edges = Vec::new();
        for (trace, ops) in code.traces.iter().map(|trace| code.ops_of(trace)).enumerate() {
            let next_count = |from: usize| ops[from..].iter().find_map(|op| count_of(op, counts));
            let mut reached = next_count(0).unwrap_or(0);
            traces.push(reached);
            for (position, op) in ops.iter().enumerate() {
                reached = count_of(op, counts).unwrap_or(reached);
                let is_guests = |exit: &Exit| exit.target != Target::Event(Event::Stale);
                let Some((id, exit)) = op.exit.map(|id| (id, code[id])).filter(|(_, exit)| is_guests(exit)) else {
                    continue;
                };
                let passed = if op.opcode == Opcode::Jump { 0 } else { next_count(position).unwrap_or(0).min(reached) };
                edges.push(ExitCount { trace, from: code[op.site].address, id, exit, taken: reached - passed, passed });
                reached = passed;
            }
        }
        let internal: u64 = edges.iter().filter(|edge| edge.onward().is_some()).map(|edge| edge.taken).sum();
        let entries = traces.iter().sum::<u64>().saturating_sub(internal).max(1);
        let mut flow = ControlFlow { traces, edges, cycles: Vec::new(), entries };
        let mut back_edges = BTreeMap::new();
        flow.find_back_edges(0, &mut Vec::new(), &mut vec![false; code.traces.len()], &mut back_edges);
        flow.cycles = back_edges.into_iter().map(|(head, latches)| flow.cycle(head, &latches)).collect();
        flow.cycles.sort_by_key(|cycle| std::cmp::Reverse(cycle.iterations));
        flow
    }

    /// How many low bits a count loses as a weight, which leaves the translator room to add weights up.
    pub fn shift(&self) -> u32 {
        self.traces.iter().max().and_then(|most| most.checked_ilog2()).unwrap_or(0).saturating_sub(27)
    }

    /// Replaces the estimates in `code` with the counts. The translator then shares them out among the traces it adds.
    pub fn weigh(&self, code: &mut Region) {
        let weight = |count: u64| (count >> self.shift()) as u32;
        for (trace, &count) in code.traces.iter_mut().zip(&self.traces) {
            trace.weight = weight(count);
        }
        for edge in &self.edges {
            code[edge.id].weight = weight(edge.taken);
        }
    }

    /// The two ends of each edge between traces that was taken, and how often.
    fn steps(&self) -> impl Iterator<Item = (usize, usize, u64)> {
        self.edges
            .iter()
            .filter(|edge| edge.taken > 0)
            .filter_map(|edge| Some((edge.trace, edge.onward()?, edge.taken)))
    }

    /// Searches depth first. An edge back to a trace on the `path` closes a loop, and is listed under that trace.
    fn find_back_edges(
        &self,
        trace: usize,
        path: &mut Vec<usize>,
        seen: &mut [bool],
        found: &mut BTreeMap<usize, Vec<usize>>,
    ) {
        seen[trace] = true;
        path.push(trace);
        for (_, to, _) in self.steps().filter(|&(from, ..)| from == trace) {
            if path.contains(&to) {
                found.entry(to).or_default().push(trace);
            } else if !seen[to] {
                self.find_back_edges(to, path, seen, found);
            }
        }
        path.pop();
    }

    /// The loop's body is what leads to its `latches` without passing its `head`. It may be entered anywhere.
    fn cycle(&self, head: usize, latches: &[usize]) -> NaturalLoop {
        let mut body = BTreeSet::from([head]);
        let mut waiting = latches.to_vec();
        while let Some(trace) = waiting.pop() {
            if body.insert(trace) {
                waiting.extend(self.steps().filter(|&(_, to, _)| to == trace).map(|(from, ..)| from));
            }
        }
        let within = self.steps().filter(|(from, to, _)| body.contains(from) && body.contains(to));
        let begun: u64 = body.iter().map(|&trace| self.traces[trace]).sum();
        let entries = begun.saturating_sub(within.map(|(.., taken)| taken).sum()).max(1);
        NaturalLoop { trace: head, back_edges: latches.len(), entries, iterations: self.traces[head] }
    }

    pub fn class(&self, around: &RegionContext) -> Class {
        const SHORT_CYCLES: f64 = 30.0;
        const LARGE_ROUTINE: u64 = 200;
        const MANY_CALL_SITES: usize = 8;
        let taken = |wanted: &dyn Fn(&ExitCount) -> bool| {
            self.edges.iter().filter(|edge| wanted(edge)).map(|edge| edge.taken).sum::<u64>()
        };
        let is_dispatch = |edge: &ExitCount| edge.exit.target == Target::Indirect && edge.exit.call.is_none();
        let main_loop = self
            .cycles
            .first()
            .filter(|cycle| cycle.iterations >= 2 * cycle.entries && cycle.iterations >= self.entries);
        let passes = main_loop.map_or(self.entries, |cycle| cycle.iterations);
        let is_common = |count: u64| count.saturating_mul(16) >= passes;

        if taken(&is_dispatch).saturating_sub(around.tail_calls).saturating_mul(3) >= passes {
            return Class::Switch;
        }
        let makes_calls = is_common(taken(&|edge| edge.exit.call.is_some()));
        if main_loop.is_some() {
            // A nest has one branch that goes both ways for each of its loops.
            let forks = self.edges.iter().filter(|edge| is_common(edge.taken) && is_common(edge.passed)).count();
            let short_loops = self.cycles.iter().filter(|cycle| is_common(cycle.entries)).count();
            let is_tangled = self.cycles.iter().any(|cycle| cycle.back_edges > 2) || forks > short_loops;
            return if is_tangled || makes_calls { Class::ComplexLoop } else { Class::SimpleLoop };
        }
        match around {
            RegionContext { call_sites: MANY_CALL_SITES.., .. } => Class::Library,
            RegionContext { instructions_per_call: ..LARGE_ROUTINE, cycles_per_entry: ..=SHORT_CYCLES, .. } => {
                Class::ShortAcyclic
            }
            _ => Class::Bulky,
        }
    }
}
