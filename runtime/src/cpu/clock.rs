//! The instruction clock: how many guest instructions a thread has completed.
//!
//! A block advances it by all its instructions as it begins, and the dispatcher takes back those that the thread did not
//! reach. So it is exact whenever the thread is outside translated code.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::form::MAX_BLOCK_INSTRUCTIONS;
use plait_frontend::instrument::BlockId;

/// Years away, and small enough for the JIT to test the distance to it by its top byte.
const NEVER: u64 = 1 << 55;

/// It stays at 0 unless a tool needs it.
#[repr(C)]
pub struct Clock {
    /// The copy that translated code advances.
    pub(crate) running: u64,
    pub(crate) deadline: u64,
    settled: ClockReader,
}

/// Lets any thread read a clock, as of when its own thread last left translated code.
#[derive(Clone, Default)]
pub struct ClockReader(Arc<Settled>);

#[derive(Default)]
struct Settled {
    instructions: AtomicU64,
    /// The instruction that the thread stopped for, which counts although the runtime has yet to complete it; or 0.
    pending: AtomicU64,
}

/// An instruction of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Position {
    pub block: BlockId,
    pub index: u32,
}

impl Position {
    /// One beyond the end of the block, for an instruction that only the clock has counted.
    pub fn uncounted(self) -> Position {
        Position { index: u32::MAX, ..self }
    }
}

impl Default for Clock {
    fn default() -> Clock {
        Clock { running: 0, deadline: NEVER, settled: ClockReader::default() }
    }
}

impl Clock {
    #[inline]
    pub fn instructions(&self) -> u64 {
        self.settled.instructions()
    }

    pub fn reader(&self) -> ClockReader {
        self.settled.clone()
    }

    /// Makes the thread stop when it has completed exactly so many more instructions.
    pub fn stop_after(&mut self, instructions: u64) {
        self.deadline = self.instructions().saturating_add(instructions).min(NEVER);
    }

    /// For a driver that puts the thread back to an earlier state.
    pub fn set(&mut self, instructions: u64) {
        self.running = instructions;
        self.settle(None);
    }

    pub fn clear_deadline(&mut self) {
        self.deadline = NEVER;
    }

    /// Whether a whole block may no longer fit before the deadline.
    #[inline]
    pub fn is_near_deadline(&self) -> bool {
        self.instructions() + u64::from(MAX_BLOCK_INSTRUCTIONS) > self.deadline
    }

    #[inline]
    pub(crate) fn is_at_deadline(&self) -> bool {
        self.instructions() >= self.deadline
    }

    /// Counts a block that is about to begin, unless it would pass the deadline.
    #[inline]
    pub(crate) fn advance(&mut self, instructions: u64) -> bool {
        let advanced = self.running.wrapping_add(instructions);
        let fits = advanced <= self.deadline;
        if fits {
            self.running = advanced;
        }
        fits
    }

    /// Publishes the running count, which is now exact.
    pub(crate) fn settle(&mut self, pending: Option<Position>) {
        let pending = pending.map_or(0, |Position { block, index }| u64::from(block.0) << u32::BITS | u64::from(index));
        self.settled.0.instructions.store(self.running, Relaxed);
        self.settled.0.pending.store(pending, Relaxed);
    }
}

impl ClockReader {
    #[inline]
    pub fn instructions(&self) -> u64 {
        self.0.instructions.load(Relaxed)
    }

    /// Uncounts the instruction that the thread last stopped for, and says which it was.
    pub(crate) fn take_back(&self) -> Option<Position> {
        let pending = Some(self.0.pending.swap(0, Relaxed)).filter(|&pending| pending != 0)?;
        self.0.instructions.store(self.instructions().saturating_sub(1), Relaxed);
        Some(Position { block: BlockId((pending >> u32::BITS) as u32), index: pending as u32 })
    }
}
