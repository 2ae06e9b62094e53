//! Judges the status flags, once the two sides agree on all else.
//!
//! Which of them the manuals leave undefined depends on the path that was taken, which nothing records. So if they differ
//! after one region, or before an instruction that copies them, the engine goes over that path again an instruction at a
//! time. After a chain of regions they matter only if they are used.

use plait_frontend::ir::flag;
use plait_runtime::dispatcher::RegionExit;
use plait_testing::undefined_after;

use super::instructions::{exposes_flags, fetch};
use super::journal::contents;
use super::meeting::Meeting;
use super::pair::Pair;
use super::stretch::Stretch;
use crate::lock;
use crate::mailbox::Halt;
use crate::state::State;

/// The longest path that is gone over again.
pub const MAX_PATH: usize = 20_000;
const MAX_STEPS_PAST: usize = 32;

impl Pair<'_> {
    pub fn compare_status_flags(&mut self, stretch: &Stretch) -> Meeting {
        let native = self.tracee.state().rflags;
        let differing = (native ^ self.thread.cpu.regs.rflags()) & flag::STATUS;
        if differing == 0 {
            return Meeting::Agreed;
        }
        let is_exposed = exposes_flags(&fetch(self.rip()).0);
        if stretch.region.is_none() && !is_exposed || !lock(&self.shared.journal).can_rewind() {
            let is_at_stop = matches!(stretch.exit_kind, RegionExit::Stop(_));
            return if is_at_stop { Meeting::Agreed } else { self.step_past(differing) };
        }
        let undefined = self.keeping_engine_state(|pair, end| pair.excusable_flags(end, native));
        let mut mismatch = self.differences(Halt::Arrived, RegionExit::Exit, undefined.unwrap_or(0));
        mismatch.exit_kind = stretch.exit_kind;
        match undefined {
            Some(undefined) if differing & !undefined != 0 => Meeting::Differed(mismatch),
            // A shorter stretch will tell, but none can begin before a call that has been made.
            None if is_exposed && !self.has_made_calls() => Meeting::Unmatched(mismatch),
            _ => Meeting::Agreed,
        }
    }

    /// Steps both sides on, each with its own flags, until those that differ have been overwritten. Any use of them shows.
    fn step_past(&mut self, mut ignored: u64) -> Meeting {
        for _ in 0..MAX_STEPS_PAST {
            let address = self.rip();
            if ignored == 0 || self.step_on() != Some(RegionExit::Exit) {
                break;
            }
            ignored = undefined_after(&fetch(address).0, ignored);
            if let Some(mismatch) = self.follow_step(address, RegionExit::Exit, ignored) {
                return Meeting::Differed(mismatch);
            }
        }
        Meeting::Agreed
    }

    /// Puts the engine back at the checkpoint for `use_it`, which is given the state that it had and will have again.
    fn keeping_engine_state<Output>(&mut self, use_it: impl FnOnce(&mut Self, &State) -> Output) -> Output {
        let changed = lock(&self.shared.journal).changed_pages();
        let pages: Vec<_> = changed.into_iter().filter_map(|page| Some((page, contents(page)?))).collect();
        let (regs, instructions) = (self.thread.cpu.regs.clone(), self.thread.cpu.clock.instructions());
        self.rewind_engine();
        let output = use_it(self, &State::of(&regs));
        self.rewind_engine();
        pages.iter().for_each(|(page, bytes)| self.restore(*page, bytes));
        self.thread.cpu.regs = regs;
        self.thread.cpu.clock.set(instructions);
        output
    }

    /// Those in which `end` may differ from the tracee's `native` ones. None if the path is too long to say.
    fn excusable_flags(&mut self, end: &State, native: u64) -> Option<u64> {
        let (mut undefined, mut excusable, mut has_seen_native) = (0, None, false);
        let (mut calls_made, calls) = (0, self.answered);
        for _ in 0..MAX_PATH {
            undefined = undefined_after(&fetch(self.rip()).0, undefined);
            if self.step_engine() != RegionExit::Exit {
                if calls_made == calls || !self.repeat_call(calls_made) {
                    break;
                }
                calls_made += 1;
            }
            if calls_made < calls || !self.has_state(end, flag::STATUS) {
                continue;
            }
            let stepped = self.thread.cpu.regs.rflags();
            let is_like = |flags: u64| (flags ^ stepped) & flag::STATUS & !undefined == 0;
            // In a loop that changes only flags, the tracee stops at its first pass and the engine at any.
            has_seen_native |= is_like(native);
            if has_seen_native && is_like(end.rflags) {
                return Some(flag::STATUS);
            }
            excusable.get_or_insert(undefined);
        }
        excusable
    }
}
