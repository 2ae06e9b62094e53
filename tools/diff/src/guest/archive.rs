//! Keeps the translations that the driver is told of, so that a region can be run in other forms, and shown.

use std::sync::Arc;

use plait_frontend::ir::Region;
use plait_runtime::dispatcher::{RegionInfo, Tier, TranslatedRegion};
use plait_translator::{Hints, Translation};
use rustc_hash::FxHashMap;

pub struct ArchivedRegion {
    pub tier: Tier,
    /// What the translator was given.
    pub formed: Region,
    pub hints: Hints,
    pub translation: Translation,
    /// Of its instructions, in order.
    pub addresses: Vec<u64>,
    host_start: Option<u64>,
}

#[derive(Default)]
pub struct Archive {
    /// The latest translation with an entry at each address.
    by_entry: FxHashMap<u64, Arc<ArchivedRegion>>,
}

impl Archive {
    pub fn add(&mut self, region: &TranslatedRegion) {
        let &TranslatedRegion { tier, lifted, hints, translation, .. } = region;
        let formed = lifted.clone();
        let hints = if tier == Tier::Hot { hints.clone() } else { Hints::default() };
        let mut addresses: Vec<_> =
            formed.sites.iter().filter(|site| site.length > 0).map(|site| site.address).collect();
        addresses.sort_unstable();
        addresses.dedup();
        let translation = translation.clone();
        let host_start = region.host_code.as_ref().map(|code| code.start);
        let record = Arc::new(ArchivedRegion { tier, formed, hints, translation, addresses, host_start });
        self.by_entry.extend(record.entries().map(|address| (address, record.clone())));
    }

    /// The record of `region`, which serves `entry`.
    pub fn find(&self, entry: u64, region: &RegionInfo) -> Option<Arc<ArchivedRegion>> {
        let host_start = region.host_code.as_ref().map(|code| code.start);
        self.by_entry.get(&entry).filter(|record| record.host_start == host_start).cloned()
    }
}

impl ArchivedRegion {
    pub fn entries(&self) -> impl Iterator<Item = u64> {
        let traces = self.translation.code.traces.iter().enumerate();
        traces.filter(|&(index, trace)| index == 0 || trace.is_entry).filter_map(|(_, trace)| trace.guest)
    }

    pub fn is_pipelined(&self) -> bool {
        self.translation.schedules.iter().any(|schedule| schedule.pipeline.is_some())
    }

    pub fn contains(&self, address: u64) -> bool {
        self.addresses.binary_search(&address).is_ok()
    }
}
