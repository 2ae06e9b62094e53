//! Remembers each path through a region, from one entry to one exit, and decides when it is due to be compared.

use std::collections::hash_map::Entry;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use plait_runtime::dispatcher::Tier;
use rustc_hash::FxHashMap;

use super::archive::{Archive, ArchivedRegion, FlagEffect};
use crate::lock;

/// A path is due on its first run, and then whenever its runs have grown so many times.
const RUN_RATIO: u64 = 16;
/// A short program is compared closely, and a long one must end. So each time that there have been so many comparisons,
/// the next row says how many runs a stretch needs before it may end in a cold block, and in an optimised region.
const COMPARISONS_PER_ROW: u64 = 4096;
const LEAST_RUNS: [[u64; 2]; 6] = [[1, 1], [4, 1], [16, 1], [64, 8], [256, 64], [1024, 512]];

pub struct ExitPath {
    pub region: Arc<ArchivedRegion>,
    pub flags: FlagEffect,
    /// The number of the last stretch that it was part of.
    pub stretch: u64,
    runs: u64,
    /// The run on which it is next compared.
    due: u64,
}

/// By entry and exit.
#[derive(Default)]
pub struct ExitPaths(FxHashMap<(u64, u64), ExitPath>);

impl ExitPaths {
    /// Counts a run that has just been made. None if no region was entered.
    pub fn count(&mut self, entry: u64, exit: u64, archive: &Mutex<Archive>) -> Option<&mut ExitPath> {
        let latest = || lock(archive).at(entry);
        let is_current = |region: &Arc<ArchivedRegion>| {
            !region.is_superseded.load(Relaxed) || latest().is_some_and(|latest| Arc::ptr_eq(&latest, region))
        };
        let path = match self.0.entry((entry, exit)) {
            Entry::Occupied(known) if is_current(&known.get().region) => known.into_mut(),
            place => {
                let region = latest()?;
                let path = ExitPath { flags: region.flag_effect(entry, exit), region, stretch: 0, runs: 0, due: 1 };
                place.insert_entry(path).into_mut()
            }
        };
        path.runs += 1;
        Some(path)
    }
}

impl ExitPath {
    pub fn is_due(&self, runs_in_stretch: u64, comparisons: u64) -> bool {
        let row = ((comparisons / COMPARISONS_PER_ROW) as usize).min(LEAST_RUNS.len() - 1);
        self.runs >= self.due && runs_in_stretch >= LEAST_RUNS[row][usize::from(self.region.tier == Tier::Hot)]
    }

    pub fn note_comparison(&mut self) {
        if self.runs >= self.due {
            self.due = self.runs * RUN_RATIO;
        }
    }
}
