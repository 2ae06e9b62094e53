//! Chooses the loop whose iterations become threads.
//!
//! A loop is a trace that is reached again and again within one call. It is tried for a while on one unit and for a while
//! on all of them, and then runs the faster way. One that does not gain, or whose iterations are too short, leaves the
//! units to the loops within it and around it.

use plait_translator::machine::CoreSizes;
use rustc_hash::FxHashMap;

use crate::parts::PredictedOp;
use crate::stream::{BranchKind, OpOutcome, Step};

/// How many iterations each of the two trials has, and how many pass before they are made again.
const TRIAL: u64 = 32;
const PERIOD: u64 = 4096;

pub(super) enum Boundary {
    FirstIteration,
    NextIteration,
    LoopEnd,
}

#[derive(Clone, Copy, Default)]
struct Trial {
    operations: u64,
    cycles: u64,
}

/// Where and when a head was last reached.
#[derive(Clone, Copy, Default)]
struct Visit {
    position: u64,
    cycle: u64,
    /// The number of the call that it was in.
    call: u64,
}

#[derive(Default)]
struct LoopProfile {
    latest: Visit,
    iterations: u64,
    alone: Trial,
    threaded: Trial,
}

impl LoopProfile {
    /// Notes an iteration that has just ended, and says whether the next should be a thread.
    fn iterate(&mut self, operations: u64, cycles: u64) -> bool {
        if self.iterations.is_multiple_of(PERIOD) {
            self.alone = Trial::default();
            self.threaded = Trial::default();
        }
        let trials = [&mut self.alone, &mut self.threaded];
        if let Some(trial) = trials.into_iter().nth((self.iterations % PERIOD / TRIAL) as usize) {
            trial.operations += operations;
            trial.cycles += cycles;
        }
        self.iterations += 1;
        match self.iterations % PERIOD / TRIAL {
            0 => false,
            1 => true,
            _ => self.threaded.cycles * self.alone.operations < self.alone.cycles * self.threaded.operations,
        }
    }
}

pub(super) struct LoopChooser {
    shortest: u64,
    longest: u64,
    /// By the address of the head's step.
    profiles: FxHashMap<u64, LoopProfile>,
    /// The head of the loop that has the units, its depth of calls, and the position at which it is taken to have ended.
    chosen: Option<(u64, usize, u64)>,
    /// How many operations have passed.
    position: u64,
    /// The position at which each call under way began, which also numbers it.
    calls: Vec<u64>,
    outermost: u64,
}

/// Calls that never return, as with `longjmp`, must not fill memory.
const DEEPEST: usize = 1 << 16;

impl LoopChooser {
    pub fn new(sizes: &CoreSizes) -> LoopChooser {
        let (profiles, chosen, calls) = Default::default();
        let (shortest, longest) = (sizes.shortest_thread.into(), sizes.longest_thread.into());
        LoopChooser { shortest, longest, profiles, chosen, position: 0, calls, outermost: 1 }
    }

    /// Says whether a thread begins or ends before the operation. All before it has committed by `cycle`.
    #[inline]
    pub fn advance(&mut self, op: &PredictedOp, step: &Step, cycle: u64) -> Option<Boundary> {
        self.position += 1;
        let boundary = match self.chosen {
            Some((_, depth, deadline)) if self.position > deadline || self.calls.len() < depth => self.release(),
            Some((head, depth, _)) if step.address != head || self.calls.len() > depth => None,
            _ if step.detail.is_head => self.reach_head(step.address, cycle),
            _ => None,
        };
        match step.branch.filter(|_| op.outcome == OpOutcome::Taken) {
            Some(branch) if branch.returns_to.is_some() && self.calls.len() < DEEPEST => self.calls.push(self.position),
            Some(branch) if branch.kind == BranchKind::Return && self.calls.pop().is_none() => {
                self.outermost = self.position
            }
            _ => {}
        }
        boundary
    }

    fn release(&mut self) -> Option<Boundary> {
        self.chosen.take().map(|_| Boundary::LoopEnd)
    }

    fn reach_head(&mut self, head: u64, cycle: u64) -> Option<Boundary> {
        let visit =
            Visit { position: self.position, cycle, call: self.calls.last().copied().unwrap_or(self.outermost) };
        let profile = self.profiles.entry(head).or_default();
        let before = std::mem::replace(&mut profile.latest, visit);
        let operations = visit.position - before.position;
        let least = if self.chosen.is_some() { 1 } else { self.shortest };
        let is_iteration = before.call == visit.call && (least..=self.longest).contains(&operations);
        if !is_iteration || !profile.iterate(operations, cycle.saturating_sub(before.cycle)) {
            return self.release();
        }
        let was_chosen = self.chosen.replace((head, self.calls.len(), self.position + self.longest)).is_some();
        Some(if was_chosen { Boundary::NextIteration } else { Boundary::FirstIteration })
    }
}
