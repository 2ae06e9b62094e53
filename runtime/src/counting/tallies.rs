//! What counted code writes to, and what its operations do on the engines that interpret them.

use std::io;
use std::sync::Arc;

use memmap2::{MmapOptions, MmapRaw};
use plait_frontend::ir::Op;

use super::Account;

/// Each has a count of executions and, this much further on, one of failed speculation.
pub(crate) const MOST_RUNS: usize = 1 << 23;
/// The buffer of notes ends at a multiple of this, so that it is full when the cursor's low 16 bits are zero.
const ALIGNMENT: usize = 1 << 16;
const NOTES: usize = 1024;

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Note {
    /// See [`Passage::at`](plait_frontend::form::counting::Passage::at).
    pub subject: u64,
    pub value: u64,
    /// RSP after the instruction.
    pub stack: u64,
    pub clock: u64,
}

/// One thread's. The addresses are in the [`Pad`] of its account, and are 0 if it has none.
#[derive(Default)]
#[repr(C)]
pub struct Tallies {
    pub(crate) counters: u64,
    /// Where the next note goes.
    pub(crate) cursor: u64,
    /// The instructions of all the runs that have begun.
    pub(crate) clock: u64,
    /// The current run, or 0.
    pub(crate) run: u32,
    pub(crate) account: Option<Arc<Account>>,
}

impl Tallies {
    /// Carries out [`Opcode::Tally`](plait_frontend::ir::Opcode::Tally).
    pub(crate) fn tally(&mut self, op: &Op) {
        self.run = op.a.constant().map_or(self.run, |run| run as u32);
        op.b.constant().inspect(|&counter| self.increment(counter as usize));
        self.clock += op.c.constant().unwrap_or(0) as u64;
    }

    /// Carries out a note, and says whether the buffer is now full.
    pub(crate) fn note(&mut self, op: &Op, value: u64, stack: u64) -> bool {
        if self.account.is_none() || value < op.c.constant().unwrap_or(0) as u64 {
            return false;
        }
        let note = Note { subject: op.b.constant().unwrap_or(0) as u64, value, stack, clock: self.clock };
        // SAFETY: the account keeps the buffer mapped, and it is emptied whenever it has been reported full.
        unsafe { (self.cursor as *mut Note).write(note) };
        self.cursor += size_of::<Note>() as u64;
        self.cursor.is_multiple_of(ALIGNMENT as u64)
    }

    /// Charges a failed check of speculation to the current run.
    pub(crate) fn count_failure(&mut self) {
        self.increment(MOST_RUNS + self.run as usize);
    }

    fn increment(&mut self, counter: usize) {
        if self.account.is_some() && counter < 2 * MOST_RUNS {
            // SAFETY: the account keeps the counters mapped, and nothing else uses them while the thread runs.
            unsafe { *(self.counters as *mut u64).add(counter) += 1 };
        }
    }

    /// Uncounts the instruction that the thread last stopped for, because it has not been completed after all.
    pub fn take_back_instruction(&mut self) {
        if let Some(account) = &self.account {
            self.clock -= account.open().take_back_instruction();
        }
    }
}

/// The memory of one thread's counters and notes. Only the pages that are used take up room.
pub(super) struct Pad(MmapRaw);

impl Pad {
    const COUNTER_BYTES: usize = 2 * MOST_RUNS * size_of::<u64>();

    pub fn new(tallies: &mut Tallies) -> io::Result<Pad> {
        let pad = Pad(MmapOptions::new().len(Pad::COUNTER_BYTES + 2 * ALIGNMENT).no_reserve_swap().map_anon()?.into());
        *tallies = Tallies { counters: pad.0.as_ptr() as u64, cursor: pad.first_note(), ..Tallies::default() };
        Ok(pad)
    }

    fn first_note(&self) -> u64 {
        let boundary = (self.0.as_ptr() as usize + Pad::COUNTER_BYTES).next_multiple_of(ALIGNMENT);
        (boundary + ALIGNMENT - NOTES * size_of::<Note>()) as u64
    }

    /// The counts of executions, and of failures.
    pub fn counters(&mut self) -> (&mut [u64], &mut [u64]) {
        // SAFETY: they start the mapping. Translated code writes them only while its dispatcher has borrowed the pad.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), 2 * MOST_RUNS) }.split_at_mut(MOST_RUNS)
    }

    /// Empties the buffer of the `tallies` that this pad was made for.
    pub fn take_notes(&mut self, tallies: &mut Tallies) -> &[Note] {
        let first = self.first_note();
        let count = (std::mem::replace(&mut tallies.cursor, first) - first) as usize / size_of::<Note>();
        // SAFETY: the buffer is inside the mapping, and is not written again until the thread next runs.
        unsafe { std::slice::from_raw_parts(first as *const Note, count.min(NOTES)) }
    }
}
