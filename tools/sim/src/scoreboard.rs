//! When each register's value is ready.

use crate::parts::PredictedOp;
use crate::stream::{OpOutcome, Operand, Step};
use crate::timestamp::Timestamp;

#[derive(Clone)]
pub struct Scoreboard {
    ready: [Timestamp; Operand::INDICES],
    /// The cycles that a value takes to reach another cluster.
    pub crossing: u64,
}

impl Scoreboard {
    pub fn new(crossing: u64) -> Scoreboard {
        Scoreboard { ready: [Timestamp::default(); Operand::INDICES], crossing }
    }

    #[inline]
    pub fn ready(&self, operand: Operand) -> Timestamp {
        self.ready[operand.index()]
    }

    /// When the operation has its sources. One that is skipped needs only its guard.
    #[inline(always)]
    pub fn sources(&self, op: &PredictedOp, step: &Step) -> Timestamp {
        let mut latest = Timestamp::default();
        let mut need = |source: Operand| {
            latest = latest
                .max(self.ready(source).seen_from(step.cluster, self.crossing).minus(source.is_forwarded().into()));
        };
        if op.outcome != OpOutcome::Skipped {
            step.sources.each(need);
        } else if let Some(guard) = step.guard {
            need(guard);
        }
        latest
    }

    /// When it also cannot be overtaken by an earlier write to one of its destinations.
    #[inline(always)]
    pub fn operands(&self, op: &PredictedOp, step: &Step) -> Timestamp {
        let mut latest = self.sources(op, step);
        if op.outcome != OpOutcome::Skipped {
            step.destinations.each(|destination| latest = latest.max(self.ready(destination)));
        }
        latest
    }

    #[inline(always)]
    pub fn write(&mut self, op: &PredictedOp, step: &Step, done: Timestamp) {
        if op.outcome != OpOutcome::Skipped {
            self.force(step, done);
        }
    }

    /// Writes the destinations whatever the guard says.
    #[inline(always)]
    pub fn force(&mut self, step: &Step, done: Timestamp) {
        step.destinations.each(|destination| self.ready[destination.index()] = done.on(step.cluster));
        if !step.rotates.is_empty() {
            self.rotate(step);
        }
    }

    /// Says when and where the destinations are ready, whatever the step says of its guard and its cluster.
    #[inline]
    pub fn place(&mut self, step: &Step, done: Timestamp) {
        step.destinations.each(|destination| self.ready[destination.index()] = done);
    }

    #[inline(never)]
    fn rotate(&mut self, step: &Step) {
        for run in &step.rotates {
            self.ready[run.start.into()..run.end.into()].rotate_right(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use plait_frontend::ir::Reg;

    use super::*;

    /// As when `ld.c` finds its entry.
    #[test]
    fn an_operation_that_is_skipped_without_a_guard_waits_for_nothing() {
        let register = vec![Operand::new(Reg::RSI)];
        let mut scoreboard = Scoreboard::new(0);
        scoreboard.force(&Step { destinations: register.clone().into(), ..Step::default() }, Timestamp::at(10));
        let reader = Step { sources: register.into(), ..Step::default() };
        let ready = |outcome| {
            let op = PredictedOp {
                step: 0,
                outcome,
                address: 0,
                flush: None,
                preparation: None,
                stack_cycles: 0,
                is_simple: false,
            };
            scoreboard.sources(&op, &reader).cycle()
        };
        assert_eq!([ready(OpOutcome::Done), ready(OpOutcome::Skipped)], [10, 0]);
    }
}
