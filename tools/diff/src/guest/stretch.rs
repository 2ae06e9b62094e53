//! The regions that a thread has run since the last checkpoint.
//!
//! The tracee is sent after the engine with one breakpoint, so a stretch can end only at an address that it has not been
//! through before.

use std::sync::Arc;

use plait_runtime::dispatcher::Tier;
use rustc_hash::FxHashSet;

use super::archive::ArchivedRegion;
use super::exits::ExitPath;

/// The first time that a stretch takes some path through a region.
struct FirstRun {
    /// How many runs came before.
    run: u64,
    entry: u64,
    region: Arc<ArchivedRegion>,
}

#[derive(Default)]
pub struct Stretch {
    number: u64,
    first_runs: Vec<FirstRun>,
    /// Addresses that are known to be in their regions.
    passed: FxHashSet<u64>,
    pub instructions: u64,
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

    pub fn add(&mut self, entry: u64, path: &mut ExitPath) {
        if std::mem::replace(&mut path.stretch, self.number) != self.number {
            self.first_runs.push(FirstRun { run: self.runs, entry, region: path.region.clone() });
        }
        self.runs += 1;
        self.optimised_runs += u64::from(path.region.tier == Tier::Hot);
        self.undefined = path.flags.after(self.undefined);
    }

    /// Whether the tracee cannot come to `address` any sooner than the engine has.
    pub fn can_end_at(&mut self, address: u64) -> bool {
        let is_passed =
            self.passed.contains(&address) || self.first_runs.iter().rev().any(|first| first.region.contains(address));
        if is_passed {
            self.passed.insert(address);
        }
        !is_passed
    }

    /// Whether all that it has done is go once round a cold block, from `address`.
    pub fn is_one_lap_from(&self, address: u64) -> bool {
        self.runs == 1 && self.optimised_runs == 0 && self.first_runs[0].entry == address
    }

    /// The region that `entry` led to after so many runs.
    pub fn region_for(&self, entry: u64, run: u64) -> Option<&Arc<ArchivedRegion>> {
        let first_runs = || self.first_runs.iter().filter(|first| first.entry == entry);
        first_runs().rfind(|first| first.run <= run).or(first_runs().next()).map(|first| &first.region)
    }

    /// In the order in which they first ran.
    pub fn regions(&self) -> Vec<Arc<ArchivedRegion>> {
        let mut seen = FxHashSet::default();
        self.first_runs
            .iter()
            .map(|first| &first.region)
            .filter(|region| seen.insert(Arc::as_ptr(region)))
            .cloned()
            .collect()
    }
}
