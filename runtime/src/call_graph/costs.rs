//! What threads hand in, and the totals that are made of it.

use plait_frontend::instrument::BlockId;
use rustc_hash::FxHashMap;

use super::simulation::{Activity, AllOutcomes, Outcomes};
use super::{Edge, Graph, HotRegion};
use crate::dispatcher::Counts;

#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct ThreadTotal {
    pub pid: u64,
    pub tid: u64,
    pub instructions: u64,
}

/// Where something was simulated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Place {
    pub function: u32,
    /// Of any byte of the instruction.
    pub address: u64,
    pub activity: Activity,
}

/// All that a process has counted.
#[non_exhaustive]
pub struct Totals<'a> {
    /// Of the selected functions and their callees, with each repeated string instruction counted once.
    pub counts: Counts,
    /// By block, and by the instruction's index in it.
    pub repetitions: &'a FxHashMap<(BlockId, u32), u64>,
    pub graph: &'a mut Graph,
    pub events: &'a FxHashMap<Place, Outcomes>,
    /// Empty unless the simulation [is inclusive](super::Simulation::is_inclusive).
    pub edge_events: &'a FxHashMap<Edge, AllOutcomes>,
    pub regions: &'a [HotRegion],
    pub threads: &'a [ThreadTotal],
    block_functions: &'a [u32],
}

impl Totals<'_> {
    /// The number of the function that a block with instructions lies in.
    pub fn function_of(&self, block: BlockId) -> u32 {
        self.block_functions.get(block.0 as usize).copied().unwrap_or(0)
    }
}

#[derive(Default)]
pub(super) struct Costs {
    pub graph: Graph,
    pub corrections: Corrections,
    pub events: FxHashMap<Place, Outcomes>,
    pub edge_events: FxHashMap<Edge, AllOutcomes>,
}

impl Costs {
    pub fn totals<'a>(
        &'a mut self,
        counts: &Counts,
        regions: &'a [HotRegion],
        threads: &'a [ThreadTotal],
        block_functions: &'a [u32],
    ) -> Totals<'a> {
        let Costs { graph, corrections, events, edge_events } = self;
        let mut counts = counts.clone();
        corrections.apply_to(&mut counts);
        // Another thread may have gone on translating since the counts were taken. What it made has not run.
        let known = counts.blocks().count();
        let is_later = |region: &HotRegion| region.blocks().any(|BlockId(block)| block as usize > known);
        let regions = &regions[..regions.iter().position(is_later).unwrap_or(regions.len())];
        Totals {
            counts,
            repetitions: &corrections.repetitions,
            graph,
            events,
            edge_events,
            regions,
            threads,
            block_functions,
        }
    }
}

/// What the records say of blocks, and their counters do not.
#[derive(Default)]
pub(super) struct Corrections {
    /// Of the blocks that have no counters.
    executions: FxHashMap<BlockId, u64>,
    /// How often a block counted only so many of its instructions.
    cuts: FxHashMap<(BlockId, u32), u64>,
    repetitions: FxHashMap<(BlockId, u32), u64>,
}

impl Corrections {
    pub fn add_executions(&mut self, block: BlockId, times: u64) {
        *self.executions.entry(block).or_default() += times;
    }

    pub fn cut_short(&mut self, block: BlockId, completed: u32, times: u64) {
        *self.cuts.entry((block, completed)).or_default() += times;
    }

    pub fn add_repetitions(&mut self, block: BlockId, index: u32, times: u64) {
        let total = self.repetitions.entry((block, index)).or_default();
        *total = total.saturating_add(times);
    }

    pub fn move_into(&mut self, total: &mut Corrections) {
        self.executions.drain().for_each(|(block, times)| total.add_executions(block, times));
        self.cuts.drain().for_each(|((block, completed), times)| total.cut_short(block, completed, times));
        self.repetitions.drain().for_each(|((block, index), times)| total.add_repetitions(block, index, times));
    }

    fn apply_to(&self, counts: &mut Counts) {
        self.executions.iter().for_each(|(&block, &times)| counts.add_executions(block, times));
        self.cuts.iter().for_each(|(&(block, completed), &times)| counts.cut_short(block, completed, times));
    }
}
