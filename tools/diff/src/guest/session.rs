//! Runs a thread in lockstep until it needs the kernel, or must give way.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use plait_frontend::ir::{Event, Reg, flag};
use plait_runtime::dispatcher::{RegionExit, StopReason};
use plait_runtime::memory::page_of;

use super::Shared;
use super::coverage::{RegionCoverage, charge};
use super::instructions::{exposes_flags, fetch, is_adopted};
use super::meeting::Meeting;
use super::narrow::{Finding, Search};
use super::pair::{Mismatch, Pair};
use super::report::Report;
use super::stretch::{Stretch, TIME_SLICE};
use crate::mailbox::Halt;
use crate::{DepartureKind, Gap, lock};

const VSYSCALL_PAGE: u64 = 0xffff_ffff_ff60_0000;
const BREAKPOINT_VECTOR: u64 = 3;
const SYSCALL_GATE: u64 = 0x80;

/// What a process remembers from one turn to the next.
pub struct SessionState {
    pub coverage: RegionCoverage,
    /// The addresses that have become hot, and are to be optimised before the next stretch.
    pub hot: Vec<u64>,
    /// The engine has run and changed nothing. It may be in a loop that the real CPU would leave.
    pub stands_still: bool,
    pub turn_started: Instant,
}

impl Default for SessionState {
    fn default() -> SessionState {
        let (coverage, hot) = Default::default();
        SessionState { coverage, hot, stands_still: false, turn_started: Instant::now() }
    }
}

pub struct Session<'a> {
    pub pair: Pair<'a>,
    pub shared: &'a Shared,
    pub state: &'a mut SessionState,
    pub thread_id: u64,
}

impl Session<'_> {
    /// Both sides agree on the state that it leaves. None if the thread only gives way to another.
    pub fn run(&mut self) -> Option<StopReason> {
        loop {
            self.pair.defer_attention();
            let gives_way = self.shared.turn_lock.is_wanted() && self.state.turn_started.elapsed() > self.slice();
            if self.pair.has_made_calls() && (gives_way || self.pair.owes_attention) {
                self.compare(&Stretch::empty(), None);
            }
            let Shared { settings, mailbox, .. } = self.shared;
            if settings.limit.is_some_and(|limit| mailbox.totals.instructions.load(Relaxed) >= limit) {
                self.pair.tracee.wait_to_be_killed();
            } else if gives_way {
                return None;
            } else if self.pair.owes_attention {
                return Some(StopReason::Attention);
            }
            if self.pair.checkpoint[Reg::CONTROL_FLAGS] & flag::TRAP != 0 {
                return Some(self.step().unwrap_or(StopReason::Stepped));
            }
            let checks_alignment = self.pair.checkpoint[Reg::CONTROL_FLAGS] & flag::ALIGNMENT_CHECK != 0;
            if let Some(stop) = if checks_alignment { self.step() } else { self.stretch() } {
                return Some(stop);
            }
        }
    }

    fn stretch(&mut self) -> Option<StopReason> {
        let stretch = self.run_engine();
        let (dispatcher, totals) = (self.pair.thread.process.dispatcher(), &self.shared.mailbox.totals);
        let stop = if let RegionExit::Stop(stop) = stretch.exit_kind { Some(stop) } else { None };
        match stop {
            Some(StopReason::OutOfMemory) => {
                self.shared.note_departure(DepartureKind::OutOfMemory, "plait itself ran out of memory".into());
                return stop;
            }
            // That instruction is dealt with by itself.
            Some(StopReason::Event { .. }) => dispatcher.take_back_instruction(&self.pair.thread.cpu),
            _ => {}
        }
        self.pair.was_interrupted();
        if page_of(self.pair.rip()) == VSYSCALL_PAGE {
            self.skip(Gap::VsyscallPage);
            return stop;
        }
        let has_run_slice = stop.is_none() && stretch.took >= TIME_SLICE;
        let started = Instant::now();
        let has_moved = self.pair.has_moved(&stretch);
        self.state.stands_still = !has_moved && (has_run_slice || stretch.exit_kind == RegionExit::Exit);
        let is_due = self.pair.checkpoint_time.elapsed() > self.slice();
        let Err(halt) = (if is_due { Err(None) } else { self.pair.make_plain_call(&stretch) }) else {
            charge(2 * stretch.took, false, totals);
            return None;
        };
        let is_at_end = !has_moved && !self.pair.has_made_calls() || self.compare(&stretch, halt);
        // The tracee would have had to run that far in any case.
        let extra = started.elapsed().saturating_sub(stretch.took);
        match stretch.region {
            Some(_) => charge(stretch.took + started.elapsed(), true, totals),
            None => {
                charge(2 * stretch.took, false, totals);
                charge(extra, stretch.is_cut_short, totals);
            }
        }
        let has_left = is_at_end && (stop.is_some() || has_moved && stretch.exit_kind == RegionExit::Exit);
        self.state.coverage.update(stretch.region.as_ref().filter(|_| has_left), dispatcher, totals);
        match stop.filter(|_| is_at_end) {
            Some(StopReason::Event { .. }) => self.step(),
            stop => stop,
        }
    }

    /// Brings both sides to a checkpoint, or reports a divergence. Says whether that is where the stretch has ended.
    /// A tracee that has already followed has a `halt`.
    fn compare(&mut self, stretch: &Stretch, halt: Option<Halt>) -> bool {
        let can_go_back = |pair: &Pair| !pair.has_made_calls() && lock(&pair.shared.journal).can_rewind();
        let mut meeting = match halt {
            Some(halt) => self.pair.meet_in_place(halt, stretch),
            None => self.pair.meet(stretch),
        };
        if !matches!(meeting, Meeting::Agreed) && self.pair.tracee.starts_to_distrust(&mut lock(&self.shared.journal)) {
            self.pair.rewind_tracee();
            meeting = self.pair.meet(stretch);
        }
        let (mismatch, is_certain) = match meeting {
            Meeting::Agreed => return self.accept(),
            Meeting::Unmatched(mismatch) => (mismatch, false),
            Meeting::Differed(mismatch) if mismatch.is_doubtful && self.pair.agrees_on_second_try(stretch) => {
                // Stepping on may have overwritten a wrong value, which matters at the exit of a region.
                if stretch.region.is_none() || !can_go_back(&self.pair) {
                    return self.accept();
                }
                (mismatch, false)
            }
            Meeting::Differed(mismatch) => (mismatch, true),
        };
        if self.shared.note_stray_access(self.pair.thread.process, &mismatch) {
            self.go_on_alone();
            return true;
        }
        let is_in_doubt = if is_certain { self.pair.is_disturbed() } else { !can_go_back(&self.pair) };
        if is_in_doubt {
            self.skip(Gap::ChangedFromOutside);
            return true;
        }
        let took = if self.pair.has_made_calls() { self.slice() } else { stretch.took };
        let mut search = Search::new(&mut self.pair, took, &mut self.state.hot);
        let finding = if is_certain {
            self.shared.process_slot().is_narrowing.store(true, SeqCst);
            Some(search.locate(mismatch))
        } else {
            search.check()
        };
        if let Some(finding) = finding {
            self.report(finding);
        }
        false
    }

    /// For when both sides agree on all that is known to have been written.
    fn accept(&mut self) -> bool {
        if lock(&self.shared.journal).has_unknown_writes {
            self.skip(Gap::ChangedFromOutside);
        } else {
            self.pair.commit_comparison();
        }
        true
    }

    /// Deals with the instruction at the checkpoint by itself. None if it has been completed.
    fn step(&mut self) -> Option<StopReason> {
        let address = self.pair.rip();
        let instruction = fetch(address).0;
        let features = self.shared.options.model.features();
        let is_trapping = self.pair.checkpoint[Reg::CONTROL_FLAGS] & flag::TRAP != 0;
        // An invalid instruction completes only if it is newer than the decoder, as `urdmsr` is.
        let is_adopted = is_adopted(&instruction, features)
            || instruction.is_invalid()
            || is_trapping && (exposes_flags(&instruction) || instruction.is_string_instruction());
        let exit_kind = self.pair.step_engine();
        match exit_kind {
            RegionExit::Stop(stop @ StopReason::Event { event, .. }) => self.confirm_event(stop, event),
            _ if is_adopted => {
                self.shared.mailbox.totals.adopted.fetch_add(1, Relaxed);
                self.pair.commit_alone();
            }
            _ => {
                let mismatch =
                    self.pair.follow_step(address, exit_kind, plait_testing::undefined_after(&instruction, 0));
                self.settle_step(address, mismatch);
            }
        }
        if let RegionExit::Stop(stop) = exit_kind { Some(stop) } else { None }
    }

    fn confirm_event(&mut self, stop: StopReason, event: Event) {
        let signal = match (event, self.pair.thread.cpu.regs[Reg::ARGUMENT]) {
            (Event::Syscall, _) | (Event::Interrupt, SYSCALL_GATE) => return,
            (Event::Interrupt, BREAKPOINT_VECTOR) | (Event::DebugTrap, _) => libc::SIGTRAP,
            (Event::Interrupt | Event::GeneralProtection | Event::FetchFault, _) => libc::SIGSEGV,
            _ => libc::SIGILL,
        };
        let Some(mismatch) = self.pair.confirm_trap(stop, signal) else { return };
        if signal != libc::SIGILL || !self.shared.note_refused_instruction(self.pair.rip(), event) {
            self.report(Finding::alone(self.pair.rip(), mismatch));
        }
        self.pair.rewind_tracee();
    }

    fn settle_step(&mut self, address: u64, mismatch: Option<Box<Mismatch>>) {
        match mismatch {
            None => _ = self.accept(),
            Some(mismatch) if self.shared.note_stray_access(self.pair.thread.process, &mismatch) => self.go_on_alone(),
            Some(_) if self.pair.is_disturbed() => self.skip(Gap::ChangedFromOutside),
            Some(mismatch) => self.report(Finding::alone(address, mismatch)),
        }
    }

    fn skip(&mut self, gap: Gap) {
        log::info!("not compared: from {:#x} to {:#x}, {gap:?}", self.pair.checkpoint.rip, self.pair.rip());
        self.shared.mailbox.totals.add_gap(gap);
        self.go_on_alone();
    }

    /// Makes a checkpoint of whatever the engine has done.
    fn go_on_alone(&mut self) {
        self.pair.tracee.forget(&mut lock(&self.shared.journal));
        self.pair.commit_alone();
        // The next turn starts by waiting for any release of all memory to end.
        self.pair.owes_attention = true;
    }

    fn report(&mut self, finding: Finding) -> ! {
        let (process, agreed) = (self.pair.thread.process, self.pair.checkpoint_clock);
        let divergence = Report { finding: &finding, shared: self.shared, process, agreed }.divergence();
        self.pair.tracee.conclude(&serde_json::to_string(&divergence).unwrap_or_default(), None)
    }
}
