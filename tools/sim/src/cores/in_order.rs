//! The EPIC core as built: a group issues in a cycle, and splits at the first operation whose operands are not ready.

use super::{Core, CoreKind};
use crate::cause::Moment;
use crate::parts::Steered;
use crate::pipeline::Pipeline;
use crate::stream::Step;

pub const KIND: CoreKind = CoreKind {
    name: "in-order",
    summary: "Issues groups in order, and stalls on the use of a late result",
    machine: "itanium2",
    build: |_, _| Box::new(InOrder::default()),
};

#[derive(Default)]
pub struct InOrder {
    /// When the last operation issued.
    pub cycle: u64,
}

impl InOrder {
    /// The cycle at which the operation would issue if its operands were ready.
    #[inline(always)]
    pub fn reach(&self, pipeline: &mut Pipeline, op: &Steered, step: &Step) -> u64 {
        pipeline.fetch(op, step, Moment::at(self.cycle + u64::from(step.starts_cycle)))
    }

    #[inline(always)]
    pub fn issue(&mut self, pipeline: &mut Pipeline, op: &Steered, step: &Step, reached: u64, operands: Moment) {
        self.cycle = pipeline.issue(op, step, operands.max(Moment::at(reached)), step.units).cycle;
    }
}

impl Core for InOrder {
    #[inline(always)]
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[Steered]) {
        let (op, step) = (&ops[0], &steps[ops[0].step as usize]);
        let reached = self.reach(pipeline, op, step);
        self.issue(pipeline, op, step, reached, pipeline.scoreboard.operands(op, step));
    }
}
