//! One thread's counts, which are exact whenever it is outside translated code.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

use plait_frontend::form::notes::Kind;
use plait_frontend::ir::{Event, Reg};
use rustc_hash::FxHashMap;

use super::calls::Calls;
use super::tallies::Pad;
use crate::cpu::Cpu;
use crate::engine::{Engine, Leave};

/// A thread holds its ledger for as long as it is in translated code.
pub(crate) struct Account {
    ledger: Mutex<Ledger>,
    /// Another thread is waiting to read the ledger.
    is_wanted: AtomicBool,
    /// Its index in [`Book::threads`](super::Book::threads).
    pub(super) thread: AtomicUsize,
}

/// An instruction of a run.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Position {
    pub run: u32,
    pub index: u32,
}

pub(crate) struct Ledger {
    pub(super) pad: Pad,
    pub(super) calls: Calls,
    /// How often a run went no further than just before an instruction. These may wrap below zero.
    pub(super) cuts: FxHashMap<Position, u64>,
    /// The thread's clock when it last stopped.
    clock: u64,
    /// The instruction that the thread stopped for, which is counted on trust.
    pending: Option<Position>,
    edition: u64,
}

impl Account {
    pub(super) fn new(cpu: &mut Cpu, keeps_contexts: bool) -> io::Result<Account> {
        let (pad, cuts) = (Pad::new(&mut cpu.tallies)?, FxHashMap::default());
        let ledger = Ledger { pad, calls: Calls::new(keeps_contexts), cuts, clock: 0, pending: None, edition: 0 };
        Ok(Account { ledger: Mutex::new(ledger), is_wanted: AtomicBool::new(false), thread: AtomicUsize::new(0) })
    }

    /// For the thread itself.
    pub fn open(&self) -> MutexGuard<'_, Ledger> {
        while self.is_wanted.load(Ordering::Acquire) {
            std::thread::yield_now();
        }
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For another thread, which can `recall` this one from translated code.
    pub(super) fn seize(&self, recall: impl Fn()) -> MutexGuard<'_, Ledger> {
        loop {
            self.is_wanted.store(true, Ordering::Release);
            let ledger = match self.ledger.try_lock() {
                Ok(ledger) => ledger,
                Err(TryLockError::Poisoned(error)) => error.into_inner(),
                Err(TryLockError::WouldBlock) => {
                    recall();
                    std::thread::sleep(Duration::from_micros(200));
                    continue;
                }
            };
            self.is_wanted.store(false, Ordering::Release);
            return ledger;
        }
    }
}

/// Whether the runtime is about to complete the instruction that the thread has left for. One that faults does not count.
fn will_complete(left: Leave, cpu: &Cpu) -> bool {
    use Event::*;
    match left {
        Leave::Event { event: Interrupt, .. } => matches!(cpu.regs[Reg::ARGUMENT], 3 | 4 | 0x80),
        Leave::Event { event, .. } => {
            !matches!(event, Hot | Stale | InvalidOpcode | NotLifted | GeneralProtection | FetchFault)
        }
        _ => false,
    }
}

impl Ledger {
    /// Accounts for what the thread did before it `left` translated code.
    pub fn settle(&mut self, cpu: &mut Cpu, left: Leave, engine: &Engine) {
        let (run, path) = (std::mem::take(&mut cpu.tallies.run), std::mem::take(&mut cpu.tallies.path));
        let (stop, edition) = engine.with_book(|book| {
            let [_, executions, _] = self.pad.tables();
            book.paths.count(path, 1, executions);
            cpu.tallies.clock = cpu.tallies.clock.wrapping_add(book.paths.instructions(path).into());
            (book.find(run, cpu.regs.rip), book.edition)
        });
        if std::mem::replace(&mut self.edition, edition) != edition {
            self.calls.links.forget_addresses();
        }
        let mut notes = self.pad.take_notes(&mut cpu.tallies);
        // An instruction that has not been completed, or a run that has not begun, will make its note again.
        while let [earlier @ .., last] = notes
            && (stop.is_some() || last.subject.is(Kind::Run))
            && last.clock == cpu.tallies.clock
        {
            notes = earlier;
        }
        let mut counted_runs = Vec::new();
        while let [note, later @ ..] = self.calls.follow(notes, engine) {
            let (run, is_counting) = (note.subject.number(), self.calls.is_counting());
            if note.subject.is(Kind::Run) {
                counted_runs.extend(is_counting.then_some(run as usize));
            } else {
                // Only the last element of a string instruction counts.
                self.calls.uncount();
                if is_counting {
                    skip(&mut self.cuts, engine.with_book(|book| book.last_of(run)));
                }
            }
            notes = later;
        }
        let [_, executions, _] = self.pad.tables();
        counted_runs.into_iter().for_each(|run| executions[run] += 1);

        let completes = will_complete(left, cpu);
        self.pending = stop.map(|(position, _)| position).filter(|_| completes);
        if let Some((Position { run, index }, length)) = stop {
            let index = index + u32::from(completes);
            cpu.tallies.clock -= u64::from(length - index);
            if index < length && self.calls.is_counting() {
                cut(&mut self.cuts, Position { run, index }, 1);
            }
        }
        self.clock = cpu.tallies.clock;
    }

    /// Gives the number of instructions that were taken back.
    pub(super) fn take_back_instruction(&mut self) -> u64 {
        let Some(position) = self.pending.take() else { return 0 };
        if self.calls.is_counting() {
            skip(&mut self.cuts, position);
        }
        self.clock -= 1;
        1
    }

    /// The shadow stack, with every instruction so far charged to it.
    pub(super) fn up_to_date(&mut self) -> &mut Calls {
        self.calls.advance(self.clock);
        &mut self.calls
    }
}

fn cut(cuts: &mut FxHashMap<Position, u64>, position: Position, times: i64) {
    let count = cuts.entry(position).or_default();
    *count = count.wrapping_add_signed(times);
}

/// Uncounts one instruction, and none after it.
fn skip(cuts: &mut FxHashMap<Position, u64>, position: Position) {
    cut(cuts, position, 1);
    cut(cuts, Position { index: position.index + 1, ..position }, -1);
}
