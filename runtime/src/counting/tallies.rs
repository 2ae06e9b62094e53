//! What counted code writes to, and what its operations do on the engines that interpret them.

use std::io;
use std::sync::Arc;

use memmap2::{MmapOptions, MmapRaw};
use plait_frontend::form::notes::{Subject, unnoted_values};
use plait_frontend::ir::Op;

use super::{Account, Path};
use crate::memory::PAGE;
use crate::memory::access::{self, Fault};

/// In each [`Table`].
pub(crate) const MOST_COUNTERS: usize = 1 << 23;
/// This byte of the cursor is zero once the buffer is due to be emptied.
pub(crate) const DUE_BYTE: usize = 2;
const NOTES_UNTIL_DUE: usize = 4096;
/// The note after these faults, so that code need not look whether there is room.
const NOTES_OVERDUE: usize = 2048;

/// A thread's counters are three tables, one after another.
#[derive(Clone, Copy)]
pub(crate) enum Table {
    /// How often each [chord](super::paths) was taken.
    Chords,
    /// How often each run began.
    Executions,
    /// How often a check of speculation failed in each run.
    Failures,
}

impl Table {
    pub fn offset(self, counter: usize) -> usize {
        size_of::<u64>() * (self as usize * MOST_COUNTERS + counter % MOST_COUNTERS)
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Note {
    pub subject: Subject,
    /// Only some kinds of note write this.
    pub value: u64,
    /// RSP before the instruction.
    pub stack: u64,
    pub clock: u64,
}

impl Note {
    /// The target, or 0 if the subject names it.
    pub fn target(&self) -> u64 {
        if self.subject.has_target_value() { self.value } else { 0 }
    }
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
    /// The run in which the thread has stopped, or 0.
    pub(crate) run: u32,
    /// What it had yet to count there.
    pub(crate) path: Path,
    pub(crate) account: Option<Arc<Account>>,
}

impl Tallies {
    /// Carries out [`Opcode::Tally`](plait_frontend::ir::Opcode::Tally).
    pub(crate) fn tally(&mut self, op: &Op) {
        op.a.constant().inspect(|&run| self.increment(Table::Executions, run as usize));
        self.clock += op.b.constant().unwrap_or(0) as u64;
    }

    /// Carries out [`Opcode::Note`](plait_frontend::ir::Opcode::Note).
    pub(crate) fn note(&mut self, op: &Op, value: u64, stack: u64) -> Result<(), Fault> {
        if self.account.is_none() || unnoted_values(op).is_some_and(|values| values.contains(&value)) {
            return Ok(());
        }
        access::store(self.cursor, 1, 0)?;
        // SAFETY: the account keeps the buffer mapped, and the store has shown that it has room.
        unsafe { (self.cursor as *mut Note).write(Note { subject: Subject::of(op), value, stack, clock: self.clock }) };
        self.cursor += size_of::<Note>() as u64;
        Ok(())
    }

    pub(crate) fn count_failure(&mut self, run: u32) {
        self.increment(Table::Failures, run as usize);
    }

    fn increment(&mut self, table: Table, counter: usize) {
        if self.account.is_some() {
            // SAFETY: the account keeps the counters mapped, and nothing else uses them while the thread runs.
            unsafe { *(self.counters as *mut u64).byte_add(table.offset(counter)) += 1 };
        }
    }

    /// Whether the fault says only that the buffer of notes was full.
    pub(crate) fn overflowed_at(&self, fault: Fault) -> bool {
        self.account.is_some() && fault.address.wrapping_sub(Pad::guard(self.counters)) < size_of::<Note>() as u64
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
    const COUNTER_BYTES: u64 = 3 * (MOST_COUNTERS * size_of::<u64>()) as u64;
    const ALIGNMENT: u64 = 0x100 << (8 * DUE_BYTE);

    pub fn new(tallies: &mut Tallies) -> io::Result<Pad> {
        let bytes = Pad::COUNTER_BYTES + 2 * Pad::ALIGNMENT;
        let pad = Pad(MmapOptions::new().len(bytes as usize).no_reserve_swap().map_anon()?.into());
        let counters = pad.0.as_ptr() as u64;
        // SAFETY: the page is ours, and nothing refers to it.
        if unsafe { libc::mprotect(Pad::guard(counters) as *mut _, PAGE as usize, libc::PROT_READ) } != 0 {
            return Err(io::Error::last_os_error());
        }
        *tallies = Tallies { counters, cursor: pad.first_note(), ..Tallies::default() };
        Ok(pad)
    }

    /// The end of the buffer, in the pad at `start`.
    fn guard(start: u64) -> u64 {
        let due = (start + Pad::COUNTER_BYTES + Pad::ALIGNMENT / 2).next_multiple_of(Pad::ALIGNMENT);
        due + (NOTES_OVERDUE * size_of::<Note>()) as u64
    }

    fn first_note(&self) -> u64 {
        Pad::guard(self.0.as_ptr() as u64) - ((NOTES_UNTIL_DUE + NOTES_OVERDUE) * size_of::<Note>()) as u64
    }

    /// In the order of [`Table`].
    pub fn tables(&mut self) -> &mut [[u64; MOST_COUNTERS]; 3] {
        // SAFETY: they start the mapping. Translated code writes them only while its dispatcher has borrowed the pad.
        unsafe { &mut *self.0.as_mut_ptr().cast() }
    }

    /// Empties the buffer of the `tallies` that this pad was made for.
    pub fn take_notes(&mut self, tallies: &mut Tallies) -> &[Note] {
        let first = self.first_note();
        let count = (std::mem::replace(&mut tallies.cursor, first) - first) as usize / size_of::<Note>();
        // SAFETY: the buffer is inside the mapping, and is not written again until the thread next runs.
        unsafe { std::slice::from_raw_parts(first as *const Note, count) }
    }
}
