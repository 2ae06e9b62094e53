//! The regions that a thread has run since the last checkpoint.
//!
//! The twin is sent after the engine with one breakpoint, so a stretch can end only at an address that it has not been
//! through before.

use std::sync::Arc;

use plait_runtime::engine::Tier;
use rustc_hash::{FxHashMap, FxHashSet};

use super::archive::Record;

#[derive(Default)]
struct Visits {
    count: u64,
    /// The regions that were entered here, each with the number of its first visit.
    regions: Vec<(u64, Arc<Record>)>,
}

#[derive(Default)]
pub struct Stretch {
    visits: FxHashMap<u64, Visits>,
    /// In the order in which they first ran, once for each entry that was used.
    pub regions: Vec<Arc<Record>>,
    /// Addresses that are known to be in those regions.
    passed: FxHashSet<u64>,
    pub runs: u64,
    pub optimised_runs: u64,
    /// The flags that may be undefined by now.
    pub undefined: u64,
}

impl Stretch {
    pub fn add(&mut self, entry: u64, region: &Arc<Record>) {
        let visits = self.visits.entry(entry).or_default();
        if visits.regions.last().is_none_or(|(_, latest)| latest.number != region.number) {
            visits.regions.push((visits.count, region.clone()));
            self.regions.push(region.clone());
        }
        visits.count += 1;
        self.runs += 1;
        self.optimised_runs += u64::from(region.tier == Tier::Hot);
    }

    /// Whether the twin cannot come to `address` any sooner than the engine has.
    pub fn can_end_at(&mut self, address: u64) -> bool {
        let is_passed = self.passed.contains(&address) || self.regions.iter().any(|region| region.contains(address));
        if is_passed {
            self.passed.insert(address);
        }
        !is_passed
    }

    /// Whether all that it has done is go once round a cold block, from `address`.
    pub fn is_one_lap_from(&self, address: u64) -> bool {
        self.runs == 1 && self.optimised_runs == 0 && self.visits.contains_key(&address)
    }

    /// The region that was run on a visit to `entry`, counting from 0.
    pub fn region_for(&self, entry: u64, visit: u64) -> Option<&Arc<Record>> {
        let regions = &self.visits.get(&entry)?.regions;
        regions.iter().rfind(|(first, _)| *first <= visit).map(|(_, region)| region)
    }
}
