//! The kinds of operation that are counted as they run, to show how often a technique or a part is used.

use plait_frontend::ir::renamed_x87::RenamedX87;
use plait_frontend::ir::{Op, Opcode};
use plait_translator::as_alu_slice;
use plait_translator::bundle::is_parallel_compare;
use serde::{Deserialize, Serialize};

use crate::events::{Event, Events};

/// In the order of their bits, which trace files keep.
const EVENTS: [Event; 8] = [
    Event::PredicateLogic,
    Event::PipelinedOperations,
    Event::ParallelCompares,
    Event::FusedOperations,
    Event::PackedPairs,
    Event::RenamedX87Operations,
    Event::SimpleArithmetic,
    Event::FlaglessArithmetic,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks(u8);

impl Marks {
    pub fn of(op: &Op, is_predicate_logic: bool, is_in_kernel: bool) -> Marks {
        let marks: [bool; EVENTS.len()] = [
            is_predicate_logic,
            is_in_kernel,
            is_parallel_compare(op),
            matches!(op.opcode, Opcode::ShiftXor(_) | Opcode::LaneShiftXor(_)),
            matches!(op.opcode, Opcode::Packed(_)),
            RenamedX87::of(op).is_some(),
            as_alu_slice(op).is_some(),
            as_alu_slice(op).is_some() && op.flags_out.is_none(),
        ];
        Marks(marks.into_iter().rev().fold(0, |bits, is_set| bits << 1 | u8::from(is_set)))
    }
}

/// How many operations have had each combination of marks.
pub struct MarkCounts([u32; 1 << EVENTS.len()]);

impl MarkCounts {
    pub fn new() -> MarkCounts {
        MarkCounts([0; _])
    }

    #[inline]
    pub fn count(&mut self, marks: Marks) {
        self.0[usize::from(marks.0)] += 1;
    }

    pub fn add_to(&self, events: &mut Events) {
        for (marks, &count) in self.0.iter().enumerate().filter(|(_, count)| **count > 0) {
            for (bit, &event) in EVENTS.iter().enumerate() {
                events.add(event, u64::from(count) * (marks >> bit & 1) as u64);
            }
        }
    }
}
