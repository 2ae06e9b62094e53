//! Cuts a trace into strands from its true dependences, for a machine that retires in program order.
//!
//! [Chains](super::partition) stay whole. A strand holds a head while it has operations waiting, so the fewer the better:
//! a chain goes behind one that it has to wait for anyway, and otherwise starts a strand while the trace may have more.

use super::vector_clock::{VectorClock, VectorClocks};
use super::{Chains, MAX_STRANDS, StrandOp};
use crate::dependence::Graph;
use crate::machine::Machine;

/// Where one operation has been put.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub strand: u8,
    /// The operation before it in its strand.
    pub follows: Option<u32>,
    /// When it would issue, if the trace's live-ins were there at its launch and no load missed.
    pub cycle: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Cutter {
    /// These two describe the latest trace.
    pub(super) placements: Vec<Placement>,
    pub(super) clocks: VectorClocks,
    /// The last operation of each strand so far.
    tails: Vec<u32>,
}

impl Cutter {
    /// Adds an entry to `out` for each operation, and returns how many strands there are.
    pub fn cut(&mut self, graph: &Graph, chains: &Chains, machine: &Machine, out: &mut Vec<StrandOp>) -> u8 {
        let most = MAX_STRANDS.min(machine.registers.accumulator);
        self.placements.clear();
        self.clocks.clear();
        self.tails.clear();
        for (op, link) in (0..).zip(&chains.links) {
            let mut known = VectorClock::default();
            let mut cycle = 0;
            for edge in graph.edges_to(op as usize) {
                self.clocks.join(&mut known, edge.from);
                cycle = cycle.max(self.placements[edge.from as usize].cycle + edge.latency);
            }
            let follows = match link.follows {
                Some(previous) => Some(self.tails[usize::from(self.placements[previous as usize].strand)]),
                None => self.tail_for_chain(chains, &known, most),
            };
            let strand = follows.map_or(self.tails.len() as u8, |tail| self.placements[tail as usize].strand);
            match follows {
                Some(tail) => {
                    self.clocks.join(&mut known, tail);
                    cycle = cycle.max(self.placements[tail as usize].cycle + 1);
                    self.tails[usize::from(strand)] = op;
                }
                None => self.tails.push(op),
            }
            self.clocks.push(strand, known);
            self.placements.push(Placement { strand, follows, cycle });
            out.push(StrandOp { strand, ..StrandOp::default() });
        }
        self.tails.len().max(1) as u8
    }

    /// The operation that a new chain goes behind, unless it gets a strand of its own.
    fn tail_for_chain(&self, chains: &Chains, known: &VectorClock, most: usize) -> Option<u32> {
        let tails = || self.tails.iter().copied();
        let is_open = |tail: u32| chains.links[tail as usize].is_continued;
        let awaited = tails().filter(|&tail| !is_open(tail) && self.clocks.has_issued(known, tail)).max();
        if awaited.is_some() || self.tails.len() < most {
            return awaited;
        }
        tails().min_by_key(|&tail| (is_open(tail), tail))
    }
}
