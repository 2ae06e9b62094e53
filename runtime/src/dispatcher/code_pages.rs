//! Notices when guest code changes.
//!
//! Code that the guest cannot write needs no watching: it changes only through system calls. If `mprotect` is one of them,
//! the page gets a [gate](super::gates). A writable page is write-protected while it has translations. If that keeps
//! faulting, or the page is mapped shared and so can be written from elsewhere, its translations check their own bytes as
//! they run.

use std::collections::BTreeMap;
use std::ops::Range;

use super::code_map::{CodeMap, RegionId};
use super::gates::Gate;
use super::write_protection::WriteProtection;
use crate::memory::{PAGE, RangeMap, page_of};
use crate::tier::Tier;

/// After this many writes to a page, cold code stops protecting it. Hot code has more to gain, and tries for longer.
const MAX_WRITES_COLD: u32 = 2;
const MAX_WRITES_HOT: u32 = 24;

/// Bytes of a page that a region was translated from.
struct Reading {
    region: RegionId,
    offsets: Range<u16>,
    outlasts: Flips,
}

/// Changes of protection that a translation may be kept through.
#[derive(Clone, Copy, PartialEq)]
enum Flips {
    None,
    /// Those that leave its bytes alone.
    Elsewhere,
    All,
}

impl Reading {
    fn overlaps(&self, offsets: &Range<u16>) -> bool {
        self.offsets.start < offsets.end && offsets.start < self.offsets.end
    }
}

#[derive(Default)]
struct Page {
    readings: Vec<Reading>,
    /// How often it has been released for a write.
    writes: u32,
    /// Whether its protection has changed while it had translations.
    flips: bool,
    gate: Option<Gate>,
}

#[derive(Default)]
pub struct CodePages {
    /// The protection of each executable range.
    pub executable: RangeMap<i32>,
    /// What can change with no write from this process.
    pub shared: RangeMap<()>,
    pub vdso: Range<u64>,
    pages: BTreeMap<u64, Page>,
    pub protection: WriteProtection,
}

/// How a translation will learn that the code in a page has changed.
pub enum PageKind {
    NotExecutable,
    /// It will be retired.
    Watched,
    /// It must check the gate at this host address, and perhaps its bytes, which have been read already.
    Gated {
        gate: u64,
        is_volatile: bool,
    },
    /// It must check its own bytes.
    Volatile,
}

fn pages_of(range: &Range<u64>) -> Range<u64> {
    page_of(range.start)..range.end.max(range.start)
}

/// The part of `range` that lies in the page at `start`.
fn offsets_in(start: u64, range: &Range<u64>) -> Range<u16> {
    let offset = |address: u64| address.saturating_sub(start).min(PAGE) as u16;
    offset(range.start)..offset(range.end)
}

fn is_fixed_code(protection: i32) -> bool {
    protection & (libc::PROT_EXEC | libc::PROT_WRITE) == libc::PROT_EXEC
}

impl Page {
    fn read_through_gate(&mut self, address: u64, buffer: &mut [u8], map: &mut CodeMap) -> Option<PageKind> {
        if self.gate.is_none() {
            self.gate = Gate::new(page_of(address), map.new_word()?);
        }
        let gate = self.gate.as_mut()?;
        let kind = PageKind::Gated { gate: gate.word.host_address, is_volatile: gate.alternates() };
        gate.read(address, buffer).then_some(kind)
    }

    fn add(&mut self, reading: Reading) {
        match self.readings.last_mut() {
            Some(Reading { region, offsets, outlasts })
                if (*region, *outlasts) == (reading.region, reading.outlasts) =>
            {
                *offsets = offsets.start.min(reading.offsets.start)..offsets.end.max(reading.offsets.end);
            }
            _ => self.readings.push(reading),
        }
    }

    fn take_regions(&mut self, mut is_taken: impl FnMut(&Reading) -> bool) -> impl Iterator<Item = RegionId> {
        self.readings.extract_if(.., move |reading| is_taken(reading)).map(|reading| reading.region)
    }
}

impl CodePages {
    /// Whether the guest can execute there, and nothing but a system call can change the code.
    pub fn is_fixed_at(&self, address: u64) -> bool {
        self.executable.get(address).is_some_and(is_fixed_code) && self.shared.get(address).is_none()
    }

    /// Notes that `region` is about to fill `buffer` from `address`, all in one page, and watches that page.
    pub fn add_reader(
        &mut self,
        region: RegionId,
        tier: Tier,
        address: u64,
        buffer: &mut [u8],
        map: &mut CodeMap,
    ) -> PageKind {
        let start = page_of(address);
        let page = self.pages.entry(start).or_default();
        let most_writes = if tier == Tier::Hot { MAX_WRITES_HOT } else { MAX_WRITES_COLD };
        let kind = match self.executable.get(address) {
            None => PageKind::NotExecutable,
            Some(_) if self.shared.get(address).is_some() => PageKind::Volatile,
            Some(protection) if is_fixed_code(protection) && page.flips => {
                page.read_through_gate(address, buffer, map).unwrap_or(PageKind::Watched)
            }
            Some(protection) if is_fixed_code(protection) || self.protection.covers(start) => PageKind::Watched,
            Some(protection) if page.writes < most_writes && self.protection.protect(start, protection) => {
                PageKind::Watched
            }
            Some(_) => PageKind::Volatile,
        };
        // Even a failed read is recorded, so that its translation goes when the page is mapped.
        let offsets = (address - start) as u16..(address - start) as u16 + buffer.len() as u16;
        let outlasts = match kind {
            PageKind::Gated { is_volatile: true, .. } => Flips::All,
            PageKind::Gated { .. } => Flips::Elsewhere,
            _ => Flips::None,
        };
        page.add(Reading { region, offsets, outlasts });
        kind
    }

    /// Says that of all that `region` has read through the gate of the page at `start`, it has used only these bytes. It
    /// then outlasts changes to its neighbours.
    pub fn narrow(&mut self, region: RegionId, start: u64, used: &[Range<u64>]) {
        let Some(page) = self.pages.get_mut(&start) else { return };
        if page.take_regions(|reading| reading.region == region && reading.outlasts == Flips::Elsewhere).count() > 0 {
            let parts = used.iter().map(|range| offsets_in(start, range)).filter(|offsets| !offsets.is_empty());
            page.readings.extend(parts.map(|offsets| Reading { region, offsets, outlasts: Flips::Elsewhere }));
        }
    }

    /// Forgets, and returns, the regions that read any of `range` and are not to be kept.
    pub fn take_regions(&mut self, range: Range<u64>, mut keep: impl FnMut(RegionId) -> bool) -> Vec<RegionId> {
        let mut taken = Vec::new();
        for (&start, page) in self.pages.range_mut(pages_of(&range)) {
            let changed = offsets_in(start, &range);
            taken.extend(page.take_regions(|reading| reading.overlaps(&changed) && !keep(reading.region)));
        }
        taken
    }

    /// The guest has given these pages a protection. Retires the regions that cannot outlast that, and says how many.
    pub fn reprotect(&mut self, range: Range<u64>, protection: i32, map: &mut CodeMap) -> u64 {
        self.protection.forget(range.clone());
        let opens = is_fixed_code(protection);
        let mut retired = 0;
        for (&start, page) in self.pages.range_mut(pages_of(&range)) {
            page.writes = 0;
            page.flips |= !page.readings.is_empty();
            let changes = page.gate.as_mut().filter(|_| opens).map_or(Vec::new(), |gate| gate.refresh(start));
            let is_outdated = |reading: &Reading| match reading.outlasts {
                Flips::None => true,
                Flips::Elsewhere => changes.iter().any(|change| reading.overlaps(change)),
                Flips::All => false,
            };
            retired += page.take_regions(is_outdated).map(|region| u64::from(map.retire(region))).sum::<u64>();
            if let Some(gate) = &page.gate {
                map.set_word(gate.word, u32::from(!opens));
            }
        }
        retired
    }

    /// The gates go too, since their words were the code map's.
    pub fn forget_regions(&mut self) {
        for page in self.pages.values_mut() {
            page.readings.clear();
            page.gate = None;
        }
    }

    /// Forgets pages whose mapping the guest has replaced. They have no regions left.
    pub fn forget(&mut self, range: Range<u64>) {
        self.protection.forget(range.clone());
        while let Some((&page, _)) = self.pages.range(pages_of(&range)).next() {
            self.pages.remove(&page);
        }
    }

    pub fn count_write(&mut self, start: u64) {
        let page = self.pages.entry(start).or_default();
        page.writes = page.writes.saturating_add(1);
    }
}
