//! Reads the tracee's memory, and holds it against the guest's.

use std::sync::Mutex;

use super::NativeTracee;
use crate::guest::journal::{Journal, contents, differs};
use crate::mailbox::{MAX_PAGES, Request};
use crate::{Page, lock, read_pages};

const MAX_WORDS_LISTED: usize = 32;

/// Eight bytes of memory on which the two sides differ.
#[derive(Clone)]
pub struct Word {
    pub address: u64,
    pub native: u64,
    pub translated: u64,
}

impl NativeTracee {
    /// The first few words on which it differs from the guest. Only open pages can. Another thread's call may be writing to
    /// the same pages, and its words are left out.
    pub fn differences(&mut self, journal: &Mutex<Journal>) -> Vec<Word> {
        let (mut words, translated) = (Vec::new(), &mut [0; _]);
        self.visit(self.writable.iter().copied().collect(), |page, native| {
            if !differs(page, native, translated) {
                return;
            }
            let pairs = (page..).step_by(8).zip(native.as_chunks().0.iter().zip(translated.as_chunks().0));
            let differing = pairs.filter(|&(address, (native, translated))| {
                native != translated && !lock(journal).is_output(address..address + 8)
            });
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
        journal.has_unknown_writes
            || self.writable.iter().any(|&page| !journal.is_private(page))
            || self.has_outdated_pages()
    }

    fn has_outdated_pages(&mut self) -> bool {
        let mut is_outdated = false;
        let closed = self.pages.keys().copied().filter(|page| !self.writable.contains(page));
        self.visit(closed.collect(), |page, native| is_outdated |= contents(page).as_ref() != Some(native));
        is_outdated
    }

    /// Says whether it is worth running again with fresh pages, as it will have from now on for each turn.
    pub fn starts_to_distrust(&mut self, journal: &mut Journal) -> bool {
        if self.distrusts_read_only || !self.has_had_shared || !self.has_outdated_pages() {
            return false;
        }
        self.distrusts_read_only = true;
        self.forget(journal);
        true
    }

    /// From now on, only the supervisor reads its memory.
    pub fn stop_reading(&mut self) {
        self.readable = None;
    }

    pub(super) fn visit(&mut self, pages: Vec<u64>, mut visit: impl FnMut(u64, &Page)) {
        /// So many stay in the processor's cache.
        const READ_AT_ONCE: usize = 32;
        if self.readable.is_some() && self.end.message().has_orders_for_memory() {
            self.ask(Request::Nothing);
        }
        for pages in pages.chunks(if self.readable.is_some() { READ_AT_ONCE } else { MAX_PAGES }) {
            let room = &mut self.end.message().pages;
            self.readable = self.readable.filter(|&tracee| read_pages(tracee, pages, room));
            if self.readable.is_none() && self.fetched != pages {
                pages.iter().for_each(|&page| _ = self.end.message().reads.push(page));
                self.ask(Request::Nothing);
            }
            pages.iter().zip(&self.end.message().pages).for_each(|(&page, native)| visit(page, native));
        }
    }
}
