//! Decides which regions are run by themselves and compared at the exit, and counts them.
//!
//! Each is wanted once. That costs far more than running it, so it gets only a part of the time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use plait_runtime::dispatcher::{Dispatcher, RegionInfo, Tier};
use rustc_hash::FxHashSet;

use crate::totals::Totals;

/// The time for optimised regions is this, and a quarter of what all other stretches have taken. Cold ones get half of that.
const FIRST_ALLOWANCE: Duration = Duration::from_secs(1);

/// That of one process. The child of a `fork` goes on from its parent's.
#[derive(Default)]
pub struct RegionCoverage {
    /// Of the regions that it has translated.
    compared: FxHashSet<u64>,
    /// How many of its regions and images the totals have been told of.
    regions_counted: u64,
    images_counted: usize,
}

pub fn can_afford(tier: Tier, totals: &Totals) -> bool {
    let allowance = FIRST_ALLOWANCE.as_nanos() as u64 + totals.time_on_chains.load(Relaxed) / 4;
    totals.time_on_regions.load(Relaxed) <= if tier == Tier::Hot { allowance } else { allowance / 2 }
}

pub fn charge(time: Duration, is_for_region: bool, totals: &Totals) {
    let account = if is_for_region { &totals.time_on_regions } else { &totals.time_on_chains };
    account.fetch_add(time.as_nanos() as u64, Relaxed);
}

impl RegionCoverage {
    pub fn wants(&self, RegionInfo { id, tier, is_cached, .. }: &RegionInfo, totals: &Totals) -> bool {
        can_afford(*tier, totals)
            && !if *is_cached { totals.cached_ids.contains(*id) } else { self.compared.contains(id) }
    }

    /// For after each stretch.
    pub fn update(&mut self, compared: Option<&RegionInfo>, dispatcher: &Dispatcher, totals: &Totals) {
        let counted = std::mem::replace(&mut self.regions_counted, dispatcher.translated_regions());
        totals.translated_regions.fetch_add(self.regions_counted.saturating_sub(counted), Relaxed);
        for (id, regions) in dispatcher.cached_images(self.images_counted) {
            self.images_counted += 1;
            totals.cached_regions.fetch_add(if totals.cached_ids.insert(id) { regions.into() } else { 0 }, Relaxed);
        }
        let is_new = |&RegionInfo { id, is_cached, .. }: &RegionInfo| match is_cached {
            true => totals.cached_ids.insert(id),
            false => self.compared.insert(id),
        };
        totals.compared_regions.fetch_add(compared.is_some_and(is_new).into(), Relaxed);
    }
}
