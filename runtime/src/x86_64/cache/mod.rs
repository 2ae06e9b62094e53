//! The JIT's code cache.
//!
//! Every guest address that code refers to has a [`Destination`]: where to go for it now, and the jumps that go there.
//! Translating, promoting and invalidating all come down to aiming those jumps again. Space is reclaimed only by
//! emptying the whole cache.

mod entrance;
mod gates;
mod pinning;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use plait_frontend::ir::Region;

use super::assembler::{Assembler, R11};
use super::emit::{Compiled, DIRECT_SYSCALL_TABLE, Emitter, Gate, Plan};
use super::executable::Executable;
use super::host_features;
use super::points::{Exact, Layout, Points};
use super::routines::Routines;
use crate::counting::Paths;
use crate::memory::{AddressMap, PAGE};
pub(crate) use entrance::Entrance;
use gates::Gates;

const HUGE_PAGE: u64 = 2 << 20;
/// More than the code of any one region. A cache with less room than this counts as full.
const HEADROOM: u64 = 256 << 10;
const BREAKPOINT: u8 = 0xcc;
const NO_LINK: u32 = u32::MAX;

/// Numbers each filling of each cache.
static GENERATIONS: AtomicU64 = AtomicU64::new(1);

/// A part of the cache that fills from the bottom. Hot code has its own, so that it lies close together.
struct Area {
    range: Range<u64>,
    next: u64,
    points: Points,
}

impl Area {
    fn new(range: Range<u64>) -> Area {
        Area { next: range.start, range, points: Points::default() }
    }

    fn append(&mut self, memory: &Executable, asm: &Assembler) -> Range<u64> {
        assert!(asm.here() <= self.range.end, "a region outgrew the cache's headroom");
        let start = asm.here() - asm.bytes.len() as u64;
        memory.write(start, &asm.bytes);
        self.next = asm.here();
        start..self.next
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

/// A jump to a [`Destination`]: the offset of its displacement in the cache, and the next such jump.
struct Incoming {
    field: u32,
    next: u32,
    /// Whether it is in a region that has been retired.
    retired: bool,
}

/// The host code of one region.
#[derive(Clone, Debug)]
pub struct Installed {
    pub code: Range<u64>,
    has_gate: bool,
    /// Its jumps to other regions, in [`CodeCache::links`].
    links: Range<u32>,
}

pub struct CodeCache {
    memory: Executable,
    routines: Routines,
    generation: u64,
    alat_entries: usize,
    cold: Area,
    hot: Area,
    /// Stubs, and gates that stand apart from their regions.
    glue: Area,
    counters: Range<u64>,
    direct_syscalls: Option<u64>,
    destinations: AddressMap<Destination>,
    links: Vec<Incoming>,
    gates: Gates,
    asm: Assembler,
    compiled: Compiled,
}

impl CodeCache {
    /// The range of sizes that a cache may have. Jumps within it have 32-bit displacements.
    pub const SIZES: std::ops::RangeInclusive<usize> = 4 << 20..=1 << 30;

    pub fn new(bytes: usize, alat_entries: usize, direct_syscalls: &[i64], counted: bool) -> io::Result<CodeCache> {
        let memory = Executable::reserve(bytes)?;
        let mut gates = Gates::new()?;
        let mut asm = Assembler::default();
        let whole = memory.range();
        asm.restart(whole.start);
        let shared = if counted { Layout::COUNTED } else { Layout::SHARED };
        let routines = Routines::emit(&mut asm, host_features(), gates.address(), shared);
        memory.write(whole.start, &asm.bytes);
        gates.clear(routines.ungated);

        let sixteenths = |count: u64| (whole.start + bytes as u64 / 16 * count).next_multiple_of(PAGE);
        let syscall_table = asm.here();
        direct_syscalls.iter().for_each(|&number| memory.write(syscall_table + number as u64, &[1]));
        let (glue, counters) = (syscall_table + DIRECT_SYSCALL_TABLE..sixteenths(2), sixteenths(2)..sixteenths(3));
        let (cold, hot) = (sixteenths(3)..sixteenths(10), sixteenths(10)..whole.end);
        // Short programs never get this far, and so never pay for clearing a huge page.
        for area in [&cold, &hot] {
            let start = (area.start + HEADROOM).next_multiple_of(HUGE_PAGE);
            if start < area.end {
                memory.prefer_huge_pages(start..area.end);
            }
        }
        Ok(CodeCache {
            memory,
            routines,
            generation: GENERATIONS.fetch_add(1, Ordering::Relaxed),
            alat_entries,
            cold: Area::new(cold),
            hot: Area::new(hot),
            glue: Area::new(glue),
            counters,
            direct_syscalls: (!direct_syscalls.is_empty()).then_some(syscall_table),
            destinations: AddressMap::default(),
            links: Vec::new(),
            gates,
            asm,
            compiled: Compiled::default(),
        })
    }

    /// Memory that translated code can reach and that holds no code, for its counters.
    pub fn counters(&self) -> Range<u64> {
        self.counters.clone()
    }

    pub fn is_full(&self) -> bool {
        [&self.cold, &self.hot, &self.glue].iter().any(|area| area.next + HEADROOM > area.range.end)
    }

    /// Forgets all code. No thread may be in it.
    pub fn clear(&mut self) {
        for area in [&mut self.cold, &mut self.hot, &mut self.glue] {
            *area = Area::new(area.range.clone());
        }
        self.destinations.clear();
        self.links.clear();
        self.gates.clear(self.routines.ungated);
        self.generation = GENERATIONS.fetch_add(1, Ordering::Relaxed);
    }

    /// Compiles `region`, whose operations are in bundle order. If it is `chained`, it jumps straight to other regions,
    /// and everything that goes to its entries now comes to it. Counted code is quicker if it may add to `paths`.
    pub fn install(&mut self, region: &Region, hot: bool, chained: bool, paths: Option<&mut Paths>) -> Installed {
        let installed = self.compile(region, hot, chained, paths);
        for index in (0..self.compiled.entries.len()).filter(|_| chained) {
            let (guest, code) = self.compiled.entries[index];
            self.send(guest, code);
        }
        if let (Some(gate), Some(head)) = (self.compiled.gate, region.traces[0].guest) {
            self.gates.set(head, Some(gate), &self.memory);
        }
        installed
    }

    /// The guest and host addresses of the entries of the region that was installed last.
    pub fn latest_entries(&self) -> &[(u64, u64)] {
        &self.compiled.entries
    }

    fn compile(&mut self, region: &Region, hot: bool, chained: bool, paths: Option<&mut Paths>) -> Installed {
        let area = if hot { &mut self.hot } else { &mut self.cold };
        self.asm.restart(if hot { area.next.next_multiple_of(16) } else { area.next });
        let gated = hot && chained && region.traces[0].guest.is_some_and(|head| self.gates.has_seen(head));
        let shared = self.routines.shared;
        let home = if hot { Layout { integers: pinning::choose(region, shared.integers), ..shared } } else { shared };
        let plan = Plan {
            routines: &self.routines,
            gated,
            hot,
            chained,
            alat_entries: self.alat_entries,
            direct_syscalls: self.direct_syscalls,
        };
        Emitter::new(&mut self.asm, &mut area.points, region, host_features(), home).region(
            &plan,
            paths,
            &mut self.compiled,
        );
        let code = area.append(&self.memory, &self.asm);
        let first_link = self.links.len() as u32;
        for index in 0..self.compiled.links.len() {
            let link = self.compiled.links[index];
            self.link(link.field, link.guest);
        }
        Installed { code, has_gate: gated, links: first_link..self.links.len() as u32 }
    }

    /// Stops every thread that is in this code, or comes to it, at the next exact point.
    pub fn retire(&mut self, installed: &Installed, entries: impl Iterator<Item = u64>) {
        installed.links.clone().for_each(|link| self.links[link as usize].retired = true);
        for guest in entries {
            if self.destinations.get(&guest).is_some_and(|destination| installed.code.contains(&destination.code)) {
                self.send(guest, 0);
                if installed.has_gate {
                    self.gates.set(guest, None, &self.memory);
                }
            }
        }
        for point in self.area_of(installed.code.start).points.within(installed.code.clone()) {
            self.memory.write(point, &[BREAKPOINT]);
        }
    }

    pub fn entrance(&self, entry: u64) -> Entrance {
        Entrance { entry, routines: self.routines, cache: self.memory.range(), generation: self.generation }
    }

    /// Lets indirect jumps reach `guest` without the dispatcher.
    pub fn open_gate(&mut self, guest: u64) {
        if self.gates.has_seen(guest) {
            return;
        }
        self.asm.restart(self.glue.next);
        let gate = Gate::emit(&mut self.asm, guest);
        let field = self.asm.patchable_transfer(&[0xe9], 0);
        self.glue.append(&self.memory, &self.asm);
        self.link(field, guest);
        self.gates.set(guest, Some(gate), &self.memory);
    }

    pub fn bytes_of(&self, installed: &Installed) -> Vec<u8> {
        self.memory.read(installed.code.clone())
    }

    pub(super) fn exact_at(&self, address: u64) -> Option<Exact<'_>> {
        self.area_of(address).points.at(address)
    }

    pub(super) fn deferral_at(&self, address: u64) -> Option<u64> {
        self.area_of(address).points.deferral_at(address)
    }

    fn area_of(&self, address: u64) -> &Area {
        if self.hot.range.contains(&address) { &self.hot } else { &self.cold }
    }

    fn link(&mut self, field: u64, guest: u64) {
        let destination = self.destinations.entry(guest).or_default();
        let next = std::mem::replace(&mut destination.links, self.links.len() as u32);
        self.links.push(Incoming { field: (field - self.memory.range().start) as u32, next, retired: false });
        // The stub is made now even if it is not needed yet, so that retiring code never needs room.
        if destination.stub == 0 {
            self.asm.restart(self.glue.next);
            self.asm.constant(R11, guest);
            self.asm.jump(self.routines.untranslated);
            destination.stub = self.glue.append(&self.memory, &self.asm).start;
        }
        self.memory.aim(field, destination.target());
    }

    /// Aims every jump for `guest` at `code`, or at the dispatcher if that is 0.
    fn send(&mut self, guest: u64, code: u64) {
        let destination = self.destinations.entry(guest).or_default();
        destination.code = code;
        let mut rest = std::mem::replace(&mut destination.links, NO_LINK);
        while let Some(link) = self.links.get_mut(rest as usize) {
            // A return can still land in retired code, so its jumps are left going to the dispatcher as they drop out.
            let target = if link.retired { destination.stub } else { destination.target() };
            self.memory.aim(self.memory.range().start + u64::from(link.field), target);
            let this = std::mem::replace(&mut rest, link.next);
            if !link.retired {
                link.next = std::mem::replace(&mut destination.links, this);
            }
        }
    }
}
