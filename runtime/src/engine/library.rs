//! Every translation that the process has, and the decisions about when to make and drop them.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use plait_frontend::form::{Former, Heat, charge_budget};
use plait_frontend::ir::Event;
use plait_frontend::lift::LiftOptions;
use plait_translator::{Hints, Samples, Translation, Translator};

use super::backend::{Backend, Kept, WayIn};
use super::pages::Pages;
use super::{EngineKind, Leave, Monitor, Options, Stats, Watched};
use crate::counting::Book;
use crate::memory::AddressMap;
use crate::memory::access::{self, Fault};

const COUNTER_BYTES: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// One instruction, which nothing is chained to.
    Step,
    Cold,
    Hot,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RegionId(u32);

struct Record {
    kept: Kept,
    tier: Tier,
    head: u64,
    other_entries: Box<[u64]>,
}

/// A place to enter a region.
#[derive(Clone, Copy)]
struct Entry {
    handle: u64,
    region: RegionId,
    tier: Tier,
}

#[derive(Clone, Copy, Default)]
struct Block {
    entry: Option<Entry>,
    /// The address of its counter, or 0 if it has never been translated cold.
    counter: u64,
}

struct Blocks {
    by_address: AddressMap<Block>,
    /// Counters count down from here.
    threshold: u32,
    free_counters: Range<u64>,
}

impl Blocks {
    fn fresh_counter(&mut self, address: u64) -> Option<u64> {
        let block = self.by_address.entry(address).or_default();
        if block.counter == 0 {
            block.counter = self.free_counters.start;
            self.free_counters.start += u64::from(COUNTER_BYTES);
        }
        access::store(block.counter, COUNTER_BYTES, self.threshold.into()).ok().map(|()| block.counter)
    }
}

impl Heat for Blocks {
    fn count(&self, address: u64) -> u32 {
        let counter = self.by_address.get(&address).map(|block| block.counter).filter(|&counter| counter != 0);
        // One that has run out has wrapped round.
        let since = |left: u64| self.threshold.checked_sub(left as u32).unwrap_or(self.threshold + 1);
        counter.and_then(|counter| access::load(counter, COUNTER_BYTES).ok()).map_or(0, since)
    }

    fn is_optimised(&self, address: u64) -> bool {
        self.by_address.get(&address).and_then(|block| block.entry).is_some_and(|entry| entry.tier == Tier::Hot)
    }
}

pub struct Library {
    pub backend: Backend,
    pub options: Options,
    pub pages: Pages,
    pub stats: Stats,
    pub monitors: Vec<Arc<dyn Monitor>>,
    /// Present if instructions are counted.
    pub book: Option<Book>,
    /// What to start afresh with, once no thread is in translated code.
    pub successor: Option<Box<Options>>,
    former: Former,
    translator: Translator,
    translation: Translation,
    hints: Hints,
    blocks: Blocks,
    steps: AddressMap<Entry>,
    /// None once retired.
    regions: Vec<Option<Record>>,
    /// Whether everything has been retired, and only waits for threads to leave.
    draining: bool,
}

impl Library {
    pub fn new(options: &Options) -> io::Result<Library> {
        let backend = Backend::new(options)?;
        let omit_sync_bits = options.kind != EngineKind::Strand && !options.measures;
        Ok(Library {
            blocks: Blocks {
                by_address: AddressMap::default(),
                threshold: options.hot_threshold,
                free_counters: backend.counters(),
            },
            backend,
            options: options.clone(),
            pages: Pages::default(),
            stats: Stats::default(),
            monitors: options.monitors.clone(),
            book: None,
            successor: None,
            former: Former::new(LiftOptions { features: options.model.features() }),
            translator: Translator::new(options.machine.clone(), options.techniques),
            translation: Translation::default(),
            hints: Hints { omit_sync_bits, shows_every_branch: options.watched, ..Hints::default() },
            steps: AddressMap::default(),
            regions: Vec::new(),
            draining: false,
        })
    }

    /// Empties a full cache. It says no while it waits for other threads to leave.
    pub fn make_room(&mut self, no_thread_runs: impl Fn() -> bool) -> bool {
        if !self.backend.is_full() && !self.blocks.free_counters.is_empty() && self.successor.is_none() {
            return true;
        }
        if !no_thread_runs() {
            if !std::mem::replace(&mut self.draining, true) {
                self.retire_all(|_| true);
            }
            return false;
        }
        self.backend.clear();
        self.pages.forget_regions();
        self.blocks.by_address.clear();
        self.blocks.free_counters = self.backend.counters();
        self.hints.samples = Samples::default();
        self.steps.clear();
        self.regions.clear();
        self.draining = false;
        self.stats.evictions += 1;
        match self.successor.take().map(|options| Library::new(&options)) {
            Some(Ok(successor)) => self.hand_over_to(successor),
            Some(Err(error)) => log::error!("cannot replace the code cache: {error}"),
            None => {}
        }
        true
    }

    fn hand_over_to(&mut self, successor: Library) {
        let old = std::mem::replace(self, successor);
        (self.pages, self.stats, self.hints.memory_is_shared) = (old.pages, old.stats, old.hints.memory_is_shared);
        self.book = old.book;
    }

    /// Acts on the reason why a thread has come back to the dispatcher at `address`.
    pub fn learn_from(&mut self, left: Leave, address: u64) {
        self.stats.dispatcher_exits.count(left);
        match left {
            Leave::Indirect => self.backend.expect_indirect_jumps_to(address),
            Leave::Event { event: Event::Hot, .. } if !self.blocks.is_optimised(address) => {
                _ = self.translate(address, Tier::Hot)
            }
            Leave::Event { event: Event::Stale, .. } => self.invalidate(address..address + 1),
            Leave::SpeculationFailing { address } => {
                self.hints.blame(address);
                self.invalidate(address..address + 1);
            }
            _ => {}
        }
    }

    /// The code for `address`, translated at `tier` if there is none.
    pub fn way_in(&mut self, address: u64, tier: Tier) -> WayIn {
        let known = match tier {
            Tier::Step => self.steps.get(&address).copied(),
            _ => self.blocks.by_address.get(&address).and_then(|block| block.entry),
        };
        let entry = known.unwrap_or_else(|| {
            self.stats.dispatcher_exits.untranslated += 1;
            self.translate(address, tier)
        });
        let record = self.regions[entry.region.0 as usize].as_ref().expect("a retired region has no entries");
        self.backend.way_in(&record.kept, entry.handle)
    }

    fn translate(&mut self, address: u64, tier: Tier) -> Entry {
        let started = self.options.measures.then(Instant::now);
        let region = RegionId(self.regions.len() as u32);
        let (mut code, formed) = (self.pages.reader(region, tier, &self.monitors), &mut self.translation.code);
        code.book = self.book.as_mut();
        code.book.iter_mut().filter(|_| tier == Tier::Hot).for_each(|book| book.begin_region());
        match tier {
            Tier::Step => self.former.step(&mut code, address, formed),
            Tier::Cold => self.former.block(&mut code, address, self.blocks.fresh_counter(address), formed),
            Tier::Hot => self.former.region(&mut code, &self.blocks, address, formed),
        }
        let (reads_kernel_data, instructions) = (code.reads_kernel_data, formed.instruction_count());
        self.monitors.iter().for_each(|monitor| monitor.formed(formed, tier, &self.hints));
        let itinerary = self.hints.shows_every_branch.then(|| self.former.itinerary(formed, tier == Tier::Hot));
        if self.options.budgeted {
            charge_budget(formed, &self.former.itinerary(formed, tier == Tier::Hot));
        }
        if tier == Tier::Hot {
            let was_shared = self.hints.memory_is_shared;
            self.hints.memory_is_shared |= reads_kernel_data;
            let counted = self.book.as_mut().map(|book| (book, self.translation.code.clone()));
            self.translator.optimise(&mut self.translation, &self.hints);
            counted.into_iter().for_each(|(book, lifted)| book.end_region(lifted, &self.translation.code));
            self.hints.memory_is_shared = was_shared;
        } else {
            if tier == Tier::Cold {
                self.hints.samples.instrument(&mut self.translation.code, self.translator.techniques());
            }
            self.translator.pack(&mut self.translation);
        }
        self.monitors.iter().for_each(|monitor| monitor.translated(&mut self.translation, tier));

        let (mut head, mut other_entries) = (Entry { handle: 0, region, tier }, Vec::new());
        let chained = self.options.chaining && tier != Tier::Step;
        let watched = itinerary.map(|itinerary| {
            Box::new(Watched::new(&self.translation, itinerary, &self.hints.samples, tier == Tier::Hot))
        });
        let paths = self.book.as_mut().filter(|_| tier == Tier::Hot).map(|book| &mut book.paths);
        let kept =
            self.backend.install(&self.translation, watched, tier == Tier::Hot, chained, paths, |guest, handle| {
                let entry = Entry { handle, region, tier };
                match tier {
                    Tier::Step => _ = self.steps.insert(guest, entry),
                    _ => self.blocks.by_address.entry(guest).or_default().entry = Some(entry),
                }
                if guest == address { head = entry } else { other_entries.push(guest) }
            });

        if let Kept::Host(installed) = &kept {
            self.monitors.iter().for_each(|monitor| monitor.compiled(address, tier, installed.code.clone()));
        }
        if let Some(time) = started.map(|started| started.elapsed()) {
            let counts = self.translation.counts();
            let tier_stats = if tier == Tier::Hot { &mut self.stats.hot } else { &mut self.stats.cold };
            tier_stats.add(counts, instructions, &self.backend.host_code(&kept), time);
            self.stats.translated += counts;
        }
        self.regions.push(Some(Record { kept, tier, head: address, other_entries: other_entries.into() }));
        head
    }

    /// Drops every translation of guest bytes in `range`.
    pub fn invalidate(&mut self, range: Range<u64>) {
        for region in self.pages.take_regions(range) {
            self.stats.invalidations += u64::from(self.retire(region));
        }
    }

    /// Lets the guest write to the pages of `range` again. Says whether any had been write-protected.
    pub fn release_for_write(&mut self, range: Range<u64>) -> bool {
        let released = self.pages.protected_within(range.clone());
        for page in &released {
            self.invalidate(page.clone());
            self.pages.unprotect(page.start);
        }
        let by_monitors = self.monitors.iter().filter(|monitor| monitor.release_for_write(range.clone())).count();
        released.len() + by_monitors > 0
    }

    /// Whether a fault came only from our own write protection, in which case the instruction can now be tried again.
    pub fn absorbs(&mut self, fault: Fault) -> bool {
        let byte = fault.address..fault.address.saturating_add(1);
        // Another thread may have released the page since the fault.
        fault.is_refused_write() && (self.release_for_write(byte) || self.pages.was_released(fault))
    }

    /// From now on, speculation must respect other observers of memory.
    pub fn share_memory(&mut self) {
        if !std::mem::replace(&mut self.hints.memory_is_shared, true) {
            self.retire_all(|tier| tier == Tier::Hot);
        }
    }

    pub fn retire_all(&mut self, wanted: impl Fn(Tier) -> bool) {
        for index in 0..self.regions.len() {
            if self.regions[index].as_ref().is_some_and(|record| wanted(record.tier)) {
                self.retire(RegionId(index as u32));
            }
        }
    }

    /// Says whether the region was still in use.
    fn retire(&mut self, region: RegionId) -> bool {
        let Some(record) = self.regions[region.0 as usize].take() else { return false };
        let entries = || record.other_entries.iter().copied().chain([record.head]);
        self.backend.retire(&record.kept, entries());
        if record.tier == Tier::Step {
            self.steps.remove(&record.head);
        }
        for address in entries() {
            if let Some(block) = self.blocks.by_address.get_mut(&address) {
                block.entry.take_if(|entry| entry.region == region);
            }
        }
        true
    }
}
