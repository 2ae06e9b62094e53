//! Which addresses are the guest's, and what it has asked for there.

use std::ops::Range;

use super::fixed_layout::FixedLayout;
use crate::linux::{own_memory, page_ceiling};
use crate::memory::RangeMap;

/// The break of a position-independent program: in the range where the kernel puts one, above plait's own.
pub(super) const DETACHED_BREAK: u64 = 0x5670_0000_0000;
const BREAK_SPREAD: u64 = 32 << 20;

/// What `fork` does with a part of memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum InChild {
    #[default]
    Kept,
    Missing,
    Wiped,
}

impl InChild {
    pub fn after(advice: i32) -> Option<InChild> {
        match advice {
            libc::MADV_DOFORK | libc::MADV_KEEPONFORK => Some(InChild::Kept),
            libc::MADV_DONTFORK => Some(InChild::Missing),
            libc::MADV_WIPEONFORK => Some(InChild::Wiped),
            _ => None,
        }
    }
}

/// Of one of the guest's mappings.
#[derive(Clone, Copy, Default)]
pub struct Attributes {
    pub protection: i32,
    pub is_shared: bool,
    pub grows_down: bool,
    pub in_child: InChild,
    /// For a part of a System V segment, the address that detaches it.
    pub segment: Option<u64>,
}

impl Attributes {
    pub fn private(protection: i32) -> Attributes {
        Attributes { protection, ..Attributes::default() }
    }
}

#[derive(Default)]
pub struct AddressLayout {
    /// What the guest has mapped. It must find the rest unmapped, even where plait has memory.
    owned: RangeMap<Attributes>,
    /// From where the break started to where it is.
    pub heap: Range<u64>,
    /// What the first thread's stack may grow to.
    pub stack: Range<u64>,
    /// In a deterministic run.
    pub fixed: Option<FixedLayout>,
}

impl AddressLayout {
    pub fn new(deterministic: bool) -> AddressLayout {
        AddressLayout { fixed: deterministic.then(FixedLayout::new), ..AddressLayout::default() }
    }

    pub fn start_break(&mut self, after_program: Option<u64>) {
        // plait's own break is as random as the kernel has been told to make it.
        let gap = if self.fixed.is_some() { 0 } else { page_ceiling(own_memory::program_break() % BREAK_SPREAD) };
        let start = after_program.unwrap_or(DETACHED_BREAK) + gap;
        self.heap = start..start;
    }

    pub fn add(&mut self, range: Range<u64>, attributes: Attributes) {
        if let Some(fixed) = &mut self.fixed {
            fixed.take(range.clone(), attributes.grows_down);
        }
        self.owned.set(range, Some(attributes));
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if let Some(fixed) = &mut self.fixed {
            fixed.give_back(range.clone());
        }
        self.owned.set(range, None);
    }

    pub fn update(&mut self, range: Range<u64>, change: impl Fn(&mut Attributes)) {
        for (part, mut attributes) in self.parts(range).collect::<Vec<_>>() {
            change(&mut attributes);
            self.owned.set(part, Some(attributes));
        }
    }

    /// The guest's mappings within `range`, in order.
    pub fn parts(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, Attributes)> {
        self.owned.within(range)
    }

    /// The unbroken runs of the guest's memory within `range`.
    pub fn owned_runs(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut parts = self.parts(range).map(|(part, _)| part).peekable();
        std::iter::from_fn(move || {
            let mut run = parts.next()?;
            while let Some(next) = parts.next_if(|part| part.start == run.end) {
                run.end = next.end;
            }
            Some(run)
        })
    }

    /// The parts of `range` that are free or plait's.
    pub fn holes(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut covered = range.start;
        let runs = self.owned_runs(range.clone()).chain(std::iter::once(range.end..range.end));
        runs.map(move |run| std::mem::replace(&mut covered, run.end)..run.start).filter(|hole| !hole.is_empty())
    }

    /// Where to ask for `length` bytes, unless that is left to the kernel.
    pub fn place(&mut self, length: u64, alignment: u64) -> Option<u64> {
        self.fixed.as_mut()?.place(page_ceiling(length), alignment)
    }

    /// Takes back a place that the kernel has had no use for.
    pub fn cancel_place(&mut self, range: Range<u64>) {
        for hole in self.holes(range).collect::<Vec<_>>() {
            self.remove(hole);
        }
    }
}
