//! How the operating-system layer tells the dispatcher about the guest's mappings.

use std::io;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, Weak};

use super::cache::{Paused, TranslationCache};
use super::running::RunningThreads;
use super::{KernelWrites, ProcessCounts, Remap};
use crate::host::CodeForChild;

/// While it exists, no code is looked up or installed. Each call describes a change that the kernel has just made.
pub struct AddressSpace<'a> {
    pub(super) cache: MutexGuard<'a, TranslationCache>,
    pub(super) counts: &'a Mutex<ProcessCounts>,
    pub(super) running: &'a RunningThreads,
}

impl AddressSpace<'_> {
    pub fn mapped(&mut self, range: Range<u64>, protection: i32, shared: bool) {
        self.set_mapping(range.clone(), protection, shared);
        self.announce(range, Remap::Mapped { protection, shared });
    }

    /// The vDSO's code never changes, but its data does.
    pub fn mapped_vdso(&mut self, range: Range<u64>) {
        self.mapped(range.clone(), libc::PROT_READ | libc::PROT_EXEC, false);
        self.cache.pages.vdso = range;
    }

    pub fn unmapped(&mut self, range: Range<u64>) {
        self.set_mapping(range.clone(), libc::PROT_NONE, false);
        self.announce(range, Remap::Unmapped);
    }

    pub fn protected(&mut self, range: Range<u64>, protection: i32) {
        self.uncache(&range);
        let TranslationCache { pages, map, stats, .. } = &mut *self.cache;
        stats.invalidations += pages.reprotect(range.clone(), protection, map);
        self.set_protection(range.clone(), protection);
        self.announce(range, Remap::Protected(protection));
    }

    /// `from` is no longer mapped, unless `to` covers it. Release it for writing before the kernel moves it.
    pub fn moved(&mut self, from: Range<u64>, to: Range<u64>) {
        self.copied(from.start, to.clone());
        self.unmapped(if from.start == to.start { to.end.min(from.end)..from.end } else { from });
    }

    /// `to` is now mapped as `from` is.
    pub(crate) fn copied(&mut self, from: u64, to: Range<u64>) {
        let pages = &self.cache.pages;
        let (protection, shared) = (pages.executable.get(from), pages.shared.get(from));
        self.announce(to.clone(), Remap::MovedFrom(from));
        self.set_mapping(to, protection.unwrap_or(libc::PROT_NONE), shared.is_some());
    }

    /// The contents were replaced.
    pub fn changed(&mut self, range: Range<u64>) {
        self.invalidate(&range);
        self.announce(range, Remap::Changed);
    }

    /// The kernel may change `range` at any time, so code from it must check its own bytes.
    pub fn expect_changes(&mut self, range: Range<u64>) {
        self.cache.release_for_write(range.clone());
        self.invalidate(&range);
        self.cache.pages.shared.set(range, Some(()));
    }

    /// The same, for the parts of `range` that are now writable and executable.
    pub fn expect_changes_to_code(&mut self, range: Range<u64>) {
        let is_writable = |(_, protection): &(_, i32)| protection & libc::PROT_WRITE != 0;
        let parts: Vec<_> = self.cache.pages.executable.within(range).filter(is_writable).collect();
        for (part, _) in parts {
            self.expect_changes(part);
        }
    }

    /// Undoes our own write protection, so that the kernel may write there. Says whether there was any.
    pub fn release_for_write(&mut self, range: Range<u64>) -> bool {
        self.cache.release_for_write(range)
    }

    /// No page is protected while `writer` says that the kernel may write to it.
    pub(crate) fn add_writer(&mut self, writer: Weak<dyn KernelWrites>) {
        let writers = &mut self.cache.pages.protection.writers;
        writers.retain(|writer| writer.strong_count() > 0);
        writers.push(writer);
    }

    /// The host is about to restrict `mprotect`. From now on, code in writable pages checks its own bytes.
    pub(crate) fn stop_protecting(&mut self) {
        self.cache.release_code(0..u64::MAX);
        self.cache.pages.protection.is_forbidden = true;
    }

    /// Translation must be [held](super::Dispatcher::hold_translation).
    pub(crate) fn code_for_child(&self) -> io::Result<CodeForChild> {
        CodeForChild::new(self.cache.map.store.code_cache())
    }

    /// This is the child of a `fork`, so the other threads are gone.
    pub fn forked(&mut self) {
        self.cache.pages.protection.writers.clear();
        self.cache.recordings.forget_fragments();
        self.cache.relatives.iter_mut().for_each(|relatives| relatives.is_child = true);
        self.running.forget();
        self.cache.paused = Paused::None;
    }

    fn invalidate(&mut self, range: &Range<u64>) {
        self.uncache(range);
        self.cache.invalidate(range.clone());
    }

    fn set_mapping(&mut self, range: Range<u64>, protection: i32, shared: bool) {
        self.invalidate(&range);
        self.cache.pages.forget(range.clone());
        self.set_protection(range.clone(), protection);
        self.cache.pages.shared.set(range, shared.then_some(()));
        if shared {
            self.cache.share_memory();
        }
    }

    fn set_protection(&mut self, range: Range<u64>, protection: i32) {
        self.cache.pages.executable.set(range, (protection & libc::PROT_EXEC != 0).then_some(protection));
    }

    fn announce(&self, range: Range<u64>, remap: Remap) {
        for hooks in self.cache.configuration.hooks() {
            hooks.remapped(range.clone(), remap);
        }
    }
}
