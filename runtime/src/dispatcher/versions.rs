//! Gives rewritten code back a translation that it had before.
//!
//! A region that checks its own bytes is safe to run whatever they are now. So when they change, it is unlinked and put on a
//! shelf for its address, from which it comes back when its checks hold again.

use plait_frontend::ir::{Event, Op, Region, Target};
use rustc_hash::FxHashMap;

use super::cache::TranslationCache;
use super::code_map::{CodeMap, EntryRef, RegionId};
use super::engines::Entry;
use crate::memory::{AddressMap, access};

/// For one address. Beyond that, the one that was shelved first is retired.
const MAX_VERSIONS: usize = 8;
/// Relinking writes to host code, which costs many trips through the dispatcher. So code that alternates is run from the
/// shelf this many times for each time that it is relinked.
const RUNS_FROM_SHELF: u32 = 32;

/// What a region expects to find in memory.
pub struct Check {
    address: u64,
    bytes: u8,
    value: u64,
}

impl Check {
    /// `region` is as it was formed.
    pub fn all_of(region: &Region) -> Box<[Check]> {
        let is_check = |op: &&Op| op.exit.is_some_and(|exit| region[exit].target == Target::Event(Event::Stale));
        let check = |op: &Op| Check {
            address: op.address.displacement as u64,
            bytes: op.size.bytes(),
            value: op.b.constant().unwrap_or(0) as u64,
        };
        region.ops.iter().filter(is_check).map(check).collect()
    }

    fn holds(&self) -> bool {
        access::load(self.address, self.bytes) == Ok(self.value)
    }
}

#[derive(Default)]
struct Shelf {
    /// The latest is last. Some may have been retired.
    entries: Vec<EntryRef>,
    runs: u32,
}

#[derive(Default)]
pub struct Versions {
    /// Those of each region that may be shelved.
    checks: FxHashMap<RegionId, Box<[Check]>>,
    shelves: AddressMap<Shelf>,
}

impl Versions {
    pub fn add(&mut self, region: RegionId, checks: Box<[Check]>) {
        self.checks.insert(region, checks);
    }

    pub fn forget(&mut self, region: RegionId) {
        if !self.checks.is_empty() {
            self.checks.remove(&region);
        }
    }

    fn fits(&self, region: RegionId) -> bool {
        self.checks.get(&region).is_some_and(|checks| checks.iter().all(Check::holds))
    }

    /// The shelf of `address`, and the position on it of a version for the bytes that are there now.
    fn find(&mut self, address: u64, map: &CodeMap) -> Option<(&mut Shelf, usize)> {
        let is_usable = |entry: &EntryRef| map.is_shelved(entry.region) && self.fits(entry.region);
        let position = self.shelves.get(&address)?.entries.iter().rposition(is_usable)?;
        Some((self.shelves.get_mut(&address)?, position))
    }

    /// Says whether the region can be kept, now that a check of some bytes that it has read has failed.
    fn keep(&mut self, region: RegionId, map: &mut CodeMap, displaced: &mut Vec<RegionId>) -> bool {
        if map.is_shelved(region) || !map.is_retired(region) && self.fits(region) {
            return true;
        }
        let Some((head, entry)) = self.checks.contains_key(&region).then(|| map.shelve(region)).flatten() else {
            return false;
        };
        let entries = &mut self.shelves.entry(head).or_default().entries;
        entries.retain(|entry| map.is_shelved(entry.region));
        entries.push(entry);
        displaced.extend(entries.drain(..entries.len().saturating_sub(MAX_VERSIONS)).map(|entry| entry.region));
        true
    }
}

impl TranslationCache {
    /// A check before the instruction at `address` has failed. Shelves or retires the regions that are out of date.
    pub fn set_aside(&mut self, address: u64) {
        let TranslationCache { pages, map, versions, .. } = self;
        let mut displaced = Vec::new();
        let dropped = pages.take_regions(address..address + 1, |region| versions.keep(region, map, &mut displaced));
        self.retire(dropped.into_iter().chain(displaced));
    }

    /// A version to run just this once, in place of the one whose check has failed.
    pub fn run_from_shelf(&mut self, address: u64) -> Option<Entry> {
        let (shelf, position) = self.versions.find(address, &self.map)?;
        shelf.runs = (shelf.runs + 1) % (RUNS_FROM_SHELF + 1);
        (shelf.runs != 0).then(|| self.map.entry(shelf.entries[position]))
    }

    /// Makes a version the code for `address`, which has none.
    pub fn take_from_shelf(&mut self, address: u64) -> Option<Entry> {
        let (shelf, position) = self.versions.find(address, &self.map)?;
        Some(self.map.reinstate(address, shelf.entries.remove(position)))
    }
}
