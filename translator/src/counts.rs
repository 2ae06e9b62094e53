//! How large a translation is, and how often each technique was used in it.

use std::ops::AddAssign;

use plait_frontend::ir::{Access, Opcode};
use serde::Serialize;

use crate::Translation;
use crate::bundle::is_parallel_compare;

macro_rules! counts {
    ($($(#[$doc:meta])* $count:ident,)*) => {
        /// For one translation, or the sum of many.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
        pub struct Counts {
            $($(#[$doc])* pub $count: u64,)*
        }

        impl Counts {
            pub fn by_name(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($count), self.$count),)*].into_iter()
            }
        }

        impl AddAssign for Counts {
            fn add_assign(&mut self, more: Counts) {
                $(self.$count += more.$count;)*
            }
        }
    };
}

counts! {
    regions,
    strands,
    sync_bits,
    tokens,
    bundles,
    operations,
    hoisted_over_branches,
    hoisted_over_loops,
    hoisted_over_joins,
    converted_branches,
    parallel_compares,
    speculative_loads,
    /// Loads that the store buffer serves.
    forwarded_loads,
    advanced_loads,
    pipelined_loops,
    /// Those whose interval is the least that their units and recurrences allow.
    loops_at_bound,
    prefetched_streams,
    fused_operations,
    predicted_loads,
    packed_pairs,
}

impl Translation {
    pub fn counts(&self) -> Counts {
        let traces = || (0..self.code.traces.len()).map(|trace| self.strands.trace(trace));
        let pipelines = || self.schedules.iter().filter_map(|schedule| schedule.pipeline);
        let sync_bits = self.strands.ops.iter().map(|op| op.frees.count_ones() + op.claims.count_ones());
        let mut counts = Counts {
            regions: 1,
            strands: traces().map(|trace| u64::from(trace.count)).sum(),
            sync_bits: sync_bits.map(u64::from).sum(),
            tokens: traces().map(|trace| u64::from(trace.tokens)).sum(),
            bundles: self.bundles.len() as u64,
            operations: self.code.ops.len() as u64,
            pipelined_loops: pipelines().count() as u64,
            loops_at_bound: pipelines().filter(|pipeline| pipeline.interval == pipeline.bound()).count() as u64,
            prefetched_streams: self.streams.len() as u64,
            ..self.motions
        };
        for op in &self.code.ops {
            counts.speculative_loads +=
                u64::from(op.loads() && matches!(op.access, Access::Speculative | Access::SpeculativeAdvanced));
            counts.advanced_loads += u64::from(matches!(op.access, Access::Advanced | Access::SpeculativeAdvanced));
            counts.parallel_compares += u64::from(is_parallel_compare(op));
            counts.fused_operations += u64::from(matches!(op.opcode, Opcode::ShiftXor(_) | Opcode::LaneShiftXor(_)));
            counts.predicted_loads += u64::from(op.opcode == Opcode::CheckValue);
            counts.packed_pairs += u64::from(matches!(op.opcode, Opcode::Packed(_)));
        }
        counts
    }
}
