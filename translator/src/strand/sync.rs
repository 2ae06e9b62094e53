//! Sets sync bits and tokens, so that the scoreboard alone enforces a trace's dependences.
//!
//! A bit says only that *some* value is in a register, so it orders two operations only if the later one cannot arrive
//! in time to see an older value. The allocator tracks what each operation is sure to follow, trusts the scoreboard
//! where that is enough, and spends a token on each dependence that remains.

use plait_frontend::ir::{Bank, Op, Reg};

use super::progress::{Progress, Timeline};
use super::{Stranded, Strands, Token};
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

#[derive(Clone, Default)]
pub(crate) struct Synchroniser {
    timeline: Timeline,
    distinct: RegMap<Distinct>,
    /// Dependences that the scoreboard enforces: the earlier operation, and one that the later must be known to follow.
    offers: Vec<(u32, Option<u32>)>,
    unmet: Vec<u32>,
}

impl Synchroniser {
    /// Completes the strand form of a trace, whose operations start at `first` in the region.
    pub fn synchronise(&mut self, graph: &Graph, ops: &[Op], trace: usize, first: usize, strands: &mut Strands) {
        let Strands { traces, ops: places, awaited, waits } = strands;
        let (trace, places) = (&mut traces[trace], &mut places[first..]);
        self.timeline.clear();
        self.distinct.clear();
        trace.awaited.start = awaited.len() as u32;
        for (index, op) in ops.iter().enumerate() {
            self.offers.clear();
            self.await_sources(graph, index, op);
            for (position, reg) in op.writes().enumerate().filter(|(_, reg)| reg.bank() != Bank::Accumulator) {
                let is_first = self.distinct.get(reg) == Distinct::Untouched;
                awaited.extend(is_first.then_some(reg));
                let freer = self.claim(graph, ops, index, reg, places);
                places[index].claims |= u8::from(freer.is_some()) << position;
                *self.distinct.at(reg) =
                    if is_first { Distinct::Always } else { freer.map_or(Distinct::Never, Distinct::After) };
            }

            let mut known = self.timeline.start(places[index].strand);
            let first_wait = waits.len() as u32;
            while let Some(earlier) = self.next_token(graph, index, &mut known) {
                waits.push(*places[earlier as usize].signal.get_or_insert_with(|| {
                    trace.tokens += 1;
                    Token(trace.tokens - 1)
                }));
            }
            places[index].waits = first_wait..waits.len() as u32;
            self.timeline.push(places[index].strand, known);
        }
        trace.awaited.end = awaited.len() as u32;
    }

    fn await_sources(&mut self, graph: &Graph, index: usize, op: &Op) {
        for edge in graph.edges_to(index) {
            let Dependence::Flow(reg) = edge.kind else { continue };
            match self.distinct.get(reg) {
                Distinct::Always => self.offers.push((edge.from, None)),
                Distinct::After(freer) => self.offers.push((edge.from, Some(freer))),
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
    fn claim(&mut self, graph: &Graph, ops: &[Op], index: usize, reg: Reg, places: &mut [Stranded]) -> Option<u32> {
        let earlier = |kind| graph.edges_to(index).iter().filter(move |edge| edge.kind == kind).map(|edge| edge.from);
        let freer = earlier(Dependence::Anti(reg)).max()?;
        let is_last = earlier(Dependence::Anti(reg)).all(|op| self.timeline.has_issued(self.timeline.after(freer), op));
        if !is_last || ops[index].reads().any(|read| read == reg) {
            return None;
        }
        places[freer as usize].frees |= 1 << ops[freer as usize].reads().position(|read| read == reg)?;
        self.offers.push((freer, earlier(Dependence::Output(reg)).next()));
        Some(freer)
    }

    /// Adds to `known` all that the scoreboard ensures, and then one more operation, which needs a token.
    fn next_token(&mut self, graph: &Graph, index: usize, known: &mut Progress) -> Option<u32> {
        let timeline = &self.timeline;
        let holds =
            |known: &Progress, condition: Option<u32>| condition.is_none_or(|op| timeline.has_issued(known, op));
        while let Some(offer) = self.offers.iter().position(|&(_, condition)| holds(known, condition)) {
            timeline.learn(known, self.offers.swap_remove(offer).0);
        }
        self.unmet.clear();
        self.unmet
            .extend(graph.edges_to(index).iter().map(|edge| edge.from).filter(|&op| !timeline.has_issued(known, op)));
        // The latest implies the most. One that the scoreboard may yet enforce is left until last.
        let is_offered = |op: u32| self.offers.iter().any(|&(offered, _)| offered == op);
        let earlier = self.unmet.iter().copied().max_by_key(|&op| (!is_offered(op), op))?;
        timeline.learn(known, earlier);
        Some(earlier)
    }
}
