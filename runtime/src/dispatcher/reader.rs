//! What region formation sees of the process: the guest's code, how hot it is, and the tools that instrument it.
//!
//! Each question takes the dispatcher's lock for a moment, and no tool is called with it held.

use std::ops::Range;
use std::sync::Mutex;

use plait_frontend::features::Features;
use plait_frontend::form::{BlockCounts, GuestCode, LONGEST_INSTRUCTION};
use plait_frontend::instrument::{Block, BlockId, Instrumenter};
use plait_frontend::ir::{Event, ExitId, Region, Site, Target};
use plait_frontend::lift::Repeats;

use super::cache::TranslationCache;
use super::code_map::RegionId;
use super::code_pages::PageKind;
use super::counts::ProcessCounts;
use super::hooks::{Configuration, Needs};
use super::versions::Check;
use crate::host::CachedBlock;
use crate::memory::{access, page_of};
use crate::tier::Tier;
use crate::{host, lock};

/// Reads guest code for one region.
pub struct Reader<'a> {
    pub cache: &'a Mutex<TranslationCache>,
    pub counts: &'a Mutex<ProcessCounts>,
    pub configuration: &'a Configuration,
    pub region: RegionId,
    pub tier: Tier,
    pub vdso: Range<u64>,
    pub volatile_pages: Vec<u64>,
    /// Pages, with the addresses of their gates.
    pub gates: Vec<(u64, u64)>,
    /// Whether it has read the vDSO, whose data the kernel changes from other processors.
    pub reads_kernel_data: bool,
    /// The values that the JIT would take for addresses, if the region is to be recorded.
    pub neighbourhood: Range<u64>,
    /// Whether an instruction has such a value, which would not move with its object.
    pub is_tied_to_addresses: bool,
    /// If the region is to be recorded: its blocks, with the lengths of their instructions.
    pub instrumented: Vec<(CachedBlock, Vec<u8>)>,
}

impl Reader<'_> {
    /// Whether any change to the code that it has read will retire the region.
    pub fn has_only_watched_pages(&self) -> bool {
        self.volatile_pages.is_empty() && self.gates.is_empty()
    }

    /// Tells the cache what it needs to keep `region` when code in its pages changes.
    pub fn finish(&self, region: &Region) {
        if !self.gates.is_empty() {
            let used = bytes_used(region);
            let pages = &mut lock(self.cache).pages;
            for &(page, _) in &self.gates {
                pages.narrow(self.region, page, &used);
            }
        }
        if !self.volatile_pages.is_empty() && self.tier != Tier::Step && self.configuration.keeps_versions() {
            let checks = Check::all_of(region);
            lock(self.cache).versions.add(self.region, checks);
        }
    }
}

/// The guest's bytes that the region depends on, in order.
pub fn bytes_used(region: &Region) -> Vec<Range<u64>> {
    use Event::*;
    let is_refusal = |exit: ExitId| {
        matches!(region[exit].target, Target::Event(Breakpoint | FetchFault | GeneralProtection | InvalidOpcode))
    };
    // An instruction may be refused for bytes beyond its site. And a check at the start of a page has a site with no length,
    // which may be all that the region has there.
    let least = if region.ops.iter().filter_map(|op| op.exit).any(is_refusal) { LONGEST_INSTRUCTION as u8 } else { 1 };
    let bytes = |site: &Site| site.address..site.address.saturating_add(site.length.max(least).into());
    let mut used: Vec<Range<u64>> = Vec::new();
    for mut next in region.sites.iter().map(bytes) {
        if !used.last_mut().is_some_and(|run| joins(&mut next, run)) {
            used.push(next);
        }
    }
    used.sort_unstable_by_key(|range| range.start);
    used.dedup_by(joins);
    used
}

/// Extends `run` over `next`, if that starts within it or at its end.
fn joins(next: &mut Range<u64>, run: &mut Range<u64>) -> bool {
    let joins = (run.start..=run.end).contains(&next.start);
    if joins {
        run.end = run.end.max(next.end);
    }
    joins
}

impl GuestCode for Reader<'_> {
    /// The page is watched before it is read, so that any later change retires the region.
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize {
        self.reads_kernel_data |= self.vdso.contains(&address);
        let kind = {
            let TranslationCache { pages, map, .. } = &mut *lock(self.cache);
            pages.add_reader(self.region, self.tier, address, buffer, map)
        };
        match kind {
            PageKind::NotExecutable => return 0,
            PageKind::Gated { gate, is_volatile } => {
                self.volatile_pages.extend(is_volatile.then_some(page_of(address)));
                if self.gate(address).is_none() {
                    self.gates.push((page_of(address), gate));
                }
                return buffer.len();
            }
            PageKind::Volatile => self.volatile_pages.push(page_of(address)),
            PageKind::Watched => {}
        }
        access::read(address, buffer).map_or(0, |()| buffer.len())
    }

    fn is_volatile(&self, address: u64) -> bool {
        self.volatile_pages.contains(&page_of(address))
    }

    fn gate(&self, address: u64) -> Option<u64> {
        self.gates.iter().find(|(page, _)| *page == page_of(address)).map(|&(_, gate)| gate)
    }

    /// The kernel has fitted the vDSO to the host.
    fn own_features(&self, address: u64) -> Option<Features> {
        self.vdso.contains(&address).then(host::uncapped)
    }

    fn note_fixed_value(&mut self, value: u64) {
        self.is_tied_to_addresses |= self.neighbourhood.contains(&value);
    }

    /// A call is a breakpoint too: the dispatcher makes it, and then steps past.
    #[inline]
    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        let configuration = self.configuration;
        configuration.needs.intersects(Needs::BREAKPOINTS | Needs::CALLS)
            && self.tier != Tier::Step
            && (configuration.hooks_with(Needs::BREAKPOINTS).any(|hooks| hooks.stops_before(address, bytes))
                || configuration.hooks_with(Needs::CALLS).any(|hooks| hooks.wants_call(address, bytes)))
    }

    /// A sink of operations sees no call that stays in a region.
    fn is_head_only(&self, address: u64) -> bool {
        self.configuration.needs.contains(Needs::OPERATIONS)
            && self.configuration.hooks_with(Needs::OPERATIONS).any(|hooks| !hooks.may_inline(address))
    }

    fn instrumenter(&mut self) -> Option<&mut dyn Instrumenter> {
        if self.configuration.needs.instruments() { Some(self) } else { None }
    }
}

impl Instrumenter for Reader<'_> {
    fn block_limit(&mut self, start: u64) -> u64 {
        self.configuration.hooks().map(|hooks| hooks.block_limit(start)).min().unwrap_or(u64::MAX)
    }

    fn may_inline(&mut self, callee: u64) -> bool {
        self.configuration.hooks().all(|hooks| hooks.may_inline(callee))
    }

    fn repeats(&self) -> Repeats {
        match self.configuration.needs {
            needs if needs.contains(Needs::ACCESSES) => Repeats::ByElement,
            needs if needs.contains(Needs::REPETITIONS) => Repeats::WholeIfCertain,
            _ => Repeats::Whole,
        }
    }

    fn counts_exits(&self) -> bool {
        self.configuration.needs.contains(Needs::EXIT_COUNTERS)
    }

    fn keeps_clock(&self) -> bool {
        self.configuration.needs.contains(Needs::CLOCK)
    }

    fn add_block(&mut self, sites: &[Site], bytes: &[u8]) -> BlockId {
        lock(self.counts).add_block(sites, bytes, self.tier)
    }

    fn instrument(&mut self, block: &mut Block) {
        if !self.neighbourhood.is_empty() {
            let lengths = block.instructions().iter().map(|instruction| instruction.bytes.len() as u8);
            self.instrumented.push((CachedBlock::of(block), lengths.collect()));
        }
        for hooks in self.configuration.hooks() {
            hooks.instrument(block, self.tier);
        }
        let needs = self.configuration.needs;
        assert!(!block.is_counted() || needs.contains(Needs::COUNTERS), "a tool that counts must need COUNTERS");
        assert!(!block.has_records() || needs.contains(Needs::RECORDS), "a tool that records must need RECORDS");
    }
}

pub struct LiveCounts<'a> {
    pub cache: &'a Mutex<TranslationCache>,
    /// The targets that may be guarded.
    pub guarded_targets: Range<u64>,
}

impl BlockCounts for LiveCounts<'_> {
    fn count(&self, address: u64) -> u32 {
        lock(self.cache).map.count(address)
    }

    fn is_optimised(&self, address: u64) -> bool {
        lock(self.cache).map.is_optimised(address)
    }

    fn likely_target(&self, address: u64, slot: Option<u64>) -> Option<u64> {
        let target = match slot {
            _ if self.guarded_targets.is_empty() => None,
            Some(slot) => access::load(slot, 8).ok(),
            None => lock(self.cache).map.likely_target(address),
        };
        target.filter(|target| self.guarded_targets.contains(target))
    }
}
