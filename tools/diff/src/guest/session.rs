//! Runs a thread in lockstep until it needs the kernel, or must give way.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use plait_frontend::ir::{Event, Reg, flag};
use plait_runtime::dispatcher::{RegionExit, StopReason};
use plait_runtime::memory::page_of;
use rustc_hash::FxHashMap;

use super::Shared;
use super::exits::ExitPaths;
use super::instructions::{exposes_flags, fetch, is_adopted};
use super::narrow::{Finding, Search};
use super::pair::{MIN_TIMEOUT, Mismatch, Pair};
use super::report::Report;
use super::stretch::Stretch;
use crate::{Gap, lock};

/// A stretch of this many runs ends as soon as it can.
const LONG_STRETCH: u64 = 4096;
/// How long the engine runs before it looks whether something is waiting, or has gone wrong.
const INSTRUCTIONS_PER_POLL: u64 = 1 << 22;
const TIME_SLICE: Duration = Duration::from_millis(10);
/// After this long, a stretch is checked in case the engine has gone into a loop that the real CPU would leave.
const FIRST_LOOP_CHECK: Duration = Duration::from_secs(2);
const CHECKING_TIME: Duration = Duration::from_millis(500);
const VSYSCALL_PAGE: u64 = 0xffff_ffff_ff60_0000;
const BREAKPOINT_VECTOR: u64 = 3;
const SYSCALL_GATE: u64 = 0x80;

/// What a process remembers from one turn to the next.
pub struct SessionState {
    exit_paths: ExitPaths,
    stretches: u64,
    /// For each thread, one more than the number of stretches that it has had to abandon.
    attempts: FxHashMap<u64, u32>,
    pub turn_started: Instant,
    next_loop_check: Duration,
}

impl Default for SessionState {
    fn default() -> SessionState {
        let (exit_paths, attempts) = Default::default();
        SessionState {
            exit_paths,
            stretches: 0,
            attempts,
            turn_started: Instant::now(),
            next_loop_check: FIRST_LOOP_CHECK,
        }
    }
}

/// Why a stretch is over.
enum StretchEnd {
    Reached(RegionExit),
    /// A signal or a thread is waiting, and the stretch shows no sign of reaching an end.
    Abandoned,
    PerhapsEndless,
}

pub struct Session<'a> {
    pub pair: Pair<'a>,
    pub shared: &'a Shared,
    pub state: &'a mut SessionState,
}

impl Session<'_> {
    /// Both sides agree on the state that it leaves. None if the thread only gives way to another.
    pub fn run(&mut self) -> Option<StopReason> {
        loop {
            self.pair.defer_attention();
            if self.shared.turn_lock.is_wanted() && self.state.turn_started.elapsed() > TIME_SLICE {
                return None;
            }
            if self.pair.owes_attention {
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
        self.state.stretches += 1;
        let mut stretch = Stretch::new(self.state.stretches);
        let started = Instant::now();
        self.pair.thread.cpu.clock.stop_after(INSTRUCTIONS_PER_POLL);
        let end = self.run_engine(&mut stretch, started);
        self.pair.thread.cpu.clock.clear_deadline();
        stretch.instructions = self.pair.instructions();
        let exit_kind = match end {
            StretchEnd::Reached(RegionExit::Stop(StopReason::OutOfMemory)) => return Some(StopReason::OutOfMemory),
            StretchEnd::Reached(exit_kind) => exit_kind,
            StretchEnd::Abandoned => {
                self.compare_passes(&stretch, TIME_SLICE);
                return None;
            }
            StretchEnd::PerhapsEndless => {
                self.state.next_loop_check *= 4;
                self.compare_passes(&stretch, CHECKING_TIME);
                return None;
            }
        };
        let event = match exit_kind {
            RegionExit::Stop(StopReason::Event { event, length }) => Some((event, length)),
            _ => None,
        };
        if event.is_some() {
            // That instruction is dealt with by itself.
            self.pair.thread.process.dispatcher().take_back_instruction(&self.pair.thread.cpu);
        }
        if page_of(self.pair.rip()) == VSYSCALL_PAGE {
            self.skip(Gap::VsyscallPage);
            return event.map(|(event, length)| StopReason::Event { event, length });
        }
        // An event at the very start has left the engine at the checkpoint.
        if event.is_none() || self.pair.rip() != self.pair.checkpoint.rip {
            let mismatch = self.pair.follow(exit_kind, stretch.undefined, MIN_TIMEOUT + 20 * started.elapsed());
            self.settle(mismatch, |pair, shared, mismatch| Search::new(pair, shared, &stretch).locate(mismatch));
        }
        let totals = &self.shared.mailbox.totals;
        totals.region_runs.fetch_add(stretch.runs, Relaxed);
        totals.optimised_runs.fetch_add(stretch.optimised_runs, Relaxed);
        match exit_kind {
            RegionExit::Stop(StopReason::Event { .. }) => self.step(),
            RegionExit::Stop(stop) => Some(stop),
            _ => None,
        }
    }

    fn run_engine(&mut self, stretch: &mut Stretch, started: Instant) -> StretchEnd {
        let mut is_awaited = false;
        let comparisons = self.shared.mailbox.totals.comparisons.load(Relaxed);
        loop {
            let entry = self.pair.rip();
            let exit_kind = self.pair.thread.process.dispatcher().run_region(&mut self.pair.thread.cpu);
            let exit = self.pair.rip();
            let Some(path) = self.state.exit_paths.count(entry, exit, &self.shared.archive) else {
                return StretchEnd::Reached(exit_kind);
            };
            stretch.add(entry, path);
            // The engine heeds these flags only between single instructions.
            let must_step = self.pair.thread.cpu.regs[Reg::CONTROL_FLAGS] & (flag::TRAP | flag::ALIGNMENT_CHECK) != 0;
            let is_due = path.is_due(stretch.runs, comparisons);
            let is_due = is_due || stretch.runs >= LONG_STRETCH || is_awaited || must_step || self.shared.thorough;
            match exit_kind {
                RegionExit::Stop(_) => return StretchEnd::Reached(exit_kind),
                RegionExit::Exit if is_due && (stretch.is_one_lap_from(exit) || stretch.can_end_at(exit)) => {
                    path.note_comparison();
                    return StretchEnd::Reached(exit_kind);
                }
                _ => {}
            }
            let is_poll_due = self.pair.thread.cpu.clock.is_near_deadline();
            if self.pair.defer_attention() || is_poll_due {
                self.pair.thread.cpu.clock.stop_after(INSTRUCTIONS_PER_POLL);
                is_awaited = self.pair.thread.has_signal_waiting() || self.shared.turn_lock.is_wanted();
                if is_awaited && self.has_waited_enough(started.elapsed()) {
                    return StretchEnd::Abandoned;
                } else if started.elapsed() > self.state.next_loop_check && lock(self.pair.journal).can_rewind() {
                    return StretchEnd::PerhapsEndless;
                }
            }
        }
    }

    /// An endless loop must be cut short, but one that is merely long must get to its end. So a thread that is sent back
    /// is given 1, 2, 1, 4, 1, 2, 1, 8... time slices.
    fn has_waited_enough(&mut self, elapsed: Duration) -> bool {
        let attempt = self.state.attempts.entry(self.pair.id).or_insert(1);
        let is_enough = elapsed >= TIME_SLICE * (1 << attempt.trailing_zeros());
        *attempt += u32::from(is_enough);
        is_enough
    }

    /// The tracee cannot be sent to the middle of a loop. So the engine goes back, and they make what progress they can
    /// in `time`, a pass at a time.
    fn compare_passes(&mut self, stretch: &Stretch, time: Duration) {
        if !lock(self.pair.journal).can_rewind() {
            self.skip(Gap::ChangedFromOutside);
        } else if let Some(finding) = Search::new(&mut self.pair, self.shared, stretch).check_start(time) {
            self.report(finding);
        }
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
            RegionExit::Stop(stop @ StopReason::Event { event, .. }) => {
                // The host may have what the guest's CPU lacks.
                let is_withheld =
                    event == Event::InvalidOpcode && !instruction.is_invalid() && !features.admit(instruction.code());
                if !is_withheld {
                    self.confirm_event(stop, event);
                }
            }
            _ if is_adopted => {
                self.shared.mailbox.totals.adopted.fetch_add(1, Relaxed);
                self.pair.commit_alone();
            }
            _ => {
                let mismatch =
                    self.pair.follow_step(address, exit_kind, plait_testing::undefined_after(&instruction, 0));
                self.settle(mismatch, |_, _, mismatch| Finding::alone(address, mismatch));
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
        if let Some(mismatch) = self.pair.confirm_trap(stop, signal) {
            self.report(Finding::alone(self.pair.rip(), mismatch));
        }
    }

    /// Makes a checkpoint, unless there is a mismatch that the engine must answer for.
    fn settle(
        &mut self,
        mismatch: Option<Box<Mismatch>>,
        locate: impl FnOnce(&mut Pair, &Shared, Box<Mismatch>) -> Finding,
    ) {
        match mismatch {
            None if !lock(self.pair.journal).has_unknown_writes => {
                self.shared.mailbox.totals.comparisons.fetch_add(1, Relaxed);
                self.pair.commit();
            }
            Some(mismatch) if !self.pair.is_disturbed() => {
                let finding = locate(&mut self.pair, self.shared, mismatch);
                self.report(finding);
            }
            _ => self.skip(Gap::ChangedFromOutside),
        }
    }

    fn skip(&mut self, gap: Gap) {
        self.shared.mailbox.totals.gaps[gap as usize].fetch_add(1, Relaxed);
        self.pair.tracee.forget(&mut lock(self.pair.journal));
        self.pair.commit_alone();
        // The next turn starts by waiting for any release of all memory to end.
        self.pair.owes_attention = true;
    }

    fn report(&mut self, finding: Finding) -> ! {
        let text = Report {
            finding: &finding,
            shared: self.shared,
            process: self.pair.thread.process,
            agreed: self.pair.checkpoint_clock,
        }
        .to_string();
        self.pair.tracee.conclude(&text, None)
    }
}
