//! An in-order core that spends a miss running ahead. Only the misses that it starts there survive.

use super::advance::{AdvancePass, AdvanceResult};
use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::design::Design;
use crate::parts::PredictedOp;
use crate::pipeline::Pipeline;
use crate::stream::Step;

pub const KIND: CoreKind = CoreKind {
    name: "runahead",
    summary: "Runs ahead during a miss, to start later misses early",
    machine: "itanium2",
    build: |Design { setup, .. }, _| {
        let queue = setup.parts.advance_queue as usize;
        Box::new(Runahead { in_order: InOrder::default(), pass: AdvancePass::new(setup), queue })
    },
};

struct Runahead {
    in_order: InOrder,
    pass: AdvancePass,
    queue: usize,
}

impl Core for Runahead {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        let reached = self.in_order.reach(pipeline, op, step);
        let operands = pipeline.scoreboard.operands(op, step);
        if operands.is_miss() && operands.cycle() > reached {
            self.pass.begin(pipeline, reached, operands.cycle());
            for op in ops.iter().take(self.queue) {
                let step = &steps[op.step as usize];
                if !self.pass.reach(step.starts_cycle)
                    || matches!(self.pass.execute(pipeline, op, step), AdvanceResult::Blocked)
                {
                    break;
                }
            }
        }
        self.in_order.issue(pipeline, op, step, reached, operands);
    }
}
