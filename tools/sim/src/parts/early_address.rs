//! The two ways in which a labelled load starts its access before it executes, after Cheng, Connors and Hwu.

use plait_translator::label::AddressLabel;
use plait_translator::machine::Parts;

use super::stride_table::StrideTable;
use crate::stream::Step;

/// How many stages before execution the early adder works. The table works one stage later.
const DECODE_STAGES: u64 = 2;

pub struct EarlyAddress {
    table: StrideTable,
    /// The register that the decoder has a copy of.
    bound: Option<usize>,
}

impl EarlyAddress {
    pub fn new(parts: &Parts) -> EarlyAddress {
        EarlyAddress { table: StrideTable::new(parts.address_entries), bound: None }
    }

    /// How many cycles early the right address is known, for a load whose base has been ready for `base_age` cycles.
    pub fn lead(&mut self, step: &Step, address: u64, base_age: u64) -> u64 {
        match step.label.address {
            AddressLabel::Normal => 0,
            AddressLabel::Predicted => self.table.follow(step.address, address).is_some().into(),
            AddressLabel::Early => {
                let base = step.base.map(|base| base.index());
                let was_bound = std::mem::replace(&mut self.bound, base) == base;
                if was_bound && base_age >= DECODE_STAGES { DECODE_STAGES } else { 0 }
            }
        }
    }
}
