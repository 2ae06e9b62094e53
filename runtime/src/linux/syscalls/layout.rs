//! Which addresses are the guest's, and those that plait must choose for it: the program break, and every mapping of a
//! deterministic run.

use std::ops::Range;

use crate::linux::{own_memory, page_ceiling};
use crate::memory::RangeMap;

/// The break of a position-independent program: in the range where the kernel puts one, above plait's own.
const DETACHED_BREAK: u64 = 0x5670_0000_0000;
const BREAK_SPREAD: u64 = 32 << 20;
const FIXED_MAPPINGS_TOP: u64 = AddressLayout::FIXED_STACK_TOP - (1 << 36);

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

#[derive(Default)]
pub struct AddressLayout {
    /// What the guest has mapped. It must find the rest unmapped, even where plait has memory.
    pub owned: RangeMap<InChild>,
    /// From where the break started to where it is.
    pub heap: Range<u64>,
    /// What the first thread's stack may grow to.
    pub stack: Range<u64>,
    /// The attached System V segments.
    pub segments: Vec<Range<u64>>,
    /// In a deterministic run, the lowest address handed out.
    floor: Option<u64>,
}

impl AddressLayout {
    /// Below everything that the kernel places at random.
    pub const FIXED_STACK_TOP: u64 = 0x6f00_0000_0000;

    pub fn new(deterministic: bool) -> AddressLayout {
        AddressLayout { floor: deterministic.then_some(FIXED_MAPPINGS_TOP), ..AddressLayout::default() }
    }

    pub fn start_break(&mut self, after_program: Option<u64>) {
        // plait's own break is as random as the kernel has been told to make it.
        let gap = if self.floor.is_some() { 0 } else { page_ceiling(own_memory::program_break() % BREAK_SPREAD) };
        let start = after_program.unwrap_or(DETACHED_BREAK) + gap;
        self.heap = start..start;
    }

    /// The unbroken runs of the guest's memory within `range`.
    pub fn owned_runs(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut parts = self.owned.within(range).map(|(part, _)| part).peekable();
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

    /// Where to ask for `length` bytes, or 0 to leave that to the kernel.
    pub fn place(&mut self, length: u64) -> u64 {
        let lower = self.floor.and_then(|floor| floor.checked_sub(page_ceiling(length)));
        let lower = lower.filter(|address| *address > DETACHED_BREAK + (1 << 40));
        self.floor = lower.or(self.floor);
        lower.unwrap_or(0)
    }

    /// Takes back a range, if it was the last to be handed out.
    pub fn give_back(&mut self, range: Range<u64>) {
        if self.floor == Some(range.start) {
            self.floor = Some(range.end.min(FIXED_MAPPINGS_TOP));
        }
    }
}
