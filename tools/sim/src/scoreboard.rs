//! When each register's value is ready.

use crate::cause::Moment;
use crate::parts::Steered;
use crate::stream::{Operand, Outcome, Step};

#[derive(Clone)]
pub struct Scoreboard {
    ready: [Moment; Operand::INDICES],
    /// The cycles that a value takes to reach another cluster.
    pub crossing: u64,
}

impl Scoreboard {
    pub fn new(crossing: u64) -> Scoreboard {
        Scoreboard { ready: [Moment::default(); Operand::INDICES], crossing }
    }

    #[inline]
    pub fn ready(&self, operand: Operand) -> Moment {
        self.ready[operand.index()]
    }

    /// When the operation has its sources. One that is skipped needs only its guard.
    #[inline(always)]
    pub fn sources(&self, op: &Steered, step: &Step) -> Moment {
        let mut latest = Moment::default();
        let need = |source: Operand| {
            latest = latest
                .max(self.ready(source).seen_from(step.cluster, self.crossing).minus(source.is_forwarded().into()));
        };
        if op.outcome == Outcome::Skipped {
            step.guard.into_iter().for_each(need)
        } else {
            step.sources.each(need)
        }
        latest
    }

    /// When it also cannot be overtaken by an earlier write to one of its destinations.
    #[inline(always)]
    pub fn operands(&self, op: &Steered, step: &Step) -> Moment {
        let mut latest = self.sources(op, step);
        if op.outcome != Outcome::Skipped {
            step.destinations.each(|destination| latest = latest.max(self.ready(destination)));
        }
        latest
    }

    #[inline(always)]
    pub fn write(&mut self, op: &Steered, step: &Step, done: Moment) {
        if op.outcome != Outcome::Skipped {
            self.force(step, done);
        }
    }

    /// Writes the destinations whatever the guard says.
    #[inline(always)]
    pub fn force(&mut self, step: &Step, done: Moment) {
        step.destinations.each(|destination| self.ready[destination.index()] = done.on(step.cluster));
        if !step.rotates.is_empty() {
            self.rotate(step);
        }
    }

    #[inline(never)]
    fn rotate(&mut self, step: &Step) {
        step.rotates.iter().for_each(|run| self.ready[run.start.into()..run.end.into()].rotate_right(1));
    }
}
