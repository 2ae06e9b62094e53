//! The two ways in which a labelled load starts its access before it executes, after Cheng, Connors and Hwu.

use plait_translator::label::AddressLabel;
use plait_translator::machine::Parts;

use crate::stream::Step;

/// How many stages before execution the early adder works. The table works one stage later.
const DECODE_STAGES: u64 = 2;

#[derive(Clone, Copy, Default)]
struct StrideEntry {
    load: u64,
    previous: u64,
    stride: u64,
    is_confident: bool,
}

pub struct EarlyAddress {
    table: Vec<StrideEntry>,
    /// The register that the decoder has a copy of.
    bound: Option<usize>,
}

impl EarlyAddress {
    pub fn new(parts: &Parts) -> EarlyAddress {
        EarlyAddress { table: vec![StrideEntry::default(); parts.address_entries as usize], bound: None }
    }

    /// How many cycles early the right address is known, for a load whose base has been ready for `base_age` cycles.
    pub fn lead(&mut self, step: &Step, address: u64, base_age: u64) -> u64 {
        match step.label.address {
            AddressLabel::Normal => 0,
            AddressLabel::Predicted => self.predicts(step.address, address).into(),
            AddressLabel::Early => {
                let base = step.base.map(|base| base.index());
                let was_bound = std::mem::replace(&mut self.bound, base) == base;
                if was_bound && base_age >= DECODE_STAGES { DECODE_STAGES } else { 0 }
            }
        }
    }

    fn predicts(&mut self, load: u64, address: u64) -> bool {
        let Some(index) = (load as usize / 4).checked_rem(self.table.len()) else { return false };
        let entry = &mut self.table[index];
        if entry.load != load {
            *entry = StrideEntry { load, previous: address, stride: 0, is_confident: true };
            return false;
        }
        let stride = address.wrapping_sub(entry.previous);
        let is_right = entry.is_confident && stride == entry.stride;
        *entry = StrideEntry { load, previous: address, stride, is_confident: stride == entry.stride };
        is_right
    }
}
