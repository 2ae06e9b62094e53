//! Keeps the tracee's memory in step. It has a copy of each page that it has touched, and can write only to open ones.

use std::collections::BTreeSet;

use libc::{PROT_READ, PROT_WRITE};
use plait_runtime::memory::{PAGE, page_of};

use super::NativeTracee;
use crate::guest::journal::{EVERYTHING, Journal, Mapping, pages_in, spans};
use crate::mailbox::{MAX_PAGES, Message, Request};
use crate::stub;

/// How many pages are copied for one that the tracee lacks.
const CLUSTER: u64 = 16 * PAGE;

/// What it has of shared mappings.
pub enum Sharing {
    None,
    /// Pages that the guest cannot write, and that have not been seen to change.
    ReadOnly,
    Changing,
}

impl NativeTracee {
    /// Says whether a fault came from a page that was missing, or was closed.
    pub(super) fn provide(&mut self, page: u64, journal: &mut Journal) -> bool {
        let Some(protection) = journal.mapping_at(page).map(|mapping| mapping.protection) else { return false };
        if self.pages.contains_key(&page) {
            let was_closed = protection & PROT_WRITE != 0 && !self.writable.contains(&page);
            journal.record(page..page + PAGE);
            journal.opened_or_closed.push(page);
            return was_closed;
        }
        let start = page - page % CLUSTER;
        let is_read_only = |page| journal.mapping_at(page).is_some_and(|it| it.protection & PROT_WRITE == 0);
        let is_stable = |page| journal.is_private(page) || !self.distrusts_read_only && is_read_only(page);
        let is_wanted = |other: &u64| !self.pages.contains_key(other) && (*other == page || is_stable(*other));
        let wanted: Vec<_> = pages_in(start..start + CLUSTER).filter(is_wanted).collect();
        self.copy(&wanted, journal);
        self.pages.contains_key(&page)
    }

    pub(super) fn provide_all(&mut self, address: u64, length: usize, journal: &mut Journal) {
        for page in pages_in(page_of(address)..address.saturating_add(length as u64)).filter(|_| length > 0) {
            if !self.pages.contains_key(&page) {
                self.provide(page, journal);
            }
        }
    }

    /// Brings its pages and their protections into line with the journal.
    pub fn catch_up(&mut self, journal: &mut Journal) {
        let stale = std::mem::take(&mut journal.stale);
        let outdated = stale.into_iter().filter(|range| !range.is_empty()).flat_map(|range| self.pages.range(range));
        let outdated: BTreeSet<_> = outdated.map(|(&page, _)| page).collect();
        let is_needed = |page: &u64| journal.is_open(*page) && !journal.is_held_open(*page);
        let (mut wanted, unwanted): (Vec<_>, Vec<_>) = outdated.into_iter().partition(is_needed);
        for page in &unwanted {
            self.pages.remove(page);
            self.writable.remove(page);
            self.shared.remove(page);
        }
        for span in spans(&unwanted) {
            self.call(stub::unmap(span));
        }
        let mut toggled = std::mem::take(&mut journal.opened_or_closed);
        toggled.sort_unstable();
        toggled.dedup();
        let is_needed = |page: &u64| journal.is_open(*page) && !journal.is_held_open(*page);
        wanted.extend(toggled.iter().filter(|page| !self.pages.contains_key(page) && is_needed(page)));
        self.copy(&wanted, journal);

        let present = toggled.into_iter().filter(|page| self.pages.contains_key(page));
        let protections = present.filter_map(|page| Some((page, allowed(page, journal)?)));
        let changes: Vec<_> = protections.filter(|(page, its)| self.pages[page] != *its).collect();
        self.set_protections(&changes, stub::protect, journal);
    }

    fn copy(&mut self, pages: &[u64], journal: &Journal) {
        let mut originals = Vec::new();
        for pages in pages.chunks(MAX_PAGES) {
            let mut places = Vec::new();
            originals.resize(pages.len(), [0; _]);
            for &page in pages {
                if let Some(protection) = allowed(page, journal)
                    && journal.read_original(page, &mut originals[places.len()])
                {
                    places.push((page, protection));
                }
            }
            let missing: Vec<_> =
                places.iter().copied().filter(|(page, its)| self.pages.get(page) != Some(its)).collect();
            self.set_protections(&missing, stub::map, journal);
            for ((page, _), original) in places.into_iter().zip(&originals) {
                self.write(page, original);
            }
        }
    }

    /// Gives it what a system call has written to open pages.
    pub fn write_output(&mut self, address: u64, bytes: &[u8], journal: &mut Journal) {
        self.catch_up(journal);
        self.provide_all(address, bytes.len(), journal);
        self.write(address, bytes);
    }

    pub(super) fn write(&mut self, address: u64, bytes: &[u8]) {
        for (address, part) in pages_in(address..u64::MAX).zip(bytes.chunks(PAGE as usize)) {
            if self.end.message().writes.is_full() {
                self.ask(Request::Nothing);
            }
            self.fetched.clear();
            let message = self.end.message();
            message.pages[message.writes.push((address, part.len()))][..part.len()].copy_from_slice(part);
        }
    }

    fn set_protections(&mut self, pages: &[(u64, i32)], how: stub::Change, journal: &Journal) {
        for run in pages.chunk_by(|(page, its), next| (page + PAGE, *its) == *next) {
            let (start, protection) = run[0];
            self.call(how(start..start + PAGE * run.len() as u64, protection));
        }
        for &(page, protection) in pages {
            self.pages.insert(page, protection);
            if protection & PROT_WRITE != 0 {
                self.writable.insert(page);
            } else {
                self.writable.remove(&page);
            }
            self.has_had_shared |= journal.mapping_at(page).is_some_and(|it| it.shared);
            let may_change = |it: Mapping| it.shared && (it.protection & PROT_WRITE != 0 || self.distrusts_read_only);
            if journal.mapping_at(page).is_some_and(may_change) {
                self.shared.insert(page);
            }
        }
    }

    pub(super) fn call(&mut self, call: [u64; 7]) {
        // Calls come before writes, so one that undoes a mapping must not overtake the write to it.
        let Message { calls, writes, .. } = self.end.message();
        let overlaps =
            |&(address, length): &(u64, usize)| address < call[1] + call[2] && call[1] < address + length as u64;
        if calls.is_full() || writes.items().iter().any(overlaps) {
            self.ask(Request::Nothing);
        }
        self.end.message().calls.push(call);
    }

    pub fn sharing(&self) -> Sharing {
        match (self.shared.is_empty(), self.has_had_shared) {
            (false, _) => Sharing::Changing,
            (true, true) => Sharing::ReadOnly,
            (true, false) => Sharing::None,
        }
    }

    /// Marks as stale whatever another process may have written.
    pub fn invalidate_shared(&self, journal: &mut Journal) {
        journal.stale.extend(self.shared.iter().map(|&page| page..page + PAGE));
    }

    /// Marks as stale what is shared, and whatever it may have written itself.
    pub fn invalidate_written(&self, journal: &mut Journal) {
        journal.stale.extend(self.writable.iter().map(|&page| page..page + PAGE));
        self.invalidate_shared(journal);
    }

    /// Makes it fetch every page afresh.
    pub fn forget(&self, journal: &mut Journal) {
        journal.stale.push(EVERYTHING);
    }
}

/// The protection that the tracee's copy of a page should have, if the guest can use the page at all.
fn allowed(page: u64, journal: &Journal) -> Option<i32> {
    let protection = journal.mapping_at(page).map(|mapping| mapping.protection).filter(|&any| any != 0)? | PROT_READ;
    Some(if journal.is_open(page) { protection } else { protection & !PROT_WRITE })
}
