//! Notices when guest code changes.
//!
//! Code that the guest cannot write needs no watching: it changes only through system calls. A writable page is
//! write-protected while it has translations. If that keeps faulting, or the page is mapped shared and so can be written
//! from elsewhere, its translations check their own bytes as they run.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::code_map::RegionId;
use crate::memory::access::Fault;
use crate::memory::{PAGE, RangeMap, page_of};
use crate::tier::Tier;

/// After this many writes to a page, cold code stops protecting it. Hot code has more to gain, and tries for longer.
const MAX_WRITES_COLD: u32 = 2;
const MAX_WRITES_HOT: u32 = 24;
/// Each span of protected pages costs two of the process's 65,530 mappings, which the guest may need.
const MAX_SPANS: isize = 2048;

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
pub struct CodePages {
    /// The protection of each executable range.
    pub executable: RangeMap<i32>,
    /// What can change with no write from this process.
    pub shared: RangeMap<()>,
    pub vdso: Range<u64>,
    pages: BTreeMap<u64, Page>,
    /// Whether any page has ever been write-protected. System calls read this without the lock.
    pub has_protected: Arc<AtomicBool>,
    /// How many unbroken spans the protected pages make.
    spans: isize,
}

/// How a translation will learn that the code in a page has changed.
pub enum PageKind {
    NotExecutable,
    /// It will be retired.
    Watched,
    /// It must check its own bytes.
    Volatile,
}

fn protect(page: u64, protection: i32) -> bool {
    // SAFETY: it is the guest's page, and Rust reaches guest memory only through accesses that may fault.
    unsafe { libc::mprotect(page as *mut libc::c_void, PAGE as usize, protection | libc::PROT_READ) == 0 }
}

fn pages_of(range: &Range<u64>) -> Range<u64> {
    page_of(range.start)..range.end.max(range.start)
}

impl CodePages {
    /// Notes that `region` is about to read so many `bytes` at `address`, all in one page, and watches that page.
    pub fn add_reader(&mut self, region: RegionId, tier: Tier, address: u64, bytes: usize) -> PageKind {
        let start = page_of(address);
        let page = self.pages.entry(start).or_default();
        // Even a failed read is recorded, so that its translation goes when the page is mapped.
        let read = (address - start) as u16..(address - start) as u16 + bytes as u16;
        match page.readers.last_mut().filter(|(latest, _)| *latest == region) {
            Some((_, so_far)) => *so_far = so_far.start.min(read.start)..so_far.end.max(read.end),
            None => page.readers.push((region, read)),
        }

        let Some(protection) = self.executable.get(address) else { return PageKind::NotExecutable };
        if self.shared.get(address).is_some() {
            return PageKind::Volatile;
        }
        let is_writable = protection & libc::PROT_WRITE != 0 && !page.protected;
        let most_writes = if tier == Tier::Hot { MAX_WRITES_HOT } else { MAX_WRITES_COLD };
        if !is_writable || page.writes < most_writes && self.watch(start, protection) {
            PageKind::Watched
        } else {
            PageKind::Volatile
        }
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
        for page in self.pages.values_mut() {
            page.readers.clear();
        }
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
        let is_affordable = self.spans + self.spans_added_by(start) <= MAX_SPANS;
        self.has_protected.fetch_or(is_affordable, Ordering::Relaxed);
        let protected = is_affordable && protect(start, protection & !libc::PROT_WRITE);
        self.note_protection(start, protected);
        protected
    }

    fn spans_added_by(&self, start: u64) -> isize {
        let is_protected = |start| isize::from(self.pages.get(&start).is_some_and(|page| page.protected));
        1 - is_protected(start.wrapping_sub(PAGE)) - is_protected(start.wrapping_add(PAGE))
    }

    fn note_protection(&mut self, start: u64, protected: bool) {
        if let Some(page) = self.pages.get_mut(&start).filter(|page| page.protected != protected) {
            page.protected = protected;
            self.spans += self.spans_added_by(start) * if protected { 1 } else { -1 };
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
