//! Advance mode, which `runahead` and `multipass` enter at a miss: going on with a copy of the registers, and poisoning
//! what cannot be worked out.

use crate::cause::{Cause, Moment};
use crate::events::Event;
use crate::parts::Steered;
use crate::pipeline::Pipeline;
use crate::scoreboard::Scoreboard;
use crate::setup::Setup;
use crate::stream::{Outcome, Role, Step};

/// What became of an operation in a pass.
pub enum Fate {
    /// It ran, and this is when its results are ready.
    Ran(Moment),
    Poisoned,
    /// The pass can go no further.
    Stuck,
}

pub struct Pass {
    pub cycle: u64,
    /// When the miss that began it returns.
    end: u64,
    width: u8,
    issued: u8,
    registers: Scoreboard,
    /// The words that poisoned stores would have written.
    lost_words: Vec<u64>,
}

impl Pass {
    pub fn new(setup: &Setup) -> Pass {
        let registers = Scoreboard::new(0);
        Pass { cycle: 0, end: 0, width: setup.issue_width, issued: 0, registers, lost_words: Vec::new() }
    }

    pub fn begin(&mut self, pipeline: &mut Pipeline, cycle: u64, end: u64) {
        (self.cycle, self.end, self.issued) = (cycle, end, 0);
        self.registers.clone_from(&pipeline.scoreboard);
        self.lost_words.clear();
        pipeline.note(Event::AdvancePasses);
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
            (self.cycle, self.issued) = (until, 0);
        }
    }

    /// Takes a result that an earlier pass has stored.
    pub fn reuse(&mut self, op: &Steered, step: &Step, result: Moment) {
        self.registers.write(op, step, result);
    }

    pub fn execute(&mut self, pipeline: &mut Pipeline, op: &Steered, step: &Step) -> Fate {
        if step.role == Role::Barrier || op.flush == Some(Cause::Exception) {
            return Fate::Stuck;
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
            return Fate::Stuck;
        }
        let mut done = Moment::at(self.cycle + u64::from(step.latency.max(1)));
        if step.loads && op.outcome == Outcome::Done {
            let is_lost = self.lost_words.contains(&(op.address >> 3));
            if is_lost || step.stream.is_some() || !pipeline.memory.admits(op.address, self.cycle) {
                return self.poison(op, step);
            }
            done = pipeline.memory.access(op.address, self.cycle, true).done.plus(step.latency.into());
        }
        self.registers.write(op, step, done);
        if op.flush.is_some() {
            self.wait(self.cycle + 1 + pipeline.flush_penalty(step));
        }
        Fate::Ran(done)
    }

    fn poison(&mut self, op: &Steered, step: &Step) -> Fate {
        self.registers.force(step, Moment::NEVER);
        if step.stores && op.outcome == Outcome::Done {
            self.lost_words.push(op.address >> 3);
        }
        // A wrong guess that cannot be checked leads away from the stream.
        if op.flush.is_some() { Fate::Stuck } else { Fate::Poisoned }
    }
}
