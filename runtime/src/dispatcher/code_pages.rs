//! Notices when guest code changes.
//!
//! Code that the guest cannot write needs no watching: it changes only through system calls. A writable page is
//! write-protected while it has translations. If that keeps faulting, or the page is mapped shared and so can be written
//! from elsewhere, its translations check their own bytes as they run.

use std::collections::BTreeMap;
use std::ops::Range;

use super::code_map::RegionId;
use super::write_protection::WriteProtection;
use crate::memory::{RangeMap, page_of};
use crate::tier::Tier;

/// After this many writes to a page, cold code stops protecting it. Hot code has more to gain, and tries for longer.
const MAX_WRITES_COLD: u32 = 2;
const MAX_WRITES_HOT: u32 = 24;

#[derive(Default)]
struct Page {
    /// The regions that were translated from it, and the offsets that they read.
    readers: Vec<(RegionId, Range<u16>)>,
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
    pub protection: WriteProtection,
}

/// How a translation will learn that the code in a page has changed.
pub enum PageKind {
    NotExecutable,
    /// It will be retired.
    Watched,
    /// It must check its own bytes.
    Volatile,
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
        let is_writable = protection & libc::PROT_WRITE != 0 && !self.protection.covers(start);
        let most_writes = if tier == Tier::Hot { MAX_WRITES_HOT } else { MAX_WRITES_COLD };
        if !is_writable || page.writes < most_writes && self.protection.protect(start, protection) {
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
