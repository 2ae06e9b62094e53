//! Notices when guest code changes.
//!
//! Code that the guest cannot write needs no watching: it changes only through system calls. A writable page is
//! write-protected while it has translations. If that keeps faulting, or the page is mapped shared and so can be written
//! from elsewhere, its translations check their own bytes as they run.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use plait_frontend::features::Features;
use plait_frontend::form::Code;
use plait_frontend::form::counting::Census;

use super::Monitor;
use super::library::{RegionId, Tier};
use crate::counting::Book;
use crate::memory::access::{self, Fault};
use crate::memory::{PAGE, RangeMap, page_of};
use crate::x86_64::host_features;

/// After this many writes to a page, cold code stops protecting it. Hot code has more to gain, and tries for longer.
const COLD_PATIENCE: u32 = 2;
const HOT_PATIENCE: u32 = 24;
/// Each run of protected pages costs two of the process's 65,530 mappings, which the guest may need.
const MOST_RUNS: isize = 2048;

const SEGV_ACCERR: i32 = 2;

#[derive(Default)]
struct Page {
    /// The regions that were translated from it, and the offsets that they read.
    readers: Vec<(RegionId, Range<u16>)>,
    protected: bool,
    /// How often it has been released for a write.
    writes: u32,
}

#[derive(Default)]
pub struct Pages {
    /// The protection of each executable range.
    pub executable: RangeMap<i32>,
    /// What can change with no write from this process.
    pub shared: RangeMap<()>,
    pub vdso: Range<u64>,
    pages: BTreeMap<u64, Page>,
    has_protected: bool,
    /// How many unbroken runs the protected pages make.
    runs: isize,
}

fn protect(page: u64, protection: i32) -> bool {
    // SAFETY: it is the guest's page, and Rust reaches guest memory only through accesses that may fault.
    unsafe { libc::mprotect(page as *mut libc::c_void, PAGE as usize, protection | libc::PROT_READ) == 0 }
}

fn pages_of(range: &Range<u64>) -> Range<u64> {
    page_of(range.start)..range.end.max(range.start)
}

impl Pages {
    pub fn reader<'a>(&'a mut self, region: RegionId, tier: Tier, monitors: &'a [Arc<dyn Monitor>]) -> Reader<'a> {
        let monitors = if tier == Tier::Step { &[] } else { monitors };
        let patience = if tier == Tier::Hot { HOT_PATIENCE } else { COLD_PATIENCE };
        Reader { pages: self, monitors, region, patience, volatile: Vec::new(), reads_kernel_data: false, book: None }
    }

    pub fn has_protected(&self) -> bool {
        self.has_protected
    }

    /// Forgets, and returns, the regions that read any of `range`.
    pub fn take_regions(&mut self, range: Range<u64>) -> Vec<RegionId> {
        let mut taken = Vec::new();
        for (&start, page) in self.pages.range_mut(pages_of(&range)) {
            let overlaps = |read: &Range<u16>| {
                start + u64::from(read.start) < range.end && range.start < start + u64::from(read.end)
            };
            taken.extend(page.readers.extract_if(.., |(_, read)| overlaps(read)).map(|(region, _)| region));
        }
        taken
    }

    pub fn forget_regions(&mut self) {
        self.pages.values_mut().for_each(|page| page.readers.clear());
    }

    /// Forgets pages whose mapping or protection the guest has replaced. They have no regions left.
    pub fn forget(&mut self, range: Range<u64>) {
        while let Some((&page, _)) = self.pages.range(pages_of(&range)).next() {
            self.note_protection(page, false);
            self.pages.remove(&page);
        }
    }

    pub fn protected_within(&self, range: Range<u64>) -> Vec<Range<u64>> {
        self.pages
            .range(pages_of(&range))
            .filter(|(_, page)| page.protected)
            .map(|(&start, _)| start..start + PAGE)
            .collect()
    }

    pub fn unprotect(&mut self, start: u64) {
        if let (Some(page), Some(protection)) = (self.pages.get_mut(&start), self.executable.get(start)) {
            protect(start, protection);
            page.writes = page.writes.saturating_add(1);
            self.note_protection(start, false);
        }
    }

    /// Write-protects a page, unless that would take too many mappings. Says whether it did.
    fn watch(&mut self, start: u64, protection: i32) -> bool {
        let is_affordable = self.runs + self.runs_added_by(start) <= MOST_RUNS;
        let protected = is_affordable && protect(start, protection & !libc::PROT_WRITE);
        self.note_protection(start, protected);
        self.has_protected |= protected;
        protected
    }

    fn runs_added_by(&self, start: u64) -> isize {
        let is_protected = |start| isize::from(self.pages.get(&start).is_some_and(|page| page.protected));
        1 - is_protected(start.wrapping_sub(PAGE)) - is_protected(start.wrapping_add(PAGE))
    }

    fn note_protection(&mut self, start: u64, protected: bool) {
        if let Some(page) = self.pages.get_mut(&start).filter(|page| page.protected != protected) {
            page.protected = protected;
            self.runs += self.runs_added_by(start) * if protected { 1 } else { -1 };
        }
    }

    /// Whether a refused write was to a page that we once protected, and that is writable again.
    pub fn was_released(&self, fault: Fault) -> bool {
        let is_writable =
            self.executable.get(fault.address).is_some_and(|protection| protection & libc::PROT_WRITE != 0);
        fault.code == SEGV_ACCERR
            && is_writable
            && self.pages.get(&page_of(fault.address)).is_some_and(|page| page.writes > 0)
    }
}

/// Reads guest code for one region, and watches the pages that it comes from.
pub struct Reader<'a> {
    pages: &'a mut Pages,
    monitors: &'a [Arc<dyn Monitor>],
    region: RegionId,
    patience: u32,
    volatile: Vec<u64>,
    /// Whether it read the vDSO, whose data the kernel changes from other processors.
    pub reads_kernel_data: bool,
    pub book: Option<&'a mut Book>,
}

impl Code for Reader<'_> {
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> usize {
        let start = page_of(address);
        let page = self.pages.pages.entry(start).or_default();
        // Even a failed read is recorded, so that its translation goes when the page is mapped.
        let read = (address - start) as u16..(address - start) as u16 + buffer.len() as u16;
        match page.readers.last_mut().filter(|(region, _)| *region == self.region) {
            Some((_, so_far)) => *so_far = so_far.start.min(read.start)..so_far.end.max(read.end),
            None => page.readers.push((self.region, read)),
        }

        let Some(protection) = self.pages.executable.get(address) else { return 0 };
        let is_shared = self.pages.shared.get(address).is_some();
        let is_open = protection & libc::PROT_WRITE != 0 && !page.protected;
        if is_shared || is_open && (page.writes >= self.patience || !self.pages.watch(start, protection)) {
            self.volatile.push(start);
        }
        self.reads_kernel_data |= self.pages.vdso.contains(&address);
        access::read(address, buffer).map_or(0, |()| buffer.len())
    }

    fn census(&mut self) -> Option<&mut dyn Census> {
        self.book.as_deref_mut().map(|book| book as _)
    }

    fn is_volatile(&self, address: u64) -> bool {
        self.volatile.contains(&page_of(address))
    }

    /// The kernel has fitted the vDSO to the host.
    fn own_features(&self, address: u64) -> Option<Features> {
        self.pages.vdso.contains(&address).then(host_features)
    }

    fn stops_before(&self, address: u64, bytes: &[u8]) -> bool {
        self.monitors.iter().any(|monitor| monitor.stops_before(address, bytes))
    }
}
