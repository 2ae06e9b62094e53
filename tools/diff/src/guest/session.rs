//! Runs a thread in lockstep until it needs the kernel, or must give way.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use plait_frontend::ir::{Event, Reg, flag};
use plait_runtime::dispatcher::{RegionExit, StopReason};
use rustc_hash::FxHashMap;

use super::Shared;
use super::instructions::{exposes_flags, fetch, is_adopted};
use super::narrow::{Finding, Search};
use super::pair::{LEAST_PATIENCE, Mismatch, Pair};
use super::report::Report;
use super::stretch::Stretch;
use super::ways::Ways;
use crate::{Gap, lock};

/// A stretch of this many runs ends as soon as it can.
const LONG_STRETCH: u64 = 4096;
const TIME_SLICE: Duration = Duration::from_millis(10);
/// After this long, a stretch is checked in case the engine has gone into a loop that the real CPU would leave.
const FIRST_SUSPICION: Duration = Duration::from_secs(2);
const CHECKING_TIME: Duration = Duration::from_millis(500);
const VSYSCALL_PAGE: u64 = 0xffff_ffff_ff60_0000;
const SYSCALL_GATE: u64 = 0x80;

/// What a process remembers from one turn to the next.
pub struct Habits {
    ways: Ways,
    stretches: u64,
    /// For each thread, one more than the number of stretches that it has had to abandon.
    attempts: FxHashMap<i32, u32>,
    pub turn_started: Instant,
    suspicion: Duration,
}

impl Default for Habits {
    fn default() -> Habits {
        let (ways, attempts) = Default::default();
        Habits { ways, stretches: 0, attempts, turn_started: Instant::now(), suspicion: FIRST_SUSPICION }
    }
}

/// Why a stretch is over.
enum End {
    Reached(RegionExit),
    /// A signal or a thread is waiting, and the stretch shows no sign of reaching an end.
    Abandoned,
    Suspected,
}

pub struct Session<'a> {
    pub pair: Pair<'a>,
    pub shared: &'a Shared,
    pub habits: &'a mut Habits,
}

impl Session<'_> {
    /// Both sides agree on the state that it leaves. None if the thread only gives way to another.
    pub fn run(&mut self) -> Option<StopReason> {
        loop {
            self.pair.defer_attention();
            if self.shared.baton.is_wanted() && self.habits.turn_started.elapsed() > TIME_SLICE {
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
        self.habits.stretches += 1;
        let (mut stretch, started) = (Stretch::new(self.habits.stretches), Instant::now());
        self.pair.start_watch(Duration::ZERO);
        let end = self.run_engine(&mut stretch, started);
        self.pair.end_watch();
        let passage = match end {
            End::Reached(RegionExit::Stop(StopReason::OutOfMemory)) => return Some(StopReason::OutOfMemory),
            End::Reached(passage) => passage,
            End::Abandoned => {
                self.crawl(&stretch, TIME_SLICE);
                return None;
            }
            End::Suspected => {
                self.habits.suspicion *= 4;
                self.crawl(&stretch, CHECKING_TIME);
                return None;
            }
        };
        let event = match passage {
            RegionExit::Stop(StopReason::Event { event, length }) => Some((event, length)),
            _ => None,
        };
        if self.pair.rip() & !0xfff == VSYSCALL_PAGE {
            self.skip(Gap::VsyscallPage);
            return event.map(|(event, length)| StopReason::Event { event, length });
        }
        // An event at the very start has left the engine at the checkpoint.
        if event.is_none() || self.pair.rip() != self.pair.checkpoint.rip {
            let mismatch = self.pair.follow(passage, stretch.undefined, LEAST_PATIENCE + 20 * started.elapsed());
            self.settle(mismatch, |search, mismatch| search.locate(&stretch, mismatch));
        }
        let tally = &self.shared.mailbox.tally;
        tally.region_runs.fetch_add(stretch.runs, Relaxed);
        tally.optimised_runs.fetch_add(stretch.optimised_runs, Relaxed);
        match passage {
            RegionExit::Stop(StopReason::Event { .. }) => self.step(),
            RegionExit::Stop(stop) => Some(stop),
            _ => None,
        }
    }

    fn run_engine(&mut self, stretch: &mut Stretch, started: Instant) -> End {
        let mut is_pressed = false;
        let comparisons = self.shared.mailbox.tally.comparisons.load(Relaxed);
        loop {
            let entry = self.pair.rip();
            let passage = self.pair.thread.process.dispatcher().run_region(&mut self.pair.thread.cpu);
            let exit = self.pair.rip();
            let Some(way) = self.habits.ways.count(entry, exit, &self.shared.archive) else {
                return End::Reached(passage);
            };
            stretch.add(entry, way);
            // The engine heeds these flags only between single instructions.
            let must_step = self.pair.thread.cpu.regs[Reg::CONTROL_FLAGS] & (flag::TRAP | flag::ALIGNMENT_CHECK) != 0;
            let is_due = way.is_due(stretch.runs, comparisons);
            let is_due = is_due || stretch.runs >= LONG_STRETCH || is_pressed || must_step || self.shared.thorough;
            match passage {
                RegionExit::Stop(_) => return End::Reached(passage),
                RegionExit::Exit if is_due && (stretch.is_one_lap_from(exit) || stretch.can_end_at(exit)) => {
                    way.note_comparison();
                    return End::Reached(passage);
                }
                _ => {}
            }
            if self.pair.defer_attention() {
                is_pressed = self.pair.thread.has_signal_waiting() || self.shared.baton.is_wanted();
                if is_pressed && self.has_waited_enough(started.elapsed()) {
                    return End::Abandoned;
                } else if started.elapsed() > self.habits.suspicion && lock(self.pair.journal).can_rewind() {
                    return End::Suspected;
                }
            }
        }
    }

    /// An endless loop must be cut short, but one that is merely long must get to its end. So a thread that is sent back
    /// is given 1, 2, 1, 4, 1, 2, 1, 8... time slices.
    fn has_waited_enough(&mut self, elapsed: Duration) -> bool {
        let attempt = self.habits.attempts.entry(self.pair.id).or_insert(1);
        let is_enough = elapsed >= TIME_SLICE * (1 << attempt.trailing_zeros());
        *attempt += u32::from(is_enough);
        is_enough
    }

    /// The twin cannot be sent to the middle of a loop. So the engine goes back, and they make what progress they can
    /// in `time`, a pass at a time.
    fn crawl(&mut self, stretch: &Stretch, time: Duration) {
        if !lock(self.pair.journal).can_rewind() {
            self.skip(Gap::ChangedFromOutside);
        } else if let Some(finding) = Search::new(&mut self.pair, self.shared).check_start(stretch, time) {
            self.report(finding);
        }
    }

    /// Deals with the instruction at the checkpoint by itself. None if it has been completed.
    fn step(&mut self) -> Option<StopReason> {
        let address = self.pair.rip();
        let (instruction, features) = (fetch(address).0, self.shared.options.model.features());
        let is_trapping = self.pair.checkpoint[Reg::CONTROL_FLAGS] & flag::TRAP != 0;
        // An invalid instruction completes only if it is newer than the decoder, as `urdmsr` is.
        let is_adopted = is_adopted(&instruction, features)
            || instruction.is_invalid()
            || is_trapping && (exposes_flags(&instruction) || instruction.is_string_instruction());
        let passage = self.pair.step_engine();
        match passage {
            RegionExit::Stop(stop @ StopReason::Event { event, .. }) => {
                // The host may have what the guest's CPU lacks.
                let is_withheld =
                    event == Event::InvalidOpcode && !instruction.is_invalid() && !features.admit(instruction.code());
                if !is_withheld {
                    self.confirm_event(stop, event);
                }
            }
            _ if is_adopted => {
                self.shared.mailbox.tally.adopted.fetch_add(1, Relaxed);
                self.pair.impose();
            }
            _ => {
                let mismatch = self.pair.follow_step(address, passage, plait_testing::undefined_after(&instruction, 0));
                self.settle(mismatch, |_, mismatch| Finding::alone(address, mismatch));
            }
        }
        if let RegionExit::Stop(stop) = passage { Some(stop) } else { None }
    }

    fn confirm_event(&mut self, stop: StopReason, event: Event) {
        let signal = match (event, self.pair.thread.cpu.regs[Reg::ARGUMENT]) {
            (Event::Syscall, _) | (Event::Interrupt, SYSCALL_GATE) => return,
            (Event::Interrupt, 3) | (Event::DebugTrap, _) => libc::SIGTRAP,
            (Event::Interrupt | Event::GeneralProtection | Event::FetchFault, _) => libc::SIGSEGV,
            _ => libc::SIGILL,
        };
        if let Some(mismatch) = self.pair.confirm_trap(stop, signal) {
            self.report(Finding::alone(self.pair.rip(), mismatch));
        }
    }

    /// Makes a checkpoint, unless there is a mismatch that the engine must answer for.
    fn settle(&mut self, mismatch: Option<Box<Mismatch>>, locate: impl FnOnce(&mut Search, Box<Mismatch>) -> Finding) {
        match mismatch {
            None if !lock(self.pair.journal).is_blind => {
                self.shared.mailbox.tally.comparisons.fetch_add(1, Relaxed);
                self.pair.commit();
            }
            Some(mismatch) if !self.pair.is_disturbed() => {
                let finding = locate(&mut Search::new(&mut self.pair, self.shared), mismatch);
                self.report(finding);
            }
            _ => self.skip(Gap::ChangedFromOutside),
        }
    }

    fn skip(&mut self, gap: Gap) {
        self.shared.mailbox.tally.gaps[gap as usize].fetch_add(1, Relaxed);
        self.pair.twin.forget(&mut lock(self.pair.journal));
        self.pair.impose();
        // The next turn starts by waiting for any loan of all memory to end.
        self.pair.owes_attention = true;
    }

    fn report(&mut self, finding: Finding) -> ! {
        let text = Report { finding: &finding, shared: self.shared, process: self.pair.thread.process }.to_string();
        self.pair.twin.conclude(&text, None)
    }
}
