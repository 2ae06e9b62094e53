//! Cuts a trace's dependence graph into strands.
//!
//! An operation's *critical successor* is the one on its longest path to the end of the trace. An operation continues
//! the *chain* of the latest predecessor whose critical successor it is. So critical paths stay whole, and what is off
//! them starts a chain of its own, at whose head it can issue early. The scheduler places chains; afterwards they are
//! laid end to end in as many strands as the machine has.

use super::{MAX_STRANDS, StrandOp};
use crate::dependence::{Dependence, Graph};
use crate::machine::Machine;

const STRANDS_PER_CLUSTER: usize = 4;
const MIN_STRANDS: usize = 8;

#[derive(Clone, Copy, Default)]
pub(crate) struct ChainLink {
    /// The cycles from the operation's issue to the end of the trace, by its longest path.
    pub height: u32,
    /// The operation before it in its chain.
    pub follows: Option<u32>,
    pub is_continued: bool,
    critical_successor: Option<u32>,
    /// Ranks candidates for that: by the length of the path, and then by whether a value passes.
    successor_rank: u32,
    strand: u8,
}

#[derive(Clone, Copy, Default)]
struct StrandTail {
    cluster: u8,
    /// The operation that it holds last, and when that was placed.
    tail: u32,
    placed_at: usize,
}

#[derive(Clone, Default)]
pub(crate) struct Chains {
    /// One for each operation of the trace.
    pub links: Vec<ChainLink>,
    strands: Vec<StrandTail>,
}

impl Chains {
    pub fn partition(&mut self, graph: &Graph) {
        self.links.clear();
        self.links.resize(graph.nodes.len(), ChainLink::default());
        for op in (0..graph.nodes.len()).rev() {
            let height = self.links[op].height;
            for edge in graph.edges_to(op) {
                let earlier = &mut self.links[edge.from as usize];
                let rank = 2 * (height + edge.latency) + u32::from(matches!(edge.kind, Dependence::Flow(_)));
                if rank >= earlier.successor_rank {
                    earlier.critical_successor = Some(op as u32);
                    earlier.successor_rank = rank;
                    earlier.height = height + edge.latency;
                }
            }
        }
        for op in 0..graph.nodes.len() {
            let predecessors = graph
                .edges_to(op)
                .iter()
                .filter(|edge| self.links[edge.from as usize].critical_successor == Some(op as u32));
            if let Some(edge) = predecessors.max_by_key(|edge| (matches!(edge.kind, Dependence::Flow(_)), edge.from)) {
                self.links[op].follows = Some(edge.from);
                self.links[edge.from as usize].is_continued = true;
            }
        }
    }

    /// Gives a strand to each of `issued`, which are operations with their clusters in the order of issue. Returns how
    /// many strands there are.
    pub fn assign(
        &mut self,
        graph: &Graph,
        machine: &Machine,
        issued: impl Iterator<Item = (u32, u8)>,
        out: &mut Vec<StrandOp>,
    ) -> u8 {
        let most = (machine.clusters * STRANDS_PER_CLUSTER).clamp(MIN_STRANDS, MAX_STRANDS);
        let quota = most.min(machine.registers.accumulator) / machine.clusters;
        self.strands.clear();
        for (placed_at, (op, cluster)) in issued.enumerate() {
            let inherited = self.links[op as usize].follows.map(|previous| self.links[previous as usize].strand);
            let inherited = inherited.filter(|&strand| self.strands[usize::from(strand)].cluster == cluster);
            let strand = inherited.unwrap_or_else(|| self.strand_for_head(graph, op, cluster, quota));
            self.strands[usize::from(strand)] = StrandTail { cluster, tail: op, placed_at };
            self.links[op as usize].strand = strand;
            out.push(StrandOp { strand, cluster, ..StrandOp::default() });
        }
        self.strands.len().max(1) as u8
    }

    /// Prefers a finished strand that the operation has to wait for anyway, then a new one, then the longest idle.
    fn strand_for_head(&mut self, graph: &Graph, op: u32, cluster: u8, quota: usize) -> u8 {
        let local = || (0..).zip(&self.strands).filter(|(_, strand)| strand.cluster == cluster);
        let is_finished = |strand: &StrandTail| !self.links[strand.tail as usize].is_continued;
        let is_awaited = |strand: &StrandTail| graph.edges_to(op as usize).iter().any(|edge| edge.from == strand.tail);
        let awaited = local().find(|(_, strand)| is_finished(strand) && is_awaited(strand));
        let idle = || local().min_by_key(|(_, strand)| (!is_finished(strand), strand.placed_at));
        if let Some((index, _)) = awaited {
            return index;
        }
        if local().count() >= quota
            && let Some((index, _)) = idle()
        {
            return index;
        }
        self.strands.push(StrandTail::default());
        self.strands.len() as u8 - 1
    }
}
