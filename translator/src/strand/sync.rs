//! Sets sync bits and tokens, so that the scoreboard alone enforces a trace's dependences.
//!
//! A bit says only that *some* value is in a register, so it orders two operations only if the later one cannot arrive
//! in time to see an older value. The allocator tracks what each operation is sure to follow, trusts the scoreboard
//! where that is enough, and spends a token on each dependence that remains.

use plait_frontend::ir::{Bank, Op, Reg};

use super::vector_clock::{VectorClock, VectorClocks};
use super::{StrandOp, Strands, Token};
use crate::dependence::{Dependence, Graph};
use crate::registers::RegMap;

/// When a register's current value can be told from those before it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Distinct {
    /// The trace has not touched the register.
    #[default]
    Untouched,
    /// The register is unavailable from the trace's entrance until this value is in it.
    Always,
    /// Once this operation has freed the value before it.
    After(u32),
    Never,
}

/// A dependence of the current operation that the scoreboard enforces.
#[derive(Clone, Copy)]
struct ScoreboardEdge {
    from: u32,
    /// It holds only if the current operation is known to follow this one.
    provided_after: Option<u32>,
}

#[derive(Clone, Default)]
pub(crate) struct Synchroniser {
    clocks: VectorClocks,
    distinct: RegMap<Distinct>,
    scoreboard_edges: Vec<ScoreboardEdge>,
    unmet: Vec<u32>,
}

impl Synchroniser {
    /// Completes the strand form of a trace, whose operations start at `first` in the region.
    pub fn synchronise(&mut self, graph: &Graph, ops: &[Op], trace: usize, first: usize, strands: &mut Strands) {
        let Strands { traces, ops: strand_ops, awaited, waits } = strands;
        let trace = &mut traces[trace];
        let strand_ops = &mut strand_ops[first..];
        self.clocks.clear();
        self.distinct.clear();
        trace.awaited.start = awaited.len() as u32;
        for (index, op) in ops.iter().enumerate() {
            self.scoreboard_edges.clear();
            self.await_sources(graph, index, op);
            let is_common = |reg: Reg| reg.bank() != Bank::Accumulator && !graph.is_renamed(reg);
            for (position, reg) in op.writes().enumerate().filter(|&(_, reg)| is_common(reg)) {
                let is_first = self.distinct.get(reg) == Distinct::Untouched;
                if is_first {
                    awaited.push(reg);
                }
                let freer = self.claim(graph, ops, index, reg, strand_ops);
                strand_ops[index].claims |= u8::from(freer.is_some()) << position;
                *self.distinct.at(reg) =
                    if is_first { Distinct::Always } else { freer.map_or(Distinct::Never, Distinct::After) };
            }

            let mut known = self.clocks.start(strand_ops[index].strand);
            let first_wait = waits.len() as u32;
            while let Some(earlier) = self.next_token(graph, index, &mut known) {
                let signal = &mut strand_ops[earlier as usize].signal;
                if signal.is_none() {
                    *signal = Some(Token(trace.tokens));
                    trace.tokens += 1;
                }
                waits.extend(*signal);
            }
            strand_ops[index].waits = first_wait..waits.len() as u32;
            self.clocks.push(strand_ops[index].strand, known);
        }
        trace.awaited.end = awaited.len() as u32;
    }

    fn await_sources(&mut self, graph: &Graph, index: usize, op: &Op) {
        for edge in graph.edges_to(index) {
            let Dependence::Flow(reg) = edge.kind else { continue };
            match if graph.is_renamed(reg) { Distinct::Always } else { self.distinct.get(reg) } {
                Distinct::Always => {
                    self.scoreboard_edges.push(ScoreboardEdge { from: edge.from, provided_after: None })
                }
                Distinct::After(freer) => {
                    self.scoreboard_edges.push(ScoreboardEdge { from: edge.from, provided_after: Some(freer) })
                }
                Distinct::Untouched | Distinct::Never => {}
            }
        }
        for reg in op.reads() {
            if self.distinct.get(reg) == Distinct::Untouched {
                *self.distinct.at(reg) = Distinct::Never;
            }
        }
    }

    /// Has the last reader of the value in `reg` free it for the operation at `index`, if one is surely last.
    fn claim(&mut self, graph: &Graph, ops: &[Op], index: usize, reg: Reg, strand_ops: &mut [StrandOp]) -> Option<u32> {
        let earlier = |kind| graph.edges_to(index).iter().filter(move |edge| edge.kind == kind).map(|edge| edge.from);
        let freer = earlier(Dependence::Anti(reg)).max()?;
        let is_last = earlier(Dependence::Anti(reg)).all(|op| self.clocks.has_issued(self.clocks.after(freer), op));
        let namings = ops[index].reads().chain(ops[index].writes()).filter(|&named| named == reg).count();
        if !is_last || namings > 1 {
            return None;
        }
        strand_ops[freer as usize].frees |= 1 << ops[freer as usize].reads().position(|read| read == reg)?;
        self.scoreboard_edges
            .push(ScoreboardEdge { from: freer, provided_after: earlier(Dependence::Output(reg)).next() });
        Some(freer)
    }

    /// Adds to `known` all that the scoreboard ensures, and then one more operation, which needs a token.
    fn next_token(&mut self, graph: &Graph, index: usize, known: &mut VectorClock) -> Option<u32> {
        let clocks = &self.clocks;
        let holds =
            |known: &VectorClock, condition: Option<u32>| condition.is_none_or(|op| clocks.has_issued(known, op));
        while let Some(position) = self.scoreboard_edges.iter().position(|edge| holds(known, edge.provided_after)) {
            clocks.join(known, self.scoreboard_edges.swap_remove(position).from);
        }
        self.unmet.clear();
        self.unmet
            .extend(graph.edges_to(index).iter().map(|edge| edge.from).filter(|&op| !clocks.has_issued(known, op)));
        // The latest implies the most. One that the scoreboard may yet enforce is left until last.
        let may_be_enforced = |op: u32| self.scoreboard_edges.iter().any(|edge| edge.from == op);
        let earlier = self.unmet.iter().copied().max_by_key(|&op| (!may_be_enforced(op), op))?;
        clocks.join(known, earlier);
        Some(earlier)
    }
}
