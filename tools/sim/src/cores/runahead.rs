//! An in-order core that spends a miss running ahead. Only the misses that it starts there survive.

use super::advance::{Fate, Pass};
use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::parts::Steered;
use crate::pipeline::Pipeline;
use crate::stream::Step;

pub const KIND: CoreKind = CoreKind {
    name: "runahead",
    summary: "Runs ahead during a miss, to start later misses early",
    machine: "itanium2",
    build: |setup, _| {
        let queue = setup.parts.advance_queue as usize;
        Box::new(Runahead { in_order: InOrder::default(), pass: Pass::new(setup), queue })
    },
};

struct Runahead {
    in_order: InOrder,
    pass: Pass,
    queue: usize,
}

impl Core for Runahead {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[Steered]) {
        let (op, step) = (&ops[0], &steps[ops[0].step as usize]);
        let reached = self.in_order.reach(pipeline, op, step);
        let operands = pipeline.scoreboard.operands(op, step);
        if operands.is_miss() && operands.cycle() > reached {
            self.pass.begin(pipeline, reached, operands.cycle());
            for op in ops.iter().take(self.queue) {
                let step = &steps[op.step as usize];
                if !self.pass.reach(step.starts_cycle) || matches!(self.pass.execute(pipeline, op, step), Fate::Stuck) {
                    break;
                }
            }
        }
        self.in_order.issue(pipeline, op, step, reached, operands);
    }
}
