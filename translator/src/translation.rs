//! What the translator is given, and what it makes.

use std::ops::AddAssign;

use plait_frontend::ir::{Access, Opcode, Region};
use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::bundle::{Bundle, Schedule};
use crate::strand::Strands;

/// A region in all its forms. Its vectors are reused from one translation to the next.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Translation {
    /// The operations. Once translated, they are in the order of the bundles' slots. Traces keep their indices, and
    /// those that the translator adds come after them.
    pub code: Region,
    pub bundles: Vec<Bundle>,
    /// One for each trace.
    pub schedules: Vec<Schedule>,
    /// After the hot route, the cycle in which each operation issues, counted from the start of its trace.
    pub issue_cycles: Vec<u32>,
    pub strands: Strands,
}

/// What the runtime knows that bears on a hot translation.
#[derive(Clone, Debug, Default)]
pub struct Hints {
    /// Whether another thread or process may see the guest's memory, or one page may have two addresses.
    pub memory_is_shared: bool,
    /// The addresses of guest instructions whose speculation keeps failing.
    pub failed_sites: FxHashSet<u64>,
    /// Leaves [`Translation::strands`] empty. The bundles mean the same, and come sooner.
    pub omit_sync_bits: bool,
    /// Lets an observer follow the guest's path: a branch that is converted away leaves a `safepoint` whose address is
    /// the flags that decided it.
    pub shows_every_branch: bool,
}

/// The size of one translation, or the sum of many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub regions: u64,
    pub strands: u64,
    pub sync_bits: u64,
    pub tokens: u64,
    pub bundles: u64,
    pub operations: u64,
    pub speculative_loads: u64,
    pub advanced_loads: u64,
    pub pipelined_loops: u64,
    /// Those whose interval is the least that their units and recurrences allow.
    pub loops_at_bound: u64,
    pub predicated_operations: u64,
    pub fused_operations: u64,
}

impl Translation {
    pub fn clear(&mut self) {
        self.code.clear();
        self.clear_forms();
    }

    /// Clears everything but the code.
    pub(crate) fn clear_forms(&mut self) {
        self.bundles.clear();
        self.schedules.clear();
        self.issue_cycles.clear();
        self.strands.clear();
    }

    /// The bundles of the trace with this index.
    pub fn bundles_of(&self, trace: usize) -> &[Bundle] {
        let range = &self.schedules[trace].bundles;
        &self.bundles[range.start as usize..range.end as usize]
    }

    pub fn counts(&self) -> Counts {
        let traces = || (0..self.code.traces.len()).map(|trace| self.strands.trace(trace));
        let pipelines = || self.schedules.iter().filter_map(|schedule| schedule.pipeline);
        let mut counts = Counts {
            regions: 1,
            strands: traces().map(|trace| u64::from(trace.count)).sum(),
            sync_bits: self
                .strands
                .ops
                .iter()
                .map(|op| u64::from(op.frees.count_ones() + op.claims.count_ones()))
                .sum(),
            tokens: traces().map(|trace| u64::from(trace.tokens)).sum(),
            bundles: self.bundles.len() as u64,
            operations: self.code.ops.len() as u64,
            pipelined_loops: pipelines().count() as u64,
            loops_at_bound: pipelines().filter(|pipeline| pipeline.interval == pipeline.bound()).count() as u64,
            ..Counts::default()
        };
        for op in &self.code.ops {
            counts.speculative_loads +=
                u64::from(matches!(op.access, Access::Speculative | Access::SpeculativeAdvanced));
            counts.advanced_loads += u64::from(matches!(op.access, Access::Advanced | Access::SpeculativeAdvanced));
            counts.predicated_operations += u64::from(op.guard.is_some());
            counts.fused_operations += u64::from(matches!(op.opcode, Opcode::ShiftXor(_) | Opcode::LaneShiftXor(_)));
        }
        counts
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Counts) {
        self.regions += more.regions;
        self.strands += more.strands;
        self.sync_bits += more.sync_bits;
        self.tokens += more.tokens;
        self.bundles += more.bundles;
        self.operations += more.operations;
        self.speculative_loads += more.speculative_loads;
        self.advanced_loads += more.advanced_loads;
        self.pipelined_loops += more.pipelined_loops;
        self.loops_at_bound += more.loops_at_bound;
        self.predicated_operations += more.predicated_operations;
        self.fused_operations += more.fused_operations;
    }
}
