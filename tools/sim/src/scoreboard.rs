//! When each register's value is ready.

use crate::parts::PredictedOp;
use crate::stream::{OpOutcome, Operand, Step};
use crate::timestamp::Timestamp;

#[derive(Clone)]
pub struct Scoreboard {
    ready: [Timestamp; Operand::INDICES],
    /// The cycles that a value takes to reach another cluster.
    pub crossing: u64,
    /// How long after a load's issue its late sources are read.
    load_latency: u64,
    /// By position in the x87 stack.
    stack: [Timestamp; 8],
}

impl Scoreboard {
    pub fn new(crossing: u64, load_latency: u64) -> Scoreboard {
        Scoreboard {
            ready: [Timestamp::default(); Operand::INDICES],
            crossing,
            load_latency,
            stack: Default::default(),
        }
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

    /// When it has those that it needs after its load, and those in the x87 stack.
    pub fn late_sources(&self, step: &Step) -> Timestamp {
        let registers =
            step.detail.late_sources.iter().map(|&it| self.ready(it).seen_from(step.cluster, self.crossing));
        registers.chain(step.detail.stack.into_iter().flat_map(|it| it.sources(self.stack))).max().unwrap_or_default()
    }

    /// When a core that issues in order can start it: it has its sources, will have the late ones in time, and cannot be
    /// overtaken by an earlier write to one of its destinations.
    #[inline(always)]
    pub fn operands(&self, op: &PredictedOp, step: &Step) -> Timestamp {
        self.operands_and(op, step, |_| true)
    }

    /// The same, but only the destinations that `may_clash` count.
    #[inline(always)]
    pub fn operands_and(&self, op: &PredictedOp, step: &Step, may_clash: impl Fn(Operand) -> bool) -> Timestamp {
        let mut later = Timestamp::default();
        if op.outcome != OpOutcome::Skipped {
            step.destinations.each(|it| later = if may_clash(it) { later.max(self.ready(it)) } else { later });
            if op.has_late_sources {
                later = later.max(self.late_sources(step)).minus(if step.loads { self.load_latency } else { 0 });
            }
        }
        self.sources(op, step).max(later)
    }

    /// Moves the x87 stack past an operation.
    pub fn write_stack(&mut self, step: &Step, done: Timestamp) {
        if let Some(effect) = step.detail.stack {
            self.stack = effect.apply(self.stack, done);
        }
    }

    pub fn set_ready(&mut self, operand: Operand, ready: Timestamp) {
        self.ready[operand.index()] = ready;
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
        let mut scoreboard = Scoreboard::new(0, 1);
        scoreboard.force(&Step { destinations: register.clone().into(), ..Step::default() }, Timestamp::at(10));
        let reader = Step { sources: register.into(), ..Step::default() };
        let ready = |outcome| {
            let op = PredictedOp::new(crate::stream::Executed { step: 0, outcome, address: 0 });
            scoreboard.sources(&op, &reader).cycle()
        };
        assert_eq!([ready(OpOutcome::Done), ready(OpOutcome::Skipped)], [10, 0]);
    }
}
