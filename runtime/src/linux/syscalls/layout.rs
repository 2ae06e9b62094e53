//! Chooses addresses where the kernel cannot: the guest's program break, and everything in a deterministic run.

use std::ops::Range;

use crate::linux::{PAGE, page_ceiling};

/// The break of a position-independent program: in the range where the kernel puts one, above plait's own.
const DETACHED_BREAK: u64 = 0x5670_0000_0000;
const BREAK_SPREAD: u64 = 32 << 20;
const FIXED_MAPPINGS_TOP: u64 = Layout::FIXED_STACK_TOP - (1 << 36);

#[derive(Clone, Default)]
pub struct Layout {
    /// From where the break started to where it is.
    pub heap: Range<u64>,
    /// What the first thread's stack may grow to.
    pub stack: Range<u64>,
    /// The attached System V segments.
    pub segments: Vec<Range<u64>>,
    /// In a deterministic run, the lowest address handed out.
    floor: Option<u64>,
}

impl Layout {
    /// Below everything that the kernel places at random.
    pub const FIXED_STACK_TOP: u64 = 0x6f00_0000_0000;

    pub fn new(deterministic: bool) -> Layout {
        Layout { floor: deterministic.then_some(FIXED_MAPPINGS_TOP), ..Layout::default() }
    }

    pub fn start_break(&mut self, after_program: Option<u64>) {
        let gap = if self.is_deterministic() { 0 } else { fastrand::u64(..BREAK_SPREAD / PAGE) * PAGE };
        let start = after_program.unwrap_or(DETACHED_BREAK) + gap;
        self.heap = start..start;
    }

    pub fn is_deterministic(&self) -> bool {
        self.floor.is_some()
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
