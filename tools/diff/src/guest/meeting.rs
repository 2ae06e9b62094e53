//! Brings the tracee to where the engine has stopped.
//!
//! After an event or a fault, that is the first time that it comes to the address. Anywhere else it may have to pass the
//! address many times, and nothing counts those. So it is stopped when its state is the engine's. If it never is, they differ.

use std::time::Duration;

use plait_frontend::ir::{Event, flag};
use plait_runtime::dispatcher::{RegionExit, StopReason};
use plait_runtime::memory::page_of;

use super::conditional::{ConditionalBreakpoint, Conditions, JUMP_BYTES, Stop};
use super::instructions::{can_stop_part_way, exposes_flags, fetch, is_adopted};
use super::pair::{Mismatch, Pair};
use super::stretch::Stretch;
use crate::lock;
use crate::mailbox::Halt;
use crate::state::State;

/// The processor time that the tracee is allowed: this, and so many times what the engine took.
const MIN_TIMEOUT: Duration = Duration::from_millis(100);
const MAX_SLOWNESS: u32 = 20;
/// To what the engine is taken to have needed, for a second try.
const MOST_TIME_ADDED: Duration = Duration::from_millis(500);
/// A conditional breakpoint costs about as much to set as so many arrivals at a plain one.
const PLAIN_ARRIVALS: usize = 3;
/// How often a conditional breakpoint is moved on, or given more conditions.
const MAX_ATTEMPTS: usize = 64;

pub enum Meeting {
    Agreed,
    Differed(Box<Mismatch>),
    /// The tracee has not matched the engine, but it may only be behind, or differ in flags that are undefined.
    Unmatched(Box<Mismatch>),
}

pub fn timeout(took: Duration) -> Duration {
    MIN_TIMEOUT + MAX_SLOWNESS * took
}

/// The one that tells more of how they differ.
fn closer(earlier: Box<Mismatch>, later: Box<Mismatch>) -> Box<Mismatch> {
    let is_elsewhere = earlier.translated.rip != later.translated.rip;
    if is_elsewhere || later.halt == Halt::Arrived && later.size() < earlier.size() { later } else { earlier }
}

impl Pair<'_> {
    /// Whether the tracee has anything to follow.
    pub fn has_moved(&self, stretch: &Stretch) -> bool {
        match stretch.exit_kind {
            RegionExit::Stop(StopReason::Fault(_)) => true,
            _ if stretch.has_moved || self.rip() != self.last_met().rip => true,
            RegionExit::Stop(_) => false,
            _ if !self.has_state(&State::of(self.last_met()), 0) => true,
            _ if self.has_made_calls() => false,
            _ if self.shared.settings.counts_instructions => self.instructions() > 0,
            _ => !lock(&self.shared.journal).changed_pages().is_empty(),
        }
    }

    /// Whether the engine has those registers.
    pub fn has_state(&self, state: &State, ignored_flags: u64) -> bool {
        self.rip() == state.rip && State::of(&self.thread.cpu.regs).differences(state, ignored_flags).is_empty()
    }

    /// The engine may be stepped on by a few instructions, unless it is at a stop.
    pub fn meet(&mut self, stretch: &Stretch) -> Meeting {
        match self.meet_within(PLAIN_ARRIVALS, stretch) {
            // The engine never runs past an instruction that copies the flags, so there the tracee is not behind.
            Meeting::Unmatched(closest) if !exposes_flags(&fetch(self.rip()).0) => {
                self.meet_on_condition(closest, stretch)
            }
            meeting => meeting,
        }
    }

    /// Lets the tracee come to the engine's address up to so many times.
    pub fn meet_within(&mut self, arrivals: usize, stretch: &Stretch) -> Meeting {
        let has_moved = self.has_moved(stretch);
        if !has_moved && self.has_made_calls() {
            let halt = self.follow_calls();
            return self.meet_in_place(halt, stretch);
        } else if !has_moved {
            return Meeting::Agreed;
        } else if !matches!(stretch.exit_kind, RegionExit::Stop(_)) && can_stop_part_way(&fetch(self.rip()).0) {
            // The tracee cannot be stopped there.
            let exit_kind = self.step_engine();
            return self.meet_within(arrivals, &Stretch { exit_kind, region: stretch.region.clone(), ..*stretch });
        }
        let mut closest: Option<Box<Mismatch>> = None;
        for arrival in 1.. {
            let halt = self.follow(stretch.exit_kind, timeout(stretch.took));
            let Some(mismatch) = self.compare(halt, stretch.exit_kind, flag::STATUS) else { break };
            let is_last = mismatch.halt != Halt::Arrived || matches!(stretch.exit_kind, RegionExit::Stop(_));
            let best = if let Some(earlier) = closest { closer(earlier, mismatch) } else { mismatch };
            match best {
                _ if is_last => {
                    return Meeting::Differed(Box::new(Mismatch { is_doubtful: halt == Halt::TimedOut, ..*best }));
                }
                _ if arrival == arrivals => return Meeting::Unmatched(best),
                _ => closest = Some(best),
            }
        }
        self.compare_status_flags(stretch)
    }

    /// For a tracee that has already followed, and come to `halt`.
    pub fn meet_in_place(&mut self, halt: Halt, stretch: &Stretch) -> Meeting {
        self.tracee.catch_up(&mut lock(&self.shared.journal));
        self.compare(halt, stretch.exit_kind, flag::STATUS).map_or(Meeting::Agreed, Meeting::Differed)
    }

    /// The tracee is at the engine's address, and behind it if they agree at all.
    fn meet_on_condition(&mut self, mut closest: Box<Mismatch>, stretch: &Stretch) -> Meeting {
        let mut conditions = Conditions::default();
        conditions.add_differences(&closest);
        for attempt in 0..MAX_ATTEMPTS {
            let (state, journal) = (State::of(&self.thread.cpu.regs), lock(&self.shared.journal));
            // Code that the guest is rewriting is the last resort.
            let is_fit = attempt >= MAX_ATTEMPTS / 2 || !journal.is_open(page_of(state.rip));
            let breakpoint = is_fit.then(|| ConditionalBreakpoint::new(&state, &conditions, &journal)).flatten();
            drop(journal);
            let stop = breakpoint.and_then(|it| self.tracee.run_to(&it, timeout(stretch.took), &self.shared.journal));
            let Some(Stop::At(halt)) = stop else {
                conditions = Conditions::default();
                match self.step_on() {
                    None => return Meeting::Unmatched(closest),
                    Some(RegionExit::Exit) => continue,
                    Some(exit_kind) => return self.meet_within(1, &Stretch { exit_kind, region: None, ..*stretch }),
                }
            };
            let Some(mismatch) = self.compare(halt, RegionExit::Exit, flag::STATUS) else {
                return self.compare_status_flags(stretch);
            };
            conditions.add_differences(&mismatch);
            closest = closer(closest, mismatch);
            if halt != Halt::Arrived {
                closest.is_doubtful = true;
                return Meeting::Differed(closest);
            }
        }
        Meeting::Unmatched(closest)
    }

    /// Runs the engine for one more instruction, unless that is dealt with by itself. None if the tracee could not follow.
    pub fn step_on(&mut self) -> Option<RegionExit> {
        let (instruction, _) = fetch(self.rip());
        if self.must_step() {
            return None;
        } else if is_adopted(&instruction, self.shared.options.model.features()) || exposes_flags(&instruction) {
            return Some(RegionExit::Stop(StopReason::Event { event: Event::Breakpoint, length: 0 }));
        }
        let exit_kind = self.step_engine();
        if let RegionExit::Stop(StopReason::Event { .. }) = exit_kind {
            self.thread.process.dispatcher().take_back_instruction(&self.thread.cpu);
        }
        Some(exit_kind)
    }

    /// Tries again with far more time, and with any conditional breakpoint on other bytes.
    pub fn agrees_on_second_try(&mut self, stretch: &Stretch) -> bool {
        let (patched, mut exit_kind) = (self.rip(), stretch.exit_kind);
        for _ in 0..MAX_ATTEMPTS {
            if !matches!(exit_kind, RegionExit::Stop(_)) && self.rip().abs_diff(patched) < 4 * JUMP_BYTES as u64 {
                let Some(next) = self.step_on() else { break };
                exit_kind = next;
            }
        }
        self.rewind_tracee();
        let took = stretch.took + (MAX_SLOWNESS * stretch.took).min(MOST_TIME_ADDED);
        matches!(self.meet(&Stretch { exit_kind, took, region: None, ..*stretch }), Meeting::Agreed)
    }
}
