//! When each register's value is ready.

use plait_frontend::ir::Reg;

use crate::cause::Moment;
use crate::parts::Steered;
use crate::stream::{Operand, Outcome, Step};

#[derive(Clone)]
pub struct Scoreboard {
    ready: [Moment; Reg::COUNT],
    /// The cycles that a value takes to reach another cluster.
    pub crossing: u64,
}

impl Scoreboard {
    pub fn new(crossing: u64) -> Scoreboard {
        Scoreboard { ready: [Moment::default(); Reg::COUNT], crossing }
    }

    #[inline]
    pub fn ready(&self, operand: Operand) -> Moment {
        self.ready[operand.index()]
    }

    /// When the operation has its sources. One that is skipped needs only its guard.
    #[inline]
    pub fn sources(&self, op: &Steered, step: &Step) -> Moment {
        let sources = if op.outcome == Outcome::Skipped { step.guard.as_slice() } else { &step.sources };
        sources.iter().fold(Moment::default(), |latest, &source| {
            latest.max(self.ready(source).seen_from(step.cluster, self.crossing).minus(source.is_forwarded().into()))
        })
    }

    /// When it also cannot be overtaken by an earlier write to one of its destinations.
    #[inline]
    pub fn operands(&self, op: &Steered, step: &Step) -> Moment {
        let destinations = if op.outcome == Outcome::Skipped { &[][..] } else { &step.destinations };
        destinations.iter().fold(self.sources(op, step), |latest, &destination| latest.max(self.ready(destination)))
    }

    #[inline]
    pub fn write(&mut self, op: &Steered, step: &Step, done: Moment) {
        if op.outcome != Outcome::Skipped {
            self.force(step, done);
        }
    }

    /// Writes the destinations whatever the guard says.
    #[inline]
    pub fn force(&mut self, step: &Step, done: Moment) {
        step.destinations.iter().for_each(|destination| self.ready[destination.index()] = done.on(step.cluster));
        step.rotates.iter().for_each(|run| self.ready[run.start.into()..run.end.into()].rotate_right(1));
    }
}
