//! The guest's view of its tracee, which has a copy of each page that it has touched and can write only to open ones.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::Duration;

use libc::{PROT_READ, PROT_WRITE};
use plait_runtime::linux::OWN_FAILURE;
use plait_runtime::memory::{PAGE, page_of};

use super::journal::{EVERYTHING, Journal, contents, pages_in, spans};
use crate::mailbox::{Endpoint, Halt, MAX_PAGES, Message, Request, Side};
use crate::state::State;
use crate::{Page, lock, stub};

/// How many pages are copied for one that the tracee lacks.
const CLUSTER: u64 = 16 * PAGE;
const MAX_WORDS_LISTED: usize = 32;
const SEGV_MAPERR: i32 = 1;
const SEGV_ACCERR: i32 = 2;

/// Eight bytes of memory on which the two sides differ.
#[derive(Clone)]
pub struct Word {
    pub address: u64,
    pub native: u64,
    pub translated: u64,
}

pub struct NativeTracee {
    end: Endpoint,
    supervisor: i32,
    /// The pages that it has, with their protections.
    pages: BTreeMap<u64, i32>,
    writable: BTreeSet<u64>,
    shared: BTreeSet<u64>,
    /// The pages whose contents came back with the last answer.
    fetched: Vec<u64>,
}

impl NativeTracee {
    /// The slot's tracee may still have the memory of the program before this one.
    pub fn new(mut end: Endpoint, supervisor: i32) -> NativeTracee {
        end.message().clear_orders();
        let (writable, shared) = Default::default();
        let mut tracee =
            NativeTracee { end, supervisor, pages: BTreeMap::new(), writable, shared, fetched: Vec::new() };
        tracee.ask(Request::Restart);
        tracee
    }

    pub fn state(&mut self) -> &State {
        &self.end.message().state
    }

    /// Gives it the registers of the checkpoint. Its memory must be the checkpoint's already, or be marked stale.
    pub fn load(&mut self, state: State) {
        let message = self.end.message();
        message.state = state;
        message.loads_state = true;
    }

    /// Runs it, and gives it the pages that it asks for on the way.
    pub fn advance(&mut self, request: Request, journal: &Mutex<Journal>) -> Halt {
        loop {
            self.catch_up(&mut lock(journal));
            let message = self.end.message();
            for &page in self.writable.iter().take(MAX_PAGES) {
                message.reads.push(page);
            }
            self.ask(request);
            let halt = self.end.message().halt;
            match halt {
                Halt::Signal { signal: libc::SIGSEGV, code: SEGV_MAPERR | SEGV_ACCERR, address }
                    if self.provide(page_of(address), &mut lock(journal)) => {}
                _ => return halt,
            }
        }
    }

    /// Says whether a fault came from a page that was missing, or was closed.
    fn provide(&mut self, page: u64, journal: &mut Journal) -> bool {
        let Some(protection) = journal.mapping_at(page).map(|mapping| mapping.protection) else { return false };
        if self.pages.contains_key(&page) {
            let was_closed = protection & PROT_WRITE != 0 && !self.writable.contains(&page);
            journal.record(page..page + PAGE);
            return was_closed;
        }
        let start = page - page % CLUSTER;
        let is_wanted = |other: &u64| !self.pages.contains_key(other) && (*other == page || journal.is_private(*other));
        let wanted: Vec<_> = pages_in(start..start + CLUSTER).filter(is_wanted).collect();
        self.copy(&wanted, journal);
        self.pages.contains_key(&page)
    }

    /// Brings its pages and their protections into line with the journal.
    fn catch_up(&mut self, journal: &mut Journal) {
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
        wanted.extend(journal.open_pages().filter(|page| !self.pages.contains_key(page) && is_needed(page)));
        self.copy(&wanted, journal);

        let closed = self.writable.iter().copied().filter(|&page| !journal.is_open(page));
        let opened = journal.open_pages().filter(|page| !self.writable.contains(page) && self.pages.contains_key(page));
        let changes: Vec<_> = closed.chain(opened).filter_map(|page| Some((page, allowed(page, journal)?))).collect();
        self.set_protections(&changes, stub::protect, journal);
    }

    fn copy(&mut self, pages: &[u64], journal: &Journal) {
        for pages in pages.chunks(MAX_PAGES) {
            let readable = |&page: &u64| Some(((page, allowed(page, journal)?), journal.original(page)?));
            let (places, originals): (Vec<_>, Vec<_>) = pages.iter().filter_map(readable).unzip();
            let missing: Vec<_> =
                places.iter().copied().filter(|(page, its)| self.pages.get(page) != Some(its)).collect();
            self.set_protections(&missing, stub::map, journal);
            for ((page, _), original) in places.into_iter().zip(&originals) {
                if self.end.message().writes.is_full() {
                    self.ask(Request::Nothing);
                }
                self.fetched.clear();
                let message = self.end.message();
                message.pages[message.writes.push(page)] = *original;
            }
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
            if journal.mapping_at(page).is_some_and(|mapping| mapping.shared) {
                self.shared.insert(page);
            }
        }
    }

    fn call(&mut self, call: [u64; 7]) {
        // Calls come before writes, so one that undoes a mapping must not overtake the write to it.
        let Message { calls, writes, .. } = self.end.message();
        if calls.is_full() || writes.items().iter().any(|page| (call[1]..call[1] + call[2]).contains(page)) {
            self.ask(Request::Nothing);
        }
        self.end.message().calls.push(call);
    }

    /// Marks as stale whatever another process may have written.
    pub fn invalidate_shared(&self, journal: &mut Journal) {
        journal.stale.extend(self.shared.iter().map(|&page| page..page + PAGE));
    }

    /// The same, and whatever it may have written itself.
    pub fn invalidate_written(&self, journal: &mut Journal) {
        journal.stale.extend(self.writable.iter().map(|&page| page..page + PAGE));
        self.invalidate_shared(journal);
    }

    /// The first few words on which it differs from the guest. Only open pages can.
    pub fn differences(&mut self) -> Vec<Word> {
        let mut words = Vec::new();
        self.visit(self.writable.iter().copied().collect(), |page, native| {
            let Some(translated) = contents(page).filter(|translated| translated != native) else { return };
            let pairs = (page..).step_by(8).zip(native.as_chunks().0.iter().zip(translated.as_chunks().0));
            let differing = pairs.filter(|(_, (native, translated))| native != translated);
            let room = MAX_WORDS_LISTED - words.len();
            words.extend(differing.take(room).map(|(address, (&native, &translated))| Word {
                address,
                native: u64::from_le_bytes(native),
                translated: u64::from_le_bytes(translated),
            }));
        });
        words
    }

    /// Whether its copies may have gone out of date behind the journal's back.
    pub fn is_disturbed(&mut self, journal: &Journal) -> bool {
        let mut is_disturbed =
            journal.has_unknown_writes || self.writable.iter().any(|&page| !journal.is_private(page));
        let closed = self.pages.keys().copied().filter(|page| !self.writable.contains(page));
        self.visit(closed.collect(), |page, native| is_disturbed |= contents(page).as_ref() != Some(native));
        is_disturbed
    }

    /// Makes it fetch every page afresh.
    pub fn forget(&self, journal: &mut Journal) {
        journal.stale.push(EVERYTHING);
    }

    fn visit(&mut self, pages: Vec<u64>, mut visit: impl FnMut(u64, &Page)) {
        for pages in pages.chunks(MAX_PAGES) {
            if self.fetched != pages {
                let message = self.end.message();
                for &page in pages {
                    message.reads.push(page);
                }
                self.ask(Request::Nothing);
            }
            for (&page, native) in pages.iter().zip(&self.end.message().pages) {
                visit(page, native);
            }
        }
    }

    fn ask(&mut self, request: Request) {
        self.end.message().request = request;
        self.end.pass_to(Side::Supervisor);
        while !self.end.wait_for_turn(Side::Guest, Duration::from_secs(1)) {
            if !super::is_alive(self.supervisor) {
                // SAFETY: nothing runs afterwards.
                unsafe { libc::_exit(OWN_FAILURE) }
            }
        }
        self.end.message().reads.items().clone_into(&mut self.fetched);
        self.end.message().clear_orders();
    }

    /// Hands the supervisor a report, or an error and its status, and waits to be killed.
    pub fn conclude(&mut self, text: &str, status: Option<i32>) -> ! {
        let room = self.end.message().pages.as_flattened_mut();
        let length = text.len().min(room.len());
        room[..length].copy_from_slice(&text.as_bytes()[..length]);
        loop {
            self.ask(Request::Conclude { length, status });
        }
    }
}

/// The protection that the tracee's copy of a page should have, if the guest can use the page at all.
fn allowed(page: u64, journal: &Journal) -> Option<i32> {
    let protection = journal.mapping_at(page).map(|mapping| mapping.protection).filter(|&any| any != 0)? | PROT_READ;
    Some(if journal.is_open(page) { protection } else { protection & !PROT_WRITE })
}
