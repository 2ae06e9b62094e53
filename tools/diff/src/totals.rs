//! What all the guest's processes add to, in the memory that they share with the supervisor. All zeros is a valid start.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

use plait_runtime::linux::Ending;
use rustc_hash::FxBuildHasher;

use crate::{Coverage, Departure, Gap, Summary};

const MAX_DEPARTURES: usize = 16;

pub struct Totals {
    pub comparisons: AtomicU64,
    pub region_runs: AtomicU64,
    pub optimised_runs: AtomicU64,
    pub adopted: AtomicU64,
    pub instructions: AtomicU64,
    pub translated_regions: AtomicU64,
    pub cached_regions: AtomicU64,
    pub compared_regions: AtomicU64,
    /// Nanoseconds that have gone into comparing single regions, and into all other stretches.
    pub time_on_regions: AtomicU64,
    pub time_on_chains: AtomicU64,
    pub has_failed_after_departure: AtomicBool,
    /// The images that have been counted, and the regions of theirs that have been compared.
    pub cached_ids: IdSet,
    gaps: [AtomicU64; Gap::ALL.len()],
    departures: [Text; MAX_DEPARTURES],
    departures_added: AtomicUsize,
}

/// A hash table, in which 0 marks a free place.
pub struct IdSet([AtomicU64; 1 << 18]);

impl IdSet {
    fn places(&self, id: u64) -> impl Iterator<Item = &AtomicU64> {
        const MAX_PROBES: usize = 64;
        let first = FxBuildHasher.hash_one(id) as usize;
        (0..MAX_PROBES).map(move |probe| &self.0[first.wrapping_add(probe) % self.0.len()])
    }

    /// It claims to have any id that it has no room for.
    pub fn contains(&self, id: u64) -> bool {
        self.places(id).map(|place| place.load(Relaxed)).find(|&held| held == id || held == 0) != Some(0)
    }

    /// Says whether that was new.
    pub fn insert(&self, id: u64) -> bool {
        let mut attempts = self.places(id).map(|place| place.compare_exchange(0, id, Relaxed, Relaxed));
        attempts.find(|&attempt| attempt.is_ok() || attempt == Err(id)).is_some_and(|attempt| attempt.is_ok())
    }
}

/// It is written once.
struct Text {
    length: AtomicUsize,
    bytes: [AtomicU8; 4088],
}

impl Text {
    fn write(&self, bytes: &[u8]) {
        self.bytes.iter().zip(bytes).for_each(|(place, &byte)| place.store(byte, Relaxed));
        self.length.store(bytes.len(), Release);
    }

    fn read(&self) -> Vec<u8> {
        self.bytes.iter().take(self.length.load(Acquire)).map(|byte| byte.load(Relaxed)).collect()
    }
}

impl Totals {
    pub fn add_gap(&self, gap: Gap) {
        self.gaps[gap as usize].fetch_add(1, Relaxed);
    }

    pub fn add_departure(&self, mut departure: Departure) {
        /// So many fit, however they are escaped.
        const MAX_LETTERS: usize = 600;
        departure.description = departure.description.chars().take(MAX_LETTERS).collect();
        if !self.departures().contains(&departure)
            && let Some(text) = self.departures.get(self.departures_added.fetch_add(1, Relaxed))
        {
            text.write(&serde_json::to_vec(&departure).unwrap_or_default());
        }
    }

    pub fn departures(&self) -> Vec<Departure> {
        self.departures.iter().filter_map(|text| serde_json::from_slice(&text.read()).ok()).collect()
    }

    pub fn coverage(&self) -> Coverage {
        let counts = [&self.translated_regions, &self.cached_regions, &self.compared_regions];
        let [translated, cached, compared] = counts.map(|count| count.load(Relaxed));
        Coverage { translated, cached, compared }
    }

    pub fn summary(&self, ending: Ending, processes: u64) -> Summary {
        let gaps = Gap::ALL.into_iter().map(|gap| (gap, self.gaps[gap as usize].load(Relaxed)));
        Summary {
            ending,
            processes,
            comparisons: self.comparisons.load(Relaxed),
            region_runs: self.region_runs.load(Relaxed),
            optimised_runs: self.optimised_runs.load(Relaxed),
            adopted: self.adopted.load(Relaxed),
            gaps: gaps.filter(|&(_, count)| count > 0).collect(),
        }
    }
}
