//! The EPIC core as built: a group issues in a cycle, and splits at the first operation whose operands are not ready.

use super::{Core, CoreKind};
use crate::parts::PredictedOp;
use crate::pipeline::Pipeline;
use crate::stream::Step;
use crate::timestamp::Timestamp;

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
    pub fn reach(&self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step) -> u64 {
        pipeline.fetch(op, step, Timestamp::at(self.cycle + u64::from(step.starts_cycle)))
    }

    #[inline(always)]
    pub fn issue(&mut self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step, reached: u64, operands: Timestamp) {
        self.cycle = pipeline.issue(op, step, operands.max(Timestamp::at(reached)), step.units).cycle;
    }
}

impl Core for InOrder {
    #[inline(always)]
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        if op.is_recovery {
            return pipeline.recover(op, step, self.cycle);
        }
        let reached = self.reach(pipeline, op, step);
        self.issue(pipeline, op, step, reached, pipeline.scoreboard.operands(op, step));
    }
}
