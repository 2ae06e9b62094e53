//! Makes a thread's clock, counters and records exact when it leaves instrumented code, and gathers those of all threads.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use plait_frontend::instrument::BlockId;
use plait_frontend::ir::{Event, Reg};

use super::Dispatcher;
use super::cache::{Paused, TranslationCache};
use super::counts::{Counts, ProcessCounts};
use super::hooks::{Configuration, Needs};
use crate::cpu::{ClockReader, Cpu, ExitReason, Locals, Log, Path, Position, Record};
use crate::{assists, lock};

/// `int3`, `into`, and the gate for 32-bit system calls. The others fault.
const OPEN_VECTORS: [u64; 3] = [3, 4, 0x80];
/// How long to sleep between looks at whether threads have left translated code.
const POLL: Duration = Duration::from_micros(200);

/// Whether the runtime is about to complete the instruction that the thread has left for. One that faults does not count.
fn will_complete(reason: ExitReason, cpu: &Cpu) -> bool {
    use Event::*;
    match reason {
        ExitReason::Event { event: Interrupt, .. } => OPEN_VECTORS.contains(&cpu.regs[Reg::ARGUMENT]),
        ExitReason::Event { event, .. } => {
            !matches!(event, Hot | Stale | Overdrawn | InvalidOpcode | NotLifted | GeneralProtection | FetchFault)
        }
        _ => false,
    }
}

fn drain(records: &[Record], log: Log, locals: &mut Locals, configuration: &Configuration) {
    for hooks in configuration.hooks_with(Needs::RECORDS).filter(|_| !records.is_empty() || !log.blocks.is_empty()) {
        match configuration.needs.contains(Needs::LOG) {
            true => hooks.drain_with_log(records, log.clone(), locals),
            false => hooks.drain(records, locals),
        }
    }
}

fn split_after_last(records: &[Record], holds: impl Fn(&Record) -> bool) -> (&[Record], &[Record]) {
    records.split_at(records.iter().rposition(holds).map_or(0, |last| last + 1))
}

/// While it exists, no thread is in translated code, and every record has been drained.
pub struct Pause<'a>(&'a Dispatcher);

impl Dispatcher {
    /// Makes a thread ready for instrumented code.
    pub(super) fn prepare(&self, cpu: &mut Cpu, configuration: &Configuration) -> io::Result<()> {
        if configuration.needs.has_counters() && cpu.counters.pages().is_none() {
            let pages = cpu.counters.map_pages(configuration.needs.contains(Needs::SCOPES))?;
            lock(&self.counts).add_thread(pages);
        }
        if configuration.needs.contains(Needs::LOG) {
            cpu.counters.log.map()?;
        }
        cpu.counters.set_scope(cpu.locals.scope());
        cpu.clock.running = cpu.clock.instructions();
        Ok(())
    }

    /// Takes back what the thread's last block counted in advance and did not do, and drains its buffer. It keeps back,
    /// and returns, the records of an assist that may yet fault.
    pub(super) fn settle(&self, cpu: &mut Cpu, reason: ExitReason, configuration: &Configuration) -> Vec<Record> {
        let (cut, pending) = self.settle_clock(cpu, reason, configuration);
        let clock = cpu.clock.instructions()..cpu.clock.running;
        cpu.clock.settle(pending);

        let has_jumped = matches!(reason, ExitReason::Event { event: Event::FlagsLoaded, .. });
        let next = if has_jumped { cpu.regs[Reg::ARGUMENT] } else { cpu.regs.rip };
        let (records, log) = cpu.counters.take_records();
        // An instruction that was not completed will make its records again.
        let (records, unfinished) = split_after_last(records, |record| record.clock <= cpu.clock.running);
        let may_fault = matches!(reason, ExitReason::Event { event, .. } if assists::may_fault(event));
        let (certain, uncertain) = split_after_last(records, |record| !may_fault || record.clock < cpu.clock.running);
        drain(certain, Log { clock, next, ..log }, &mut cpu.locals, configuration);
        let (uncertain, unfinished) = (uncertain.to_vec(), unfinished.to_vec());
        for hooks in configuration.hooks_with(Needs::RECORDS).filter(|_| !unfinished.is_empty()) {
            hooks.interrupted(&unfinished, cpu);
        }

        // A return that was not completed may have closed the scope, and the tool knows better.
        cpu.counters.set_scope(cpu.locals.scope());
        if !cpu.counters.is_counting() {
            cpu.clock.settle(pending.map(Position::uncounted));
        } else if let Some(cut) = cut {
            lock(&self.counts).cut_short(cut);
        }
        uncertain
    }

    /// Gives the first instruction that the last block did not complete, and the one that the runtime is to complete.
    fn settle_clock(
        &self,
        cpu: &mut Cpu,
        reason: ExitReason,
        configuration: &Configuration,
    ) -> (Option<Position>, Option<Position>) {
        let block = BlockId(std::mem::take(&mut cpu.counters.block));
        let path = std::mem::take(&mut cpu.counters.path);
        if block.0 == 0 && path == Path::EMPTY {
            return (None, None);
        }
        let mut counts = lock(&self.counts);
        counts.count_path(path, cpu.counters.is_counting().into());
        cpu.clock.running = cpu.clock.running.wrapping_add(counts.paths.instructions(path).into());
        let Some(stop) = counts.totals.find(block, cpu.regs.rip) else { return (None, None) };
        let pending = will_complete(reason, cpu).then_some(stop);
        let completed = stop.index + u32::from(pending.is_some());
        let left = counts.totals.length(block) - completed;
        if configuration.needs.contains(Needs::CLOCK) {
            cpu.clock.running -= u64::from(left);
        }
        ((left > 0).then_some(Position { block, index: completed }), pending)
    }

    /// Drains the records that [`settle`](Self::settle) kept back, now that their instruction is complete.
    pub(super) fn drain_completed(&self, records: &[Record], cpu: &mut Cpu) {
        if records.is_empty() {
            return;
        }
        let cache = self.lock_unpaused();
        let configuration = cache.configuration.clone();
        let _not_paused = self.start_running(cache);
        drain(records, Log::default(), &mut cpu.locals, &configuration);
    }

    /// Uncounts the instruction that the thread last stopped for, because it has not been completed after all.
    pub fn take_back_instruction(&self, cpu: &Cpu) {
        let _not_paused = self.start_running(self.lock_unpaused());
        take_back(&cpu.clock.reader(), &self.counts);
    }

    /// Brings every thread out of translated code, at the price of all translations if any is in it. The caller must be
    /// outside it too.
    pub fn pause(&self) -> Pause<'_> {
        let mut cache = self.lock_unpaused();
        cache.paused = Paused::All;
        self.drive_threads_out(&mut cache);
        drop(cache);
        while self.running.any() {
            std::thread::sleep(POLL);
        }
        Pause(self)
    }

    /// Waits for any [`Pause`] to end.
    #[inline]
    pub(super) fn lock_unpaused(&self) -> MutexGuard<'_, TranslationCache> {
        let must_wait = |cache: &mut TranslationCache| match cache.paused {
            Paused::None => false,
            Paused::All => true,
            Paused::Process(id) => id == std::process::id(),
        };
        self.unpaused.wait_while(self.lock(), must_wait).unwrap_or_else(PoisonError::into_inner)
    }

    /// Says that the code in `range` now comes from another file, and so its blocks are new even where their bytes are not.
    pub(crate) fn forget_blocks(&self, range: std::ops::Range<u64>) {
        lock(&self.counts).forget_blocks(range);
    }

    /// For the only thread of a forked child, whose counts start from zero.
    pub(crate) fn restart_counts(&self, cpu: &Cpu) {
        lock(&self.counts).restart(cpu.counters.pages());
    }
}

pub(crate) fn take_back(clock: &ClockReader, counts: &Mutex<ProcessCounts>) {
    if let Some(instruction) = clock.take_back() {
        lock(counts).cut_short(instruction);
    }
}

impl Pause<'_> {
    pub fn counts(&self) -> Counts {
        let mut counts = lock(&self.0.counts);
        counts.take_in_all();
        counts.totals.clone()
    }

    /// Lets children that share memory run on, since they may outlive this process.
    pub(crate) fn release_other_processes(&self) {
        self.0.lock().paused = Paused::Process(std::process::id());
        self.0.unpaused.notify_all();
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.lock().paused = Paused::None;
        self.0.unpaused.notify_all();
    }
}
