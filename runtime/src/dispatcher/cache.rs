//! All that the dispatcher's lock guards: the map of code, the pages that it came from, and what has been learnt by
//! running it. Nothing is translated under that lock.

use std::ops::Range;
use std::sync::Arc;

use plait_frontend::ir::Event;
use plait_translator::Hints;

use super::blame::BlamedTwice;
use super::code_map::{CodeMap, RegionId};
use super::code_pages::CodePages;
use super::engines::CodeStore;
use super::hooks::{Configuration, Hooks};
use super::recordings::Recordings;
use super::relatives::Relatives;
use super::shortcuts::MapVersion;
use super::versions::Versions;
use super::{Options, Stats};
use crate::cpu::ExitReason;
use crate::memory::PAGE;
use crate::memory::access::Fault;
use crate::tier::Tier;

#[derive(Clone, Copy)]
pub enum Paused {
    None,
    All,
    /// Those of this process, and not those of children that share its memory.
    Process(u32),
}

pub struct TranslationCache {
    pub configuration: Arc<Configuration>,
    pub tools: Vec<Arc<dyn Hooks>>,
    pub map: CodeMap,
    pub pages: CodePages,
    pub versions: Versions,
    pub recordings: Recordings,
    /// Present once the process, or one that it was forked from, has forked.
    pub relatives: Option<Relatives>,
    /// The latest address for which an indirect jump has found no code at all. Its translation gets a stub of its own.
    pub missed_target: Option<u64>,
    pub hints: Hints,
    pub blamed_twice: BlamedTwice,
    pub stats: Stats,
    /// What to start afresh with, once no thread is in translated code.
    pub next_options: Option<Box<Options>>,
    /// Which threads are being kept out of translated code.
    pub paused: Paused,
}

impl TranslationCache {
    pub fn new(configuration: Arc<Configuration>, tools: Vec<Arc<dyn Hooks>>, store: CodeStore) -> TranslationCache {
        TranslationCache {
            map: CodeMap::new(store, configuration.options.hot_threshold, Arc::new(MapVersion::new())),
            configuration,
            tools,
            pages: CodePages::default(),
            versions: Versions::default(),
            recordings: Recordings::default(),
            relatives: None,
            missed_target: None,
            hints: Hints::default(),
            blamed_twice: BlamedTwice::default(),
            stats: Stats::default(),
            next_options: None,
            paused: Paused::None,
        }
    }

    /// Whether it must be emptied before anything more is installed.
    pub fn needs_flush(&self) -> bool {
        self.map.is_full() || self.next_options.is_some()
    }

    /// Drops every translation. The next will be made with `options`, and for what the tools then need.
    pub fn reconfigure(&mut self, options: Options) {
        self.next_options = Some(Box::new(options));
        self.recordings.end();
        self.map.retire_all();
    }

    /// The options that are in force, or that soon will be.
    pub fn latest_options(&self) -> &Options {
        self.next_options.as_deref().unwrap_or(&self.configuration.options)
    }

    /// Acts on the reason why a thread has come back to the dispatcher at `address`. Says whether the code there should
    /// now be optimised.
    pub fn learn_from(&mut self, reason: ExitReason, address: u64) -> bool {
        self.stats.dispatcher_exits.count(reason);
        match reason {
            ExitReason::Next => {
                self.map.store.code_cache_mut().into_iter().for_each(|code| code.link_to_image(address))
            }
            ExitReason::Indirect if self.map.find(address, Tier::Cold).is_none() => self.missed_target = Some(address),
            ExitReason::Indirect => {
                if self.map.cached_entry(address).is_some_and(|entry| !entry.has_stub())
                    && !self.map.store.is_indirect_target(address)
                {
                    self.recordings.add_indirect_target(address);
                }
                self.map.store.add_indirect_target(address);
            }
            ExitReason::Event { event: Event::Hot, .. } => return !self.map.is_optimised(address),
            ExitReason::Event { event: Event::Stale, .. } => self.set_aside(address),
            ExitReason::SpeculationFailing { address } => {
                self.blamed_twice.blame(address, &mut self.hints);
                self.invalidate(address..address + 1);
            }
            _ => {}
        }
        false
    }

    /// Drops every translation of guest bytes in `range`, also those that are still being made.
    pub fn invalidate(&mut self, range: Range<u64>) {
        let regions = self.pages.take_regions(range, |_| false);
        self.retire(regions);
    }

    pub fn retire(&mut self, regions: impl IntoIterator<Item = RegionId>) {
        for region in regions {
            self.versions.forget(region);
            self.stats.invalidations += u64::from(self.map.retire(region));
        }
    }

    /// Lets the guest write to the pages of `range` again. Says whether any had been write-protected.
    pub fn release_for_write(&mut self, range: Range<u64>) -> bool {
        let mut was_protected = self.release_code(range.clone());
        for hooks in self.configuration.hooks() {
            was_protected |= hooks.release_for_write(range.clone());
        }
        was_protected
    }

    /// The same, for the protection that watches code and not for a driver's.
    pub fn release_code(&mut self, range: Range<u64>) -> bool {
        let mut was_protected = false;
        while let Some(page) = self.pages.protection.first_within(&range) {
            self.invalidate(page..page + PAGE);
            self.pages.count_write(page);
            if !self.pages.protection.release(page) {
                let span = self.pages.protection.span_around(page);
                self.invalidate(span.clone());
                self.pages.protection.release_span(span);
            }
            was_protected = true;
        }
        was_protected
    }

    /// Whether a fault may have come only from our own write protection, in which case the instruction is tried again.
    /// There had been `earlier_releases` when the thread set out, and another thread may have made one since the fault.
    pub fn absorbs(&mut self, fault: Fault, earlier_releases: u64) -> bool {
        let byte = fault.address..fault.address.saturating_add(1);
        fault.is_refused_write() && (self.release_for_write(byte) || self.pages.protection.releases != earlier_releases)
    }

    /// From now on, speculation must respect other observers of memory.
    pub fn share_memory(&mut self) {
        if !std::mem::replace(&mut self.hints.memory_is_shared, true) {
            self.map.retire_if(|tier| tier == Tier::Hot);
        }
    }
}
