//! Numbers the call sites that records name.
//!
//! A cold block's site has the block's number, so that the two move together when they come from the cache on disk. Hot code
//! has many copies of a site, and they share a number.

use std::ops::Range;

use plait_frontend::call_events::CallSite;
use plait_frontend::instrument::{BlockId, Transfer};
use rustc_hash::FxHashMap;

use crate::dispatcher::Tier;

const FIRST_SHARED: u32 = 1 << 28;

#[derive(Default)]
pub(super) struct CallSites {
    /// The source and the target, with 0 for none. The first comes from nowhere.
    by_block: Vec<[u64; 2]>,
    shared: Vec<CallSite>,
    shared_numbers: FxHashMap<CallSite, u32>,
}

impl CallSites {
    /// Notes the first way in which the block may leave its `function`.
    pub fn add_block(&mut self, BlockId(block): BlockId, end: u64, transfer: Option<Transfer>, function: &Range<u64>) {
        let target = match transfer {
            Some(Transfer::Call(Some(target)) | Transfer::Jump(Some(target)) | Transfer::FallThrough(target)) => target,
            Some(Transfer::Branch { taken, not_taken }) if function.contains(&taken) => not_taken,
            Some(Transfer::Branch { taken, .. }) => taken,
            _ => 0,
        };
        self.by_block.resize(self.by_block.len().max(block as usize + 1), [0; 2]);
        self.by_block[block as usize] = [end.wrapping_sub(1), target];
    }

    pub fn number(&mut self, site: CallSite, BlockId(block): BlockId, tier: Tier) -> u32 {
        if tier == Tier::Cold && block < FIRST_SHARED && self.get(block) == site {
            return block;
        }
        *self.shared_numbers.entry(site).or_insert_with(|| {
            self.shared.push(site);
            FIRST_SHARED + self.shared.len() as u32 - 1
        })
    }

    pub fn get(&self, number: u32) -> CallSite {
        if let Some(index) = number.checked_sub(FIRST_SHARED) {
            return self.shared[index as usize];
        }
        let [source, target] = self.by_block.get(number as usize).copied().unwrap_or_default();
        CallSite { source, target: (target != 0).then_some(target) }
    }
}
