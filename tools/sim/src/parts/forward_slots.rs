//! The forward semantic of Hwu, Conte and Chang: behind each likely branch lie copies of its target's first bundles, which
//! run while the rest of the target is fetched. They are squashed if the branch is not taken.

use plait_translator::machine::Predictor;
use rustc_hash::FxHashMap;

use crate::design::Design;
use crate::dispersal::bundle_bytes;
use crate::events::{Event, Events};
use crate::stream::{BranchKind, Step};

/// An operation's part in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ForwardSlot {
    /// It is such a branch, and is taken.
    Branch,
    /// It is fetched from the slot with this number, counted from 1.
    Copy(u8),
}

/// Makes room in the code for the slots.
#[derive(Clone, Copy)]
pub struct SlotLayout {
    pub slots: u8,
    pub slot_bytes: u64,
    /// The cycles of a taken branch that the slots do not cover.
    pub uncovered: u64,
    /// How far the next step moves.
    shift: u64,
}

impl SlotLayout {
    /// The code is moved by `shift` in any case.
    pub fn new(Design { setup, backend, .. }: &Design, shift: u64) -> SlotLayout {
        let sizes = &backend.sizes;
        let slots = if setup.parts.predictor == Predictor::ForwardSemantic { sizes.forward_slots } else { 0 };
        let uncovered = sizes.branch_delay.saturating_sub(slots).into();
        SlotLayout { slots: slots as u8, slot_bytes: bundle_bytes(setup.bundle_size.into()), uncovered, shift }
    }

    pub fn has_slots(step: &Step) -> bool {
        step.branch.is_some_and(|it| it.kind == BranchKind::Jump || it.kind == BranchKind::Conditional && it.is_likely)
    }

    /// Moves the steps of new regions to their places, and counts their bytes.
    pub fn place(&mut self, steps: &mut [Step], events: &mut Events) {
        // The pieces of a string operation come after their region, and lie just after the operation.
        let mut shifts: FxHashMap<u64, u64> = FxHashMap::default();
        for step in steps {
            events.add(Event::CodeBytes, step.detail.bundle_bytes.into());
            if self.slots > 0 && step.position == Step::PIECE {
                step.address += shifts.get(&(step.address & !3)).unwrap_or(&self.shift);
                continue;
            }
            if self.slots > 0 {
                shifts.insert(step.address, self.shift);
            }
            step.address += self.shift;
            if SlotLayout::has_slots(step) {
                let bytes = u64::from(self.slots) * self.slot_bytes;
                self.shift += bytes;
                events.add(Event::SlotBytes, bytes);
            }
        }
    }
}
