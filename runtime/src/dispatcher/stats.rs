//! What `--stats` reports.

use std::time::Duration;

use plait_frontend::ir::Event;
use plait_translator::{Counts, PassCounts};
use serde::Serialize;

use crate::cpu::Cpu;
use crate::cpu::ExitReason;
use crate::cpu::Failures;
use crate::tier::Tier;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Stats {
    /// Both tiers together.
    #[serde(flatten)]
    pub translated: Counts,
    pub nat_recoveries: u64,
    pub alat_misses: u64,
    pub value_mispredictions: u64,
    pub width_replays: u64,
    /// The lengths of the hot regions' schedules, weighted by how often they ran. The JIT does not count them.
    pub scheduled_cycles: u64,
    /// What the optimiser has done.
    pub passes: PassCounts,
    pub cold: TierStats,
    pub hot: TierStats,
    pub dispatcher_exits: DispatcherExits,
    /// Regions that were mapped from the cache on disk, whether or not they ran. The other counts leave them out.
    pub cached_regions: u64,
    /// Regions dropped because their guest code changed or went away.
    pub invalidations: u64,
    /// How often the code cache filled and was emptied.
    pub evictions: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct TierStats {
    #[serde(flatten)]
    pub translated: Counts,
    pub guest_instructions: u64,
    pub host_bytes: u64,
    /// As translated, with the code of exits that may never be taken.
    pub host_instructions: u64,
    pub host_instructions_per_guest_instruction: f64,
    pub nanoseconds: u64,
}

/// Why translated code came back to the dispatcher, apart from system calls and signals.
#[derive(Clone, Debug, Default, Serialize)]
pub struct DispatcherExits {
    pub untranslated: u64,
    pub indirect_miss: u64,
    pub promotion: u64,
    pub changed_code: u64,
    pub failing_speculation: u64,
    pub assist: u64,
}

/// The size and cost of one translation.
pub(super) struct Measured {
    pub counts: Counts,
    pub guest_instructions: u64,
    pub host_bytes: u64,
    pub host_instructions: u64,
    pub time: Duration,
}

/// What a thread has counted since it last came to the dispatcher.
pub(super) fn counted_by(cpu: &mut Cpu) -> [&mut u64; 5] {
    let Failures { nat_recoveries, alat_misses, value_mispredictions, width_replays, .. } = &mut cpu.failures;
    [nat_recoveries, alat_misses, value_mispredictions, width_replays, &mut cpu.interpreter.scheduled_cycles]
}

impl Stats {
    /// Takes over what is [`counted_by`] a thread.
    pub(super) fn collect(&mut self, cpu: &mut Cpu) {
        let Stats { nat_recoveries, alat_misses, value_mispredictions, width_replays, scheduled_cycles, .. } = self;
        let totals = [nat_recoveries, alat_misses, value_mispredictions, width_replays, scheduled_cycles];
        for (total, count) in totals.into_iter().zip(counted_by(cpu)) {
            *total += std::mem::take(count);
        }
    }

    pub(super) fn add_translation(&mut self, tier: Tier, measured: Measured) {
        self.translated += measured.counts;
        let stats = if tier == Tier::Hot { &mut self.hot } else { &mut self.cold };
        stats.translated += measured.counts;
        stats.guest_instructions += measured.guest_instructions;
        stats.host_bytes += measured.host_bytes;
        stats.host_instructions += measured.host_instructions;
        stats.host_instructions_per_guest_instruction =
            stats.host_instructions as f64 / stats.guest_instructions.max(1) as f64;
        stats.nanoseconds += measured.time.as_nanos() as u64;
    }
}

impl DispatcherExits {
    pub(super) fn count(&mut self, reason: ExitReason) {
        let counter = match reason {
            ExitReason::Next => return,
            ExitReason::Indirect => &mut self.indirect_miss,
            ExitReason::Event { event: Event::Hot, .. } => &mut self.promotion,
            ExitReason::Event { event: Event::Stale, .. } | ExitReason::Fault(_) => &mut self.changed_code,
            ExitReason::SpeculationFailing { .. } => &mut self.failing_speculation,
            ExitReason::Event { .. } => &mut self.assist,
        };
        *counter += 1;
    }
}
