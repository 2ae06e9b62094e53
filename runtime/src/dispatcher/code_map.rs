//! The map from guest addresses to translations, and the counts that say which blocks are hot.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::engines::{CodeGenerator, CodeStore, CompiledRegion, Entry, GeneratedCode};
use super::shortcuts::MapVersion;
use super::{RegionInfo, targets};
use crate::host::CachedEntry;
use crate::memory::AddressMap;
use crate::tier::{Chaining, Tier};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RegionId(u32);

/// Counts down the runs of a cold block.
#[derive(Clone, Copy)]
pub struct Counter {
    index: u32,
    pub host_address: u64,
}

enum RegionState {
    /// A thread is translating it.
    Reserved(Tier),
    Installed(InstalledRegion),
    Retired,
}

struct InstalledRegion {
    code: CompiledRegion,
    /// What [`CodeMap::installed`] was.
    number: u64,
    tier: Tier,
    head: u64,
    other_entries: Box<[u64]>,
    /// Nothing leads to it, but it is fit to run. See [`versions`](super::versions).
    is_shelved: bool,
}

impl InstalledRegion {
    fn entries(&self) -> impl Iterator<Item = u64> {
        self.other_entries.iter().copied().chain([self.head])
    }
}

/// A place to enter a region.
#[derive(Clone, Copy)]
pub struct EntryRef {
    handle: u64,
    pub region: RegionId,
    tier: Tier,
}

#[derive(Clone, Copy, Default)]
struct Block {
    entry: Option<EntryRef>,
    /// The index of its counter, once it has been translated cold.
    counter: Option<u32>,
}

pub struct CodeMap {
    pub store: CodeStore,
    /// Advanced whenever an address may get another entry.
    pub version: Arc<MapVersion>,
    blocks: AddressMap<Block>,
    steps: AddressMap<EntryRef>,
    regions: Vec<RegionState>,
    /// How many regions it has ever had, apart from those of one instruction.
    pub installed: u64,
    /// Counters count down from here.
    hot_threshold: u32,
    counters_used: u32,
    /// For each indirect jump that keeps a [history](targets), the index of its first word among the counters.
    histories: AddressMap<u32>,
}

fn remove_entries(blocks: &mut AddressMap<Block>, region: RegionId, installed: &InstalledRegion) {
    for address in installed.entries() {
        if let Some(block) = blocks.get_mut(&address) {
            block.entry.take_if(|entry| entry.region == region);
        }
    }
}

impl CodeMap {
    pub fn new(store: CodeStore, hot_threshold: u32, version: Arc<MapVersion>) -> CodeMap {
        let (blocks, steps, histories) = Default::default();
        CodeMap {
            store,
            version,
            blocks,
            steps,
            regions: Vec::new(),
            installed: 0,
            hot_threshold,
            counters_used: 0,
            histories,
        }
    }

    /// The code for `address`. Unless one instruction is wanted, it may be of any tier.
    #[inline]
    pub fn find(&self, address: u64, tier: Tier) -> Option<Entry> {
        let cached = || {
            let entry = self.cached_entry(address).filter(|_| tier != Tier::Step)?;
            Some(Entry::Jit(self.store.code_cache()?.entry(entry.address)))
        };
        self.entry_ref(address, tier).map(|entry| self.entry(entry)).or_else(cached)
    }

    #[inline]
    pub fn cached_entry(&self, address: u64) -> Option<CachedEntry> {
        self.store.image_for(address)?.entry(address)
    }

    /// The region that [`find`](Self::find) leads into, unless one instruction is wanted.
    pub fn describe(&self, address: u64) -> Option<RegionInfo> {
        let Some(EntryRef { region, tier, .. }) = self.entry_ref(address, Tier::Cold) else {
            let CachedEntry { address: entry, tier, .. } = self.cached_entry(address)?;
            let image = self.store.image_for(address)?;
            let host_code = image.code_around(entry)?;
            let id = image.fingerprint().wrapping_add(host_code.start - image.range().start);
            return Some(RegionInfo { id, tier, is_cached: true, host_code: Some(host_code) });
        };
        let RegionState::Installed(installed) = &self.regions[region.0 as usize] else { return None };
        Some(RegionInfo { id: installed.number, tier, is_cached: false, host_code: installed.code.host_code() })
    }

    pub fn has_code(&self, address: u64, tier: Tier) -> bool {
        self.entry_ref(address, tier).is_some() || tier != Tier::Step && self.cached_entry(address).is_some()
    }

    #[inline]
    pub fn entry(&self, EntryRef { handle, region, .. }: EntryRef) -> Entry {
        let RegionState::Installed(installed) = &self.regions[region.0 as usize] else {
            unreachable!("only an installed region has entries")
        };
        self.store.entry(&installed.code, handle)
    }

    fn entry_ref(&self, address: u64, tier: Tier) -> Option<EntryRef> {
        match tier {
            Tier::Step => self.steps.get(&address).copied(),
            Tier::Cold | Tier::Hot => self.blocks.get(&address)?.entry,
        }
    }

    /// Whether some hot region can be entered at `address`.
    pub fn is_optimised(&self, address: u64) -> bool {
        let own = self.entry_ref(address, Tier::Hot).map(|entry| entry.tier);
        own.or_else(|| Some(self.cached_entry(address)?.tier)) == Some(Tier::Hot)
    }

    /// How often the cold block at `address` has been entered.
    pub fn count(&self, address: u64) -> u32 {
        let left = match self.blocks.get(&address).and_then(|block| block.counter) {
            Some(index) => self.store.counters()[index as usize].load(Relaxed),
            None => match self.store.image_for(address) {
                Some(image) if image.entry(address).is_some_and(|entry| entry.tier == Tier::Hot) => u32::MAX,
                image => image.and_then(|it| it.counter(address)).map_or(self.hot_threshold, |it| it.load(Relaxed)),
            },
        };
        // One that has run out has wrapped round.
        self.hot_threshold.checked_sub(left).unwrap_or(self.hot_threshold + 1)
    }

    /// The counter of the block at `address`, or else a new one if there is room, with its count started afresh.
    pub fn restart_counter(&mut self, address: u64) -> Option<Counter> {
        let counter = match self.blocks.get(&address).and_then(|block| block.counter) {
            Some(index) => self.word(index),
            None => self.new_word()?,
        };
        self.store.counters()[counter.index as usize].store(self.hot_threshold, Relaxed);
        Some(counter)
    }

    /// Starts the counter of a block that has no translation, and so may be translated ahead.
    pub fn counter_for_new_block(&mut self, address: u64) -> Option<Counter> {
        if self.has_code(address, Tier::Cold) {
            return None;
        }
        self.restart_counter(address).inspect(|&counter| self.assign_counter(address, counter))
    }

    fn word(&self, index: u32) -> Counter {
        Counter { index, host_address: self.store.counters()[index as usize].as_ptr() as u64 }
    }

    /// A word among the counters that counts nothing, and is 0.
    pub fn new_word(&mut self) -> Option<Counter> {
        self.store.counters().get(self.counters_used as usize)?.store(0, Relaxed);
        self.counters_used += 1;
        Some(self.word(self.counters_used - 1))
    }

    /// The host address at which the indirect jump at `address` keeps its history, if there is room for one.
    pub fn history_of(&mut self, address: u64) -> Option<u64> {
        if !self.histories.contains_key(&address) {
            let first = self.counters_used;
            (0..targets::HISTORY_WORDS).try_for_each(|_| self.new_word().map(drop))?;
            self.histories.insert(address, first);
        }
        Some(self.word(self.histories[&address]).host_address)
    }

    pub fn likely_target(&self, address: u64) -> Option<u64> {
        let own = self.histories.get(&address).map(|&first| &self.store.counters()[first as usize..]);
        targets::likely_target(own.or_else(|| self.store.image_for(address)?.history(address))?)
    }

    pub fn set_word(&self, word: Counter, value: u32) {
        self.store.counters()[word.index as usize].store(value, Release);
    }

    /// Makes it the counter of the block at `address`. This waits for the block's installation, which has to bring the same
    /// part of the map into the processor's cache.
    pub fn assign_counter(&mut self, address: u64, counter: Counter) {
        self.blocks.entry(address).or_default().counter = Some(counter.index);
    }

    /// Numbers a region that is about to be translated. Retiring it meanwhile keeps it from being installed.
    pub fn reserve(&mut self, tier: Tier) -> RegionId {
        self.regions.push(RegionState::Reserved(tier));
        RegionId(self.regions.len() as u32 - 1)
    }

    /// Whether a reserved region is still up to date, and no other thread has installed one that is as good.
    pub fn is_wanted(&self, region: RegionId, head: u64) -> bool {
        match self.regions[region.0 as usize] {
            RegionState::Reserved(Tier::Hot) => !self.is_optimised(head),
            RegionState::Reserved(tier) => !self.has_code(head, tier),
            RegionState::Installed(_) | RegionState::Retired => false,
        }
    }

    /// Gives the addresses of the region's host code, if it has any.
    pub fn install(
        &mut self,
        region: RegionId,
        head: u64,
        tier: Tier,
        chaining: Chaining,
        code: GeneratedCode,
    ) -> Option<Range<u64>> {
        self.version.advance();
        let mut other_entries = Vec::new();
        let code = self.store.install(code, chaining, |guest, handle| {
            let entry = EntryRef { handle, region, tier };
            if tier == Tier::Step {
                self.steps.insert(guest, entry);
            } else {
                self.blocks.entry(guest).or_default().entry = Some(entry);
            }
            if guest != head {
                other_entries.push(guest);
            }
        });
        let host_code = code.host_code();
        let number = self.installed;
        self.installed += u64::from(tier != Tier::Step);
        let installed =
            InstalledRegion { code, number, tier, head, other_entries: other_entries.into(), is_shelved: false };
        self.regions[region.0 as usize] = RegionState::Installed(installed);
        host_code
    }

    /// Says whether the region was installed.
    pub fn retire(&mut self, region: RegionId) -> bool {
        let state = std::mem::replace(&mut self.regions[region.0 as usize], RegionState::Retired);
        let RegionState::Installed(installed) = state else { return false };
        self.version.advance();
        self.store.retire(&installed.code, installed.entries());
        if installed.tier == Tier::Step {
            self.steps.remove(&installed.head);
        }
        remove_entries(&mut self.blocks, region, &installed);
        true
    }

    pub fn is_retired(&self, region: RegionId) -> bool {
        matches!(self.regions[region.0 as usize], RegionState::Retired)
    }

    pub fn is_shelved(&self, region: RegionId) -> bool {
        matches!(self.regions[region.0 as usize], RegionState::Installed(InstalledRegion { is_shelved: true, .. }))
    }

    /// Unlinks a region of the JIT's, if it is the code for its head. Gives that address and its entry.
    pub fn shelve(&mut self, region: RegionId) -> Option<(u64, EntryRef)> {
        let RegionState::Installed(installed) = &mut self.regions[region.0 as usize] else { return None };
        let entry = self.blocks.get(&installed.head)?.entry.filter(|entry| entry.region == region)?;
        let (CodeStore::Jit { cache, .. }, CompiledRegion::Jit(code)) = (&mut self.store, &installed.code) else {
            return None;
        };
        self.version.advance();
        cache.unlink(code, installed.entries());
        remove_entries(&mut self.blocks, region, installed);
        installed.is_shelved = true;
        Some((installed.head, entry))
    }

    /// Undoes [`shelve`](Self::shelve), for the head alone.
    pub fn reinstate(&mut self, head: u64, entry: EntryRef) -> Entry {
        let (RegionState::Installed(installed), CodeStore::Jit { cache, .. }) =
            (&mut self.regions[entry.region.0 as usize], &mut self.store)
        else {
            unreachable!("only an installed region of the JIT's is shelved")
        };
        installed.is_shelved = false;
        cache.relink(head, entry.handle);
        self.blocks.entry(head).or_default().entry = Some(entry);
        // Another version may have run the counter out.
        if entry.tier == Tier::Cold && self.count(head) > self.hot_threshold {
            self.restart_counter(head);
        }
        self.entry(entry)
    }

    pub fn retire_all(&mut self) {
        self.retire_if(|_| true);
        self.retire_images(&(0..u64::MAX), || true);
    }

    /// Gives up the images that have code for any of `range`. `may_be_running` is asked once no thread can enter them.
    pub fn retire_images(&mut self, range: &Range<u64>, may_be_running: impl FnOnce() -> bool) {
        if let Some(code) = self.store.code_cache_mut()
            && code.retire_images(range)
        {
            self.version.advance();
            if may_be_running() { code.trap_in_retired_images() } else { code.unmap_retired_images() }
        }
    }

    pub fn retire_if(&mut self, is_unwanted: impl Fn(Tier) -> bool) {
        for index in 0..self.regions.len() {
            if let RegionState::Reserved(tier) | RegionState::Installed(InstalledRegion { tier, .. }) =
                self.regions[index]
                && is_unwanted(tier)
            {
                self.retire(RegionId(index as u32));
            }
        }
    }

    pub fn is_full(&self) -> bool {
        self.store.is_full() || self.counters_used as usize == self.store.counters().len()
    }

    /// Forgets every region. No thread may be in one, or be translating one.
    pub fn clear(&mut self, generator: &CodeGenerator) {
        self.version.advance();
        self.store.clear(generator);
        self.blocks.clear();
        self.steps.clear();
        self.histories.clear();
        self.regions.clear();
        self.counters_used = 0;
    }
}
