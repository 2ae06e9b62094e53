//! Lets a tool see the stream of operations that an interpreter executes.

use std::sync::atomic::{AtomicU64, Ordering};

use plait_frontend::form::{InstructionMap, MapEntry};
use plait_translator::{Samples, Translation};

use super::retirement::RetirementMap;
use crate::cpu::ExitReason;
use crate::tier::Tier;

/// What became of an operation that issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IssueOutcome {
    /// It did its work. `address` means something only if it accesses memory.
    Done {
        address: u64,
    },
    /// It took its exit.
    Taken,
    /// Its guard was 0, or it is an `ld.c` that found its entry.
    Skipped,
    /// It made its results NaT. Or it is a `chk.v` that failed, and what depended on the prediction now runs again.
    Deferred,
    Faulted,
}

/// Sees what one thread executes, a region at a time. Operations go by their indices in the region's translation.
#[allow(unused_variables)]
pub trait OperationSink {
    fn enter(&mut self, region: &ObservedRegion) {}

    /// Follows that, with the address of the first instruction and the guest's stack pointer before it.
    fn start_at(&mut self, rip: u64, stack_pointer: u64) {}

    fn issued(&mut self, op: usize, outcome: IssueOutcome);

    /// Comes just before that for a repeated string operation, with RSI and RDI as it found them and as it left them.
    fn repeated(&mut self, op: usize, before: [u64; 2], after: [u64; 2]) {}

    /// Comes just before it too, for a packed pair that has to run again at full width.
    fn replayed(&mut self, op: usize) {}

    /// The clock has ticked for one of the region's [instructions](ObservedRegion::instructions), given by its index.
    fn retired(&mut self, instruction: u32) {}

    /// The thread has left the region, for the instruction at `rip`.
    fn leave(&mut self, reason: ExitReason, rip: u64) {}
}

/// The sink of a run that nothing observes.
impl OperationSink for () {
    #[inline(always)]
    fn issued(&mut self, _: usize, _: IssueOutcome) {}
}

/// What a sink is told of a region.
pub struct ObservedRegion {
    /// No other region of the process has had it.
    pub number: u64,
    pub tier: Tier,
    pub translation: Translation,
    /// The operations that access plait's own samples, whose addresses differ from run to run.
    pub probes: Vec<usize>,
    pub(crate) instruction_map: InstructionMap,
    pub(super) retirement: RetirementMap,
}

impl ObservedRegion {
    pub(crate) fn new(
        translation: &Translation,
        instruction_map: InstructionMap,
        samples: &Samples,
        tier: Tier,
    ) -> Self {
        static NUMBERS: AtomicU64 = AtomicU64::new(0);
        let code = &translation.code;
        let is_probe = |&op: &usize| samples.are_accessed_by(&code.ops[op], code[code.ops[op].site].address);
        ObservedRegion {
            number: NUMBERS.fetch_add(1, Ordering::Relaxed),
            tier,
            translation: translation.clone(),
            probes: (0..code.ops.len()).filter(is_probe).collect(),
            retirement: RetirementMap::new(&instruction_map, code),
            instruction_map,
        }
    }

    /// The guest address of each of its instructions. One that was copied comes more than once.
    pub fn instructions(&self) -> impl Iterator<Item = u64> {
        self.instruction_map.iter().flatten().filter_map(|entry| match entry {
            MapEntry::Instruction(address) => Some(*address),
            MapEntry::Exit { .. } => None,
        })
    }
}
