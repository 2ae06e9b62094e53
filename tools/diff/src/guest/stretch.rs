//! The regions that a thread has run since the last checkpoint.
//!
//! The twin is sent after the engine with one breakpoint, so a stretch can end only at an address that it has not been
//! through before.

use std::sync::Arc;

use plait_runtime::dispatcher::Tier;
use rustc_hash::FxHashSet;

use super::archive::Record;
use super::ways::Way;

/// The first time that a stretch takes some way through a region.
struct Visit {
    /// How many runs came before.
    run: u64,
    entry: u64,
    region: Arc<Record>,
}

#[derive(Default)]
pub struct Stretch {
    number: u64,
    visits: Vec<Visit>,
    /// Addresses that are known to be in their regions.
    passed: FxHashSet<u64>,
    pub runs: u64,
    pub optimised_runs: u64,
    /// The flags that may be undefined by now.
    pub undefined: u64,
}

impl Stretch {
    /// No two may have the same number, and none 0.
    pub fn new(number: u64) -> Stretch {
        Stretch { number, ..Stretch::default() }
    }

    pub fn add(&mut self, entry: u64, way: &mut Way) {
        if std::mem::replace(&mut way.stretch, self.number) != self.number {
            self.visits.push(Visit { run: self.runs, entry, region: way.region.clone() });
        }
        self.runs += 1;
        self.optimised_runs += u64::from(way.region.tier == Tier::Hot);
        self.undefined = way.flags.after(self.undefined);
    }

    /// Whether the twin cannot come to `address` any sooner than the engine has.
    pub fn can_end_at(&mut self, address: u64) -> bool {
        let is_passed =
            self.passed.contains(&address) || self.visits.iter().rev().any(|visit| visit.region.contains(address));
        if is_passed {
            self.passed.insert(address);
        }
        !is_passed
    }

    /// Whether all that it has done is go once round a cold block, from `address`.
    pub fn is_one_lap_from(&self, address: u64) -> bool {
        self.runs == 1 && self.optimised_runs == 0 && self.visits[0].entry == address
    }

    /// The region that `entry` led to after so many runs.
    pub fn region_for(&self, entry: u64, run: u64) -> Option<&Arc<Record>> {
        let visits = || self.visits.iter().filter(|visit| visit.entry == entry);
        visits().rfind(|visit| visit.run <= run).or(visits().next()).map(|visit| &visit.region)
    }

    /// In the order in which they first ran.
    pub fn regions(&self) -> Vec<Arc<Record>> {
        let mut seen = FxHashSet::default();
        self.visits
            .iter()
            .map(|visit| &visit.region)
            .filter(|region| seen.insert(Arc::as_ptr(region)))
            .cloned()
            .collect()
    }
}
