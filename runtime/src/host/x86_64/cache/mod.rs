//! The JIT's code cache.
//!
//! Every guest address that code refers to has a [`Destination`]: where to go for it now, and the jumps that go there.
//! Installing, promoting and invalidating all come down to patching those jumps again. Space is reclaimed only by
//! emptying the whole cache.
//!
//! Code is written by the [`Encoder`], which is apart from the cache so that threads can use the one while the other is
//! busy.

mod detours;
mod encoder;
mod entry;
mod images;
mod indirect;
mod memory;
mod sse;

use std::borrow::Cow;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use plait_frontend::features::Feature;

use super::assembler::Assembler;
use super::emit::IndirectStub;
use super::encodings::{Branch, INT3};
use super::executable::Executable;
use super::features;
use super::low_memory::{LowMemory, LowTables};
use super::registers::R11;
use super::routines::Routines;
use super::state_map::{RegisterState, StateMap};
use crate::host::{ClockUse, JitOptions};
use crate::memory::{AddressMap, HUGE_PAGE, PAGE};
use crate::tier::Chaining;
use detours::{Detours, Loops};
pub(super) use encoder::Encoded;
pub(crate) use encoder::Encoder;
pub(crate) use entry::JitEntry;
use indirect::IndirectTargets;
use memory::CodeMemory;
pub(crate) use sse::has_only_sse;

/// More than the code of any one region. A cache with less room than this counts as full.
const HEADROOM: u64 = 256 << 10;
const NO_LINK: u32 = u32::MAX;
/// That of a link whose code has been unmapped.
const NO_FIXUP: i32 = 0;

/// Numbers each filling of each cache.
static GENERATIONS: AtomicU64 = AtomicU64::new(1);

/// A part of the cache that fills from the bottom. Hot code has its own, so that it lies close together.
struct Area {
    range: Range<u64>,
    next: u64,
}

impl Area {
    fn new(range: Range<u64>) -> Area {
        Area { next: range.start, range }
    }

    fn is_full(&self) -> bool {
        self.next + HEADROOM > self.range.end
    }

    /// Copies code into the free part, which stays free until `next` is moved past it.
    fn write(&self, memory: &Executable, asm: &Assembler) -> Range<u64> {
        assert!(asm.here() <= self.range.end, "a region outgrew the cache's headroom");
        let start = asm.here() - asm.bytes.len() as u64;
        memory.write(start, &asm.bytes);
        start..asm.here()
    }
}

#[derive(Clone, Copy)]
struct Destination {
    /// Code that leaves for the dispatcher with this address, or 0 until something links to it.
    stub: u64,
    /// The translation, or 0.
    code: u64,
    /// The first of a list in [`CodeCache::links`].
    links: u32,
}

impl Destination {
    fn target(&self) -> u64 {
        if self.code == 0 { self.stub } else { self.code }
    }
}

impl Default for Destination {
    fn default() -> Destination {
        Destination { stub: 0, code: 0, links: NO_LINK }
    }
}

/// A jump to a [`Destination`]: its fixup, as an offset from the start of the cache, and the next such jump.
struct IncomingLink {
    fixup: i32,
    next: u32,
    /// Whether it is in a region that has been retired.
    retired: bool,
}

/// The host code of one region.
#[derive(Clone, Debug)]
pub struct InstalledCode {
    pub code: Range<u64>,
    has_indirect_stub: bool,
    /// Its jumps to other regions, in [`CodeCache::links`].
    links: Range<u32>,
}

pub struct CodeCache {
    memory: CodeMemory,
    routines: Routines,
    generation: u64,
    cold_states: StateMap,
    hot_states: StateMap,
    /// Hot code lies from here up.
    hot_start: u64,
    /// The regions that have [only SSE](sse), in address order. All are hot.
    sse_regions: Vec<Range<u64>>,
    /// Whether the encoder has run out of room.
    is_full: bool,
    /// The stubs that stand apart from regions.
    stubs: Area,
    destinations: AddressMap<Destination>,
    links: Vec<IncomingLink>,
    indirect_targets: IndirectTargets,
    /// Those that stand apart from regions. Each serves again whenever its address has lost a region that had its own.
    indirect_stubs: AddressMap<IndirectStub>,
    pub(super) detours: Detours,
    asm: Assembler,
}

/// Reserves a cache, and gives the two halves of the JIT that share it.
pub(crate) fn new_jit(options: JitOptions) -> io::Result<(Encoder, CodeCache)> {
    let sixteenths = |count: u64| (options.cache_bytes as u64 / 16 * count).next_multiple_of(PAGE);
    let memory = Arc::new(Executable::reserve(Some(options.cache_address), sixteenths(15), sixteenths(1))?);
    let low = LowMemory::new()?;
    let mut asm = Assembler::default();
    let whole = memory.range();
    asm.restart(whole.start);
    let shared = if options.clock == ClockUse::Unused { RegisterState::SHARED } else { RegisterState::WITH_CLOCK };
    // A guest without AVX-512 is spared the cost of its registers.
    let host = if options.vector_bytes < 64 { features().without(&[Feature::Avx512F]) } else { features() };
    let routines = Routines::emit(&mut asm, host, low.address() + LowTables::FIRST, shared);
    let tables = low.tables();
    tables.leave.store(routines.leave, Ordering::Relaxed);
    tables.indirect_miss.store(routines.indirect_miss, Ordering::Relaxed);
    tables.return_and_leave.store(routines.return_and_leave, Ordering::Relaxed);
    for &number in options.direct_syscalls {
        tables.direct_syscalls[number as usize].store(true, Ordering::Relaxed);
    }
    let direct_syscalls = (!options.direct_syscalls.is_empty()).then(|| low.address() + LowTables::DIRECT_SYSCALLS);
    let mut indirect_targets = IndirectTargets::new(low);
    indirect_targets.emit_second_look_up(&mut asm);
    memory.write(whole.start, &asm.bytes);
    indirect_targets.clear(routines.indirect_miss);

    let detours = asm.here();
    let stubs = detours + Detours::BYTES..whole.start + sixteenths(2);
    let cold = stubs.end..whole.start + sixteenths(9);
    let hot = cold.end..whole.end;
    // Short programs never get this far, and so never pay for clearing a huge page.
    for area in [&cold, &hot] {
        let start = (area.start + HEADROOM).next_multiple_of(HUGE_PAGE);
        if start < area.end {
            memory.prefer_huge_pages(start..area.end);
        }
    }
    let cache = CodeCache {
        memory: CodeMemory { own: memory.clone(), images: Vec::new(), indirect_miss: routines.indirect_miss },
        routines,
        generation: GENERATIONS.fetch_add(1, Ordering::Relaxed),
        cold_states: StateMap::default(),
        hot_states: StateMap::default(),
        hot_start: hot.start,
        sse_regions: Vec::new(),
        is_full: false,
        stubs: Area::new(stubs),
        destinations: AddressMap::default(),
        links: Vec::new(),
        indirect_targets,
        indirect_stubs: AddressMap::default(),
        detours: Detours::new(detours),
        asm,
    };
    let cold = Area::new(cold);
    let hot = Area::new(hot);
    let (latest, merged) = Default::default();
    Ok((Encoder { memory, routines, options, direct_syscalls, cold, hot, latest, merged }, cache))
}

impl CodeCache {
    /// The range of sizes that a cache may have. Jumps within it have 32-bit displacements.
    pub const SIZES: std::ops::RangeInclusive<usize> = 4 << 20..=1 << 30;

    /// Memory that translated code can reach, for the counters of cold blocks.
    pub fn counters(&self) -> &[AtomicU32] {
        self.memory.own.counters()
    }

    pub(super) fn memory(&self) -> &Arc<Executable> {
        &self.memory.own
    }

    pub fn address(&self) -> u64 {
        self.memory.own.range().start
    }

    pub fn is_full(&self) -> bool {
        self.is_full || self.stubs.is_full()
    }

    /// Forgets all code. No thread may be in it.
    pub fn clear(&mut self, encoder: &mut Encoder) {
        for area in [&mut encoder.cold, &mut encoder.hot, &mut self.stubs] {
            area.next = area.range.start;
        }
        self.cold_states = StateMap::default();
        self.hot_states = StateMap::default();
        self.sse_regions.clear();
        self.memory.images.clear();
        self.is_full = false;
        self.destinations.clear();
        self.links.clear();
        self.indirect_stubs.clear();
        self.indirect_targets.clear(self.routines.indirect_miss);
        self.generation = GENERATIONS.fetch_add(1, Ordering::Relaxed);
    }

    /// Takes over the region that `encoder` holds. If it is chained, everything that goes to its entries now comes to it.
    pub(crate) fn install(&mut self, encoder: &mut Encoder, chaining: Chaining) -> InstalledCode {
        let Encoded { code, output, state_map, has_only_sse, .. } = &encoder.latest;
        let is_hot = code.start >= self.hot_start;
        let (area, states) =
            if is_hot { (&mut encoder.hot, &mut self.hot_states) } else { (&mut encoder.cold, &mut self.cold_states) };
        area.next = code.end;
        self.is_full |= area.is_full();
        states.append(state_map);
        self.sse_regions.extend(has_only_sse.then(|| code.clone()));

        let first_link = self.links.len() as u32;
        for link in &output.links {
            self.link(link.fixup, link.guest);
        }
        let links = first_link..self.links.len() as u32;
        if chaining == Chaining::On {
            for &(guest, host) in &output.entries {
                self.relink(guest, host);
                if !is_hot {
                    continue;
                }
                self.redirect_image(guest, host);
                // A stub that belongs to an older region would keep indirect jumps going there.
                if self.indirect_targets.stub_of(guest).is_some_and(|stub| !self.stubs.range.contains(&stub.start)) {
                    self.indirect_targets.set(guest, self.indirect_stubs.get(&guest).copied(), &self.memory);
                }
            }
        }
        if let (Some(stub), Some(&(head, _))) = (output.stub, output.entries.first()) {
            self.indirect_targets.set(head, Some(stub), &self.memory);
        }
        InstalledCode { code: code.clone(), has_indirect_stub: output.stub.is_some(), links }
    }

    /// Stops every thread that is in this code, or comes to it, at the next exact point.
    pub fn retire(&mut self, installed: &InstalledCode, entries: impl Iterator<Item = u64>) {
        for link in installed.links.clone() {
            self.links[link as usize].retired = true;
        }
        self.unlink(installed, entries);
        for point in self.states_at(installed.code.start).within(installed.code.clone()) {
            self.memory.own.write(point, &[INT3]);
        }
    }

    /// Sends the jumps that go to this code to the dispatcher.
    pub fn unlink(&mut self, installed: &InstalledCode, entries: impl Iterator<Item = u64>) {
        for guest in entries {
            if self.destinations.get(&guest).is_some_and(|destination| installed.code.contains(&destination.code)) {
                let cached = self.memory.enter_image(guest);
                self.relink(guest, cached.map_or(0, |entry| entry.address));
                if installed.has_indirect_stub {
                    self.indirect_targets.set(guest, None, &self.memory);
                }
            }
        }
    }

    pub fn entry(&self, entry: u64) -> JitEntry {
        JitEntry { entry, routines: self.routines, cache: self.memory.own.range(), generation: self.generation }
    }

    pub fn is_indirect_target(&self, guest: u64) -> bool {
        let has_cached_stub = || self.image_for(guest).and_then(|it| it.entry(guest)).is_some_and(|it| it.has_stub());
        self.indirect_targets.has_seen(guest) || has_cached_stub()
    }

    /// Lets indirect jumps reach `guest` without the dispatcher.
    pub fn add_indirect_target(&mut self, guest: u64) {
        if self.indirect_targets.has_seen(guest) {
            return;
        }
        let has_own_code = self.destinations.get(&guest).is_some_and(|it| self.memory.own.range().contains(&it.code));
        let cached = if has_own_code { None } else { self.memory.enter_image(guest).and_then(|entry| entry.stub) };
        let existing = cached.or_else(|| self.indirect_stubs.get(&guest).copied());
        if let Some(stub) = existing.or_else(|| self.new_indirect_stub(guest)) {
            self.indirect_targets.set(guest, Some(stub), &self.memory);
        }
    }

    fn new_indirect_stub(&mut self, guest: u64) -> Option<IndirectStub> {
        if self.stubs.is_full() {
            return None;
        }
        self.asm.restart(self.stubs.next);
        let stub = IndirectStub::emit(&mut self.asm, guest);
        let fixup = self.asm.patchable_branch(Branch::Jmp, 0);
        self.stubs.next = self.stubs.write(&self.memory.own, &self.asm).end;
        self.link(fixup, guest);
        self.indirect_stubs.insert(guest, stub);
        Some(stub)
    }

    pub fn bytes_of(&self, installed: &InstalledCode) -> Vec<u8> {
        self.memory.own.read(installed.code.clone())
    }

    pub(super) fn has_only_sse_at(&self, address: u64) -> bool {
        if let Some(image) = self.memory.image_at(address) {
            return image.has_only_sse_at(address);
        }
        let first = self.sse_regions.partition_point(|code| code.end <= address);
        self.sse_regions.get(first).is_some_and(|code| code.contains(&address))
    }

    /// Where a thread that is at `address` can run on instead, to trap no later than at the next exact point.
    pub(super) fn detour_from(&self, address: u64) -> Option<u64> {
        let end = self.memory.at(address).range().end;
        let point = self.states_at(address).within(address..end).next();
        self.detours.begin(address..point.unwrap_or(end), Loops::Copied, &self.memory)
    }

    /// Where it can run the start of `code` instead, to trap no later than at a branch backwards.
    pub(super) fn detour_without_loops(&self, code: Range<u64>) -> Option<u64> {
        self.detours.begin(code, Loops::LeftOut, &self.memory)
    }

    /// A map that has the region at `address`.
    pub(super) fn states_at(&self, address: u64) -> Cow<'_, StateMap> {
        match self.memory.image_at(address) {
            Some(image) => Cow::Owned(image.states_at(address)),
            None => Cow::Borrowed(if address >= self.hot_start { &self.hot_states } else { &self.cold_states }),
        }
    }

    fn link(&mut self, fixup: u64, guest: u64) {
        let destination = self.destinations.entry(guest).or_default();
        if destination.code == 0 {
            destination.code = self.memory.enter_image(guest).map_or(0, |entry| entry.address);
        }
        let next = std::mem::replace(&mut destination.links, self.links.len() as u32);
        let offset = fixup.wrapping_sub(self.memory.own.range().start) as i32;
        self.links.push(IncomingLink { fixup: offset, next, retired: false });
        // The stub is made now even if it is not needed yet, so that retiring code never needs room.
        if destination.stub == 0 {
            self.asm.restart(self.stubs.next);
            self.asm.constant(R11, guest);
            self.asm.jump(self.routines.untranslated);
            destination.stub = self.stubs.next;
            self.stubs.next = self.stubs.write(&self.memory.own, &self.asm).end;
        }
        self.memory.patch_branch(fixup, destination.target());
    }

    /// Patches every jump for `guest` to go to `code`, or to the dispatcher if that is 0.
    pub fn relink(&mut self, guest: u64, code: u64) {
        let destination = self.destinations.entry(guest).or_default();
        destination.code = code;
        let mut rest = std::mem::replace(&mut destination.links, NO_LINK);
        while let Some(link) = self.links.get_mut(rest as usize) {
            // A return can still land in retired code, so its jumps are left going to the dispatcher as they drop out.
            let target = if link.retired { destination.stub } else { destination.target() };
            if link.fixup != NO_FIXUP {
                self.memory.patch_branch(self.memory.own.range().start.wrapping_add_signed(link.fixup.into()), target);
            }
            let this = std::mem::replace(&mut rest, link.next);
            if !link.retired {
                link.next = std::mem::replace(&mut destination.links, this);
            }
        }
    }
}
