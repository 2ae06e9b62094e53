//! Knows which of the guest's pages have been written since the last checkpoint, and what they held then.
//!
//! All writable memory is write-protected, except for pages that are *open* and ranges that are *released*. The first
//! write to a page opens it, which keeps a copy; a page that stays unchanged is closed again. A range is released to the
//! kernel for the length of one system call.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};
use plait_runtime::dispatcher::Remap;
use plait_runtime::memory::{PAGE, RangeMap, access, page_of};

use crate::{Page, checked};

pub const EVERYTHING: Range<u64> = 0..page_of(u64::MAX);
/// Divided by the number of open pages, this is how many checkpoints one stays open unchanged.
const IDLE_BUDGET: usize = 1024;
/// But closing a page and opening it again costs about as much as comparing it so many times.
const LEAST_IDLE: usize = 8;
/// Pages are closed together, since each batch costs the tracee a stop.
const CLOSING_INTERVAL: u64 = 4;
/// The most pages that one write opens.
const MAX_OPENED: usize = 128;

#[derive(Clone, Copy)]
pub struct Mapping {
    pub protection: i32,
    pub shared: bool,
}

struct OpenPage {
    before: Box<Page>,
    /// For how many checkpoints it has not changed.
    idle: usize,
}

struct Release {
    /// None once the call is over.
    thread: Option<u64>,
    range: Range<u64>,
    /// The bytes that the kernel may write. If there are none, it only needs the range to be writable.
    written: Range<u64>,
}

#[derive(Default)]
pub struct Journal {
    mappings: RangeMap<Mapping>,
    open: BTreeMap<u64, OpenPage>,
    releases: Vec<Release>,
    checkpoints: u64,
    /// The thread whose writes are being recorded.
    runner: Option<u64>,
    /// Ranges that the kernel would not write-protect.
    unwatched: Vec<Range<u64>>,
    /// All memory was released while a thread ran, or a protection could not be changed, so its writes are unknown.
    pub has_unknown_writes: bool,
    /// Where the tracee's copies are out of date.
    pub stale: Vec<Range<u64>>,
    /// The pages that have been opened or closed since the tracee last heard.
    pub opened_or_closed: Vec<u64>,
}

pub fn pages_in(range: Range<u64>) -> impl Iterator<Item = u64> {
    range.step_by(PAGE as usize)
}

/// What a page holds now, if it can be read.
pub fn contents(page: u64) -> Option<Page> {
    let mut bytes = [0; _];
    access::read(page, &mut bytes).ok().map(|()| bytes)
}

/// False if it cannot be read.
pub fn differs(page: u64, bytes: &Page, scratch: &mut Page) -> bool {
    access::read(page, scratch).is_ok() && scratch != bytes
}

fn set_protection(range: Range<u64>, protection: i32) -> bool {
    let length = (range.end - range.start) as usize;
    // SAFETY: it is the guest's memory, which Rust reaches only through accesses that may fault.
    unsafe { libc::mprotect(range.start as *mut libc::c_void, length, protection | PROT_READ) == 0 }
}

impl Journal {
    pub fn mapping_at(&self, address: u64) -> Option<Mapping> {
        self.mappings.get(address)
    }

    pub fn open_count(&self) -> usize {
        self.open.len()
    }

    pub fn is_open(&self, page: u64) -> bool {
        self.open.contains_key(&page)
    }

    pub fn is_held_open(&self, page: u64) -> bool {
        self.releases.iter().any(|release| release.range.contains(&page))
    }

    /// Whether only this process's own instructions can change the page.
    pub fn is_private(&self, page: u64) -> bool {
        let is_released =
            self.releases.iter().any(|release| !release.written.is_empty() && release.range.contains(&page));
        !is_released && self.mapping_at(page).is_some_and(|mapping| !mapping.shared)
    }

    /// Whether the kernel may be writing any of `bytes` for another thread.
    pub fn is_output(&self, bytes: Range<u64>) -> bool {
        self.releases.iter().any(|Release { written, .. }| written.start < bytes.end && bytes.start < written.end)
    }

    /// Whether memory can be put back as it was at the checkpoint, without undoing what someone else has written.
    pub fn can_rewind(&self) -> bool {
        !self.has_unknown_writes && self.changed_pages().into_iter().all(|page| self.is_private(page))
    }

    /// Gives what a page held at the checkpoint, and says whether it could.
    pub fn read_original(&self, page: u64, bytes: &mut Page) -> bool {
        match self.open.get(&page) {
            Some(open) => bytes.copy_from_slice(&*open.before),
            None => return access::read(page, bytes).is_ok(),
        }
        true
    }

    fn writable_within(&self, range: Range<u64>) -> Vec<(Range<u64>, i32)> {
        let parts = self.mappings.within(range).map(|(part, mapping)| (part, mapping.protection));
        parts.filter(|(_, protection)| protection & PROT_WRITE != 0).collect()
    }

    pub fn remap(&mut self, range: Range<u64>, remap: Remap) {
        match remap {
            Remap::Mapped { protection, shared } => {
                self.mappings.set(range.clone(), Some(Mapping { protection, shared }))
            }
            Remap::Unmapped => self.mappings.set(range.clone(), None),
            Remap::MovedFrom(address) => self.mappings.set(range.clone(), self.mappings.get(address)),
            Remap::Protected(protection) => {
                for (part, mapping) in self.mappings.within(range.clone()).collect::<Vec<_>>() {
                    self.mappings.set(part, Some(Mapping { protection, ..mapping }));
                }
            }
            Remap::Changed => {}
        }
        while let Some((&page, _)) = self.open.range(range.start..range.end.max(range.start)).next() {
            self.open.remove(&page);
        }
        self.protect(range.clone());
        self.stale.push(range);
    }

    /// Maps all that the first stack may grow to, since a stack that grew would not be watched.
    pub fn fill_stack(&mut self, pointer: u64) -> io::Result<()> {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the kernel fills exactly `limit`.
        checked(unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) })?;
        let Some((room, _)) = self.mappings.within(EVERYTHING).find(|(part, _)| part.contains(&pointer)) else {
            return Ok(());
        };
        let bottom = page_of(room.end.saturating_sub(limit.rlim_cur)).max(room.start).min(page_of(pointer));
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE | libc::MAP_NORESERVE;
        let length = (page_of(pointer) - bottom) as usize;
        if length > 0 {
            // SAFETY: no existing memory changes.
            checked(unsafe { libc::mmap(bottom as _, length, PROT_READ, flags, -1, 0) } as i64)?;
        }
        self.mappings.set(room.start..bottom, None);
        self.protect(room);
        Ok(())
    }

    /// Write-protects whatever in `range` is neither open nor released.
    fn protect(&mut self, range: Range<u64>) {
        let mut closed = RangeMap::default();
        for (part, protection) in self.writable_within(range.clone()) {
            closed.set(part.clone(), Some(protection));
            for (&page, _) in self.open.range(part) {
                closed.set(page..page + PAGE, None);
            }
        }
        for release in &self.releases {
            closed.set(release.range.clone(), None);
        }
        for (part, protection) in closed.within(range) {
            if !set_protection(part.clone(), protection & !PROT_WRITE) {
                self.unwatched.push(part);
                self.has_unknown_writes = true;
            }
        }
    }

    fn unprotect(&mut self, range: Range<u64>) -> bool {
        let parts = self.writable_within(range);
        let refusals = parts.iter().filter(|(part, protection)| !set_protection(part.clone(), *protection)).count();
        self.has_unknown_writes |= refusals > 0;
        !parts.is_empty() && refusals == 0
    }

    /// Keeps a copy of each writable page in `range` that has none.
    pub fn record(&mut self, range: Range<u64>) {
        for page in self.writable_within(range).into_iter().flat_map(|(part, _)| pages_in(part)) {
            if let Entry::Vacant(place) = self.open.entry(page) {
                let mut before = Box::new([0; _]);
                if access::read(page, &mut *before).is_ok() {
                    place.insert(OpenPage { before, idle: 0 });
                    self.opened_or_closed.push(page);
                }
            }
        }
    }

    /// Opens the page of a refused write, unless it may hold code, in which case the dispatcher must hear first.
    pub fn allow_write(&mut self, address: u64) -> bool {
        let Some((part, Mapping { protection, .. })) = self.mappings.within(address..u64::MAX).next() else {
            return false;
        };
        if !part.contains(&address) || protection & (PROT_WRITE | PROT_EXEC) != PROT_WRITE {
            return false;
        }
        // Writes that have come through the pages before are likely to go on, and one fault then serves for many.
        let start = page_of(address);
        let before = self.open.range(..start).rev().zip(1..).take(MAX_OPENED);
        let run = before.take_while(|&((&page, _), distance)| page + distance * PAGE == start).count() as u64;
        let range = start..part.end.min(start + PAGE * (run / 2).max(1));
        self.record(range.clone());
        self.unprotect(range)
    }

    /// Lets `thread` write to `range`, or the kernel on its behalf. Says whether that is new.
    pub fn release(&mut self, thread: u64, range: Range<u64>) -> bool {
        if range.is_empty() {
            return false;
        }
        let (written, range) = (range.clone(), page_of(range.start)..page_of(range.end.saturating_add(PAGE - 1)));
        let covers = |release: &Release| {
            release.thread == Some(thread)
                && release.written.start <= written.start
                && written.end <= release.written.end
        };
        if self.releases.iter().any(covers) {
            return false;
        }
        match self.runner {
            Some(_) if range == EVERYTHING => self.has_unknown_writes = true,
            Some(_) => self.record(range.clone()),
            None => {}
        }
        if self.runner != Some(thread) {
            self.releases.push(Release { thread: Some(thread), range: range.clone(), written });
        }
        self.unprotect(range)
    }

    /// Keeps the page of `address` writable for a call of `thread`'s that will not write to it. No thread may be running.
    pub fn hold_open(&mut self, thread: u64, address: u64) {
        let range = page_of(address)..page_of(address).saturating_add(PAGE);
        if self.mapping_at(address).is_some_and(|mapping| mapping.protection & PROT_EXEC == 0) {
            self.releases.push(Release { thread: Some(thread), range: range.clone(), written: 0..0 });
            self.unprotect(range);
        }
    }

    /// A thread that all memory has been released to, and that is not done with it.
    pub fn thread_with_all_memory(&self) -> Option<u64> {
        self.releases.iter().filter(|release| release.range == EVERYTHING).find_map(|release| release.thread)
    }

    /// Notes that the kernel is done with the ranges of one thread, or of all.
    pub fn finish_releases(&mut self, thread: Option<u64>) {
        for release in self.releases.iter_mut().filter(|release| thread.is_none() || release.thread == thread) {
            release.thread = None;
        }
    }

    /// Protects the released ranges that the kernel is done with. No thread may be running.
    pub fn reclaim(&mut self) {
        for Release { range, .. } in
            self.releases.extract_if(.., |release| release.thread.is_none()).collect::<Vec<_>>()
        {
            self.protect(range.clone());
            self.stale.push(range);
        }
    }

    /// Makes a checkpoint of memory as the kernel and other threads have left it, and records `thread` from there.
    pub fn begin(&mut self, thread: u64) {
        self.runner = Some(thread);
        self.has_unknown_writes = false;
        for range in std::mem::take(&mut self.unwatched) {
            self.protect(range.clone());
            self.stale.push(range);
        }
        for range in self.releases.iter().map(|release| release.range.clone()).collect::<Vec<_>>() {
            let known = self.opened_or_closed.len();
            self.record(range);
            self.stale.extend(self.opened_or_closed[known..].iter().map(|&page| page..page + PAGE));
        }
        let scratch = &mut [0; _];
        for (&page, open) in &mut self.open {
            if open.refresh(page, scratch) {
                self.stale.push(page..page + PAGE);
            }
        }
    }

    pub fn end(&mut self) {
        self.runner = None;
    }

    /// Makes a checkpoint of memory that the tracee agrees on.
    pub fn commit(&mut self) {
        let scratch = &mut [0; _];
        for (&page, open) in &mut self.open {
            open.idle += 1;
            open.refresh(page, scratch);
        }
        self.checkpoints += 1;
        let most_idle = (IDLE_BUDGET / self.open.len().max(1)).max(LEAST_IDLE);
        if self.checkpoints.is_multiple_of(CLOSING_INTERVAL) {
            let idle = self.open.iter().filter(|&(&page, open)| open.idle > most_idle && !self.is_held_open(page));
            let idle: Vec<_> = idle.map(|(&page, _)| page).collect();
            for page in &idle {
                self.open.remove(page);
            }
            for span in spans(&idle) {
                self.protect(span);
            }
            self.opened_or_closed.extend(idle);
        }
    }

    /// The pages that differ from the checkpoint.
    pub fn changed_pages(&self) -> Vec<u64> {
        let scratch = &mut [0; _];
        let changed = self.open.iter().filter(|&(&page, open)| differs(page, &open.before, scratch));
        changed.map(|(&page, _)| page).collect()
    }
}

impl OpenPage {
    /// Says whether the page had changed.
    fn refresh(&mut self, page: u64, scratch: &mut Page) -> bool {
        let has_changed = differs(page, &self.before, scratch);
        if has_changed {
            self.before.copy_from_slice(scratch);
            self.idle = 0;
        }
        has_changed
    }
}

/// Joins neighbours in a sorted list of pages.
pub fn spans(pages: &[u64]) -> impl Iterator<Item = Range<u64>> {
    pages.chunk_by(|page, next| page + PAGE == *next).map(|run| run[0]..run[0] + PAGE * run.len() as u64)
}
