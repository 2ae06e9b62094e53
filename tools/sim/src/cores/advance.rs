//! Advance mode, which `runahead` and `multipass` enter at a miss: going on with a copy of the registers, and poisoning
//! what cannot be worked out.

use crate::cause::Cause;
use crate::events::Event;
use crate::parts::{PredictedOp, word_of};
use crate::pipeline::Pipeline;
use crate::scoreboard::Scoreboard;
use crate::setup::Setup;
use crate::stream::{OpOutcome, Role, Step};
use crate::timestamp::Timestamp;

/// What became of an operation in a pass.
pub enum AdvanceResult {
    /// It ran, and this is when its results are ready.
    Ran(Timestamp),
    Poisoned,
    /// The pass can go no further.
    Blocked,
}

pub struct AdvancePass {
    pub cycle: u64,
    /// When the miss that began it returns.
    end: u64,
    width: u8,
    issued: u8,
    registers: Scoreboard,
    /// The words that poisoned stores would have written.
    lost_words: Vec<u64>,
}

impl AdvancePass {
    pub fn new(setup: &Setup) -> AdvancePass {
        let registers = Scoreboard::new(0, 0);
        AdvancePass { cycle: 0, end: 0, width: setup.issue_width, issued: 0, registers, lost_words: Vec::new() }
    }

    pub fn begin(&mut self, pipeline: &mut Pipeline, cycle: u64, end: u64) {
        self.cycle = cycle;
        self.end = end;
        self.issued = 0;
        self.registers.clone_from(&pipeline.scoreboard);
        self.lost_words.clear();
        pipeline.count(Event::AdvancePasses);
    }

    /// Moves on to the operation, and says whether there is still time for it.
    pub fn reach(&mut self, starts_cycle: bool) -> bool {
        if self.issued == self.width || (starts_cycle && self.issued > 0) {
            self.wait(self.cycle + 1);
        }
        self.issued += 1;
        self.cycle < self.end
    }

    fn wait(&mut self, until: u64) {
        if until > self.cycle {
            self.cycle = until;
            self.issued = 0;
        }
    }

    /// Takes a result that an earlier pass has stored.
    pub fn reuse(&mut self, op: &PredictedOp, step: &Step, result: Timestamp) {
        self.registers.write(op, step, result);
    }

    pub fn execute(&mut self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step) -> AdvanceResult {
        if step.role == Role::Barrier || op.flush == Some(Cause::Exception) {
            return AdvanceResult::Blocked;
        }
        if step.starts_bundle {
            self.wait(pipeline.memory.prefetch_code(step.address, self.cycle));
        }
        let sources = self.registers.sources(op, step);
        if sources.is_miss() && sources.cycle() > self.cycle {
            return self.poison(op, step);
        }
        self.wait(sources.cycle());
        if self.cycle >= self.end {
            return AdvanceResult::Blocked;
        }
        let mut done = Timestamp::at(self.cycle + u64::from(step.latency.max(1)));
        if step.loads && op.outcome == OpOutcome::Done {
            let is_lost = self.lost_words.contains(&word_of(op.address));
            if is_lost || step.stream.is_some() || !pipeline.memory.can_start(op.address, self.cycle) {
                return self.poison(op, step);
            }
            done = pipeline.memory.access(step, op.address, self.cycle).done.plus(step.latency.into());
        }
        // Its load has started, even if the rest cannot be done.
        if op.has_late_sources {
            let late = self.registers.late_sources(step);
            if step.detail.stack.is_some() || late.is_miss() && late.cycle() > self.cycle {
                return self.poison(op, step);
            }
            done = done.max(late.plus(step.latency.into()));
        }
        self.registers.write(op, step, done);
        if op.flush.is_some() {
            self.wait(self.cycle + 1 + pipeline.flush_penalty(step));
        }
        AdvanceResult::Ran(done)
    }

    fn poison(&mut self, op: &PredictedOp, step: &Step) -> AdvanceResult {
        self.registers.force(step, Timestamp::NEVER);
        if step.stores && op.outcome == OpOutcome::Done {
            self.lost_words.push(word_of(op.address));
        }
        // A misprediction that cannot be checked leads away from the stream.
        if op.flush.is_some() { AdvanceResult::Blocked } else { AdvanceResult::Poisoned }
    }
}
