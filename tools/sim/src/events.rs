//! The things that are counted, besides cycles.

use std::ops::{AddAssign, Index};

use serde::{Deserialize, Serialize};

macro_rules! events {
    ($($event:ident $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $($event,)*
        }

        impl Event {
            pub const ALL: &[Event] = &[$(Event::$event,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }
        }
    };
}

events! {
    Operations "operations",
    Bundles "bundles",
    Branches "branches",
    Mispredictions "mispredictions",
    L1iAccesses "l1i_accesses",
    L1iMisses "l1i_misses",
    L1dAccesses "l1d_accesses",
    L1dMisses "l1d_misses",
    L2Accesses "l2_accesses",
    L2Misses "l2_misses",
    L3Accesses "l3_accesses",
    L3Misses "l3_misses",
    InstructionTlbMisses "itlb_misses",
    DataTlbMisses "dtlb_misses",
    CodeBytes "code_bytes",
    SlotBytes "forward_slot_bytes",
    SpeculativeLoads "speculative_loads",
    DeferredLoads "deferred_loads",
    NatChecks "nat_checks",
    NatRecoveries "nat_recoveries",
    AdvancedLoads "advanced_loads",
    AlatChecks "alat_checks",
    AlatMisses "alat_misses",
    ValueChecks "value_checks",
    ValueMispredictions "value_mispredictions",
    SpilledRegisters "spilled_registers",
    FilledRegisters "filled_registers",
    BufferedLoads "buffered_loads",
    LabelledLoads "labelled_loads",
    EarlyLoads "early_loads",
    QueuedOperations "queued_operations",
    AdvancePasses "advance_passes",
    ReusedResults "reused_results",
    LaunchedStrands "launched_strands",
    RenamedRegisters "renamed_registers",
    Crossings "cluster_crossings",
    Replays "replays",
    PipelinedOperations "pipelined_operations",
    ParallelCompares "parallel_compares",
    FusedOperations "fused_operations",
    PackedPairs "packed_pairs",
    // The operations that a slice of an ALU could do, and those of them whose flags nothing needs.
    SimpleArithmetic "simple_arithmetic",
    FlaglessArithmetic "flagless_arithmetic",
    RenamedX87Operations "renamed_x87_operations",
    SpeculativeStores "speculative_stores",
    RecoveredOperations "recovered_operations",
    SlotOperations "forward_slot_operations",
    Preparations "branch_preparations",
    PredicateLogic "predicate_logic_operations",
    Literals "literals",
    Prefetches "stride_prefetches",
    BusRequests "bus_requests",
    BusWaitCycles "bus_wait_cycles",
    Invalidations "invalidations",
    CacheTransfers "cache_transfers",
    WriteBacks "write_backs",
    RowAccesses "dram_accesses",
    RowMisses "dram_row_misses",
    SpeculativeThreads "speculative_threads",
    Violations "violations",
    ForwardedLoads "loads_from_older_threads",
    BufferOverflows "write_buffer_overflows",
    // The patent's four kinds of tag comparison, in its order.
    DestinationToSource "destination_source_comparisons",
    FreedToClaimed "freed_claimed_comparisons",
    DestinationToDestination "destination_destination_comparisons",
    FreedToSource "freed_source_comparisons",
    // How many entries were in use, summed over the cycles.
    HeadCycles "head_cycles",
    SchedulerCycles "scheduler_cycles",
    WindowCycles "window_cycles",
    LoadQueueCycles "load_queue_cycles",
    StoreQueueCycles "store_queue_cycles",
}

/// One count for each event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Events(Box<[u64]>);

impl Default for Events {
    fn default() -> Events {
        Events(vec![0; Event::ALL.len()].into())
    }
}

impl Events {
    #[inline]
    pub fn add(&mut self, event: Event, times: u64) {
        self.0[event as usize] += times;
    }

    #[inline]
    pub fn count(&mut self, event: Event) {
        self.add(event, 1);
    }

    #[inline]
    pub fn count_if(&mut self, event: Event, happened: bool) {
        self.add(event, happened.into());
    }
}

impl Index<Event> for Events {
    type Output = u64;

    fn index(&self, event: Event) -> &u64 {
        &self.0[event as usize]
    }
}

impl AddAssign<&Events> for Events {
    fn add_assign(&mut self, more: &Events) {
        for (count, more) in self.0.iter_mut().zip(&more.0) {
            *count += more;
        }
    }
}
