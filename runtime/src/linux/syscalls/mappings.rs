//! Keeps the two records of the guest's memory in step: the layout, and the dispatcher's address space.

use std::ops::Range;
use std::sync::MutexGuard;

use super::AddressLayout;
use super::layout::{Attributes, InChild};
use crate::dispatcher::AddressSpace;
use crate::linux::{Errno, Process, kernel, lock, pages};
use crate::memory::OwnMapping;

/// Both records, locked. Each change describes one that the kernel has just made.
pub struct Mappings<'a> {
    pub(super) layout: MutexGuard<'a, AddressLayout>,
    pub(super) space: AddressSpace<'a>,
}

impl Process {
    pub(in crate::linux) fn mappings(&self) -> Mappings<'_> {
        Mappings { layout: lock(&self.layout), space: self.dispatcher().address_space() }
    }
}

impl Mappings<'_> {
    pub fn add(&mut self, range: Range<u64>, attributes: Attributes) {
        self.layout.add(range.clone(), attributes);
        self.space.mapped(range, attributes.protection, attributes.is_shared);
    }

    pub(super) fn remove(&mut self, range: Range<u64>) {
        self.layout.remove(range.clone());
        self.space.unmapped(range);
    }

    pub(super) fn protect(&mut self, range: Range<u64>, protection: i32) {
        if !range.is_empty() {
            self.layout.update(range.clone(), |attributes| attributes.protection = protection);
            self.space.protected(range, protection);
        }
    }

    /// What was at `old` is now at `new`, cut short or with its last part extended.
    pub(super) fn relocate(&mut self, old: Range<u64>, new: Range<u64>, keeps_old: bool) {
        let moved = |address: u64| address.wrapping_sub(old.start).wrapping_add(new.start);
        let kept = old.start..old.start + (old.end - old.start).clamp(1, new.end - new.start);
        let parts: Vec<_> = self.layout.parts(kept.clone()).collect();
        for (part, attributes) in parts {
            let to = moved(part.start)..if part.end == kept.end { new.end } else { moved(part.end) };
            if keeps_old || old.is_empty() {
                self.space.copied(part.start, to.clone());
                self.space.changed(part);
            } else {
                self.layout.remove(part.clone());
                self.space.moved(part, to.clone());
            }
            self.layout.add(to, Attributes { segment: attributes.segment.map(moved), ..attributes });
        }
        if kept.end < old.end {
            self.remove(kept.end..old.end);
        }
    }

    /// This is the child of a `fork`, which the kernel has denied some memory.
    pub(super) fn forked(&mut self) {
        self.space.forked();
        let denied: Vec<_> = self.layout.parts(0..u64::MAX).filter(|(_, it)| it.in_child != InChild::Kept).collect();
        for (range, attributes) in denied {
            if attributes.in_child == InChild::Missing { self.remove(range) } else { self.space.changed(range) }
        }
    }

    /// Refuses a fixed mapping that would replace memory of plait's.
    pub(super) fn check_replaceable(&self, range: Range<u64>) -> Result<(), Errno> {
        match self.layout.holes(range).find(is_occupied) {
            None => Ok(()),
            Some(hole) => {
                log::warn!("the guest asked for {:#x}..{:#x}, where plait has memory of its own", hole.start, hole.end);
                Err(Errno(libc::ENOMEM))
            }
        }
    }
}

impl Process {
    /// Whether any of `range` is plait's memory, which the guest can neither map nor fault on as it would natively.
    pub fn has_own_memory_in(&self, range: Range<u64>) -> bool {
        lock(&self.layout).holes(pages(range.start, range.end - range.start)).any(|hole| is_occupied(&hole))
    }
}

/// A hint is refused for other reasons too, but it is tried first because a seccomp filter may forbid the exact way.
fn is_occupied(range: &Range<u64>) -> bool {
    let probe =
        |flags| OwnMapping::near(range.start, range.end - range.start, libc::PROT_NONE, libc::MAP_PRIVATE | flags);
    !probe(0).is_ok_and(|probe| probe.start() == range.start)
        && probe(libc::MAP_FIXED_NOREPLACE).is_err_and(|error| error.raw_os_error() == Some(libc::EEXIST))
}

/// Maps more of the guest's heap, replacing nothing.
pub(super) fn extend_heap(range: &Range<u64>) -> Result<(), Errno> {
    let length = range.end - range.start;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    // SAFETY: a hint replaces nothing, and a mapping that has landed elsewhere is known to no one.
    unsafe {
        match kernel::call(libc::SYS_mmap, [range.start, length, protection, flags, u64::MAX])? {
            start if start == range.start => Ok(()),
            start => kernel::call(libc::SYS_munmap, [start, length]).and(Err(Errno(libc::ENOMEM))),
        }
    }
}
