//! The bound: a core with the machine's units, unlimited renaming, perfect memory disambiguation and no clusters, held
//! back only by its window and its front end.

use super::{Core, CoreKind};
use crate::design::Design;
use crate::parts::PredictedOp;
use crate::pipeline::Pipeline;
use crate::stream::Step;
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "out-of-order",
    summary: "An idealised out-of-order core with the same units",
    machine: "itanium2",
    build: |Design { setup, .. }, pipeline| {
        pipeline.slots.allow_reordering();
        pipeline.scoreboard.crossing = 0;
        let window = vec![Timestamp::default(); setup.parts.window as usize];
        Box::new(OutOfOrder {
            window,
            oldest: 0,
            retired: Timestamp::default(),
            width: setup.issue_width,
            cycle: 0,
            entered: 0,
        })
    },
};

struct OutOfOrder {
    /// When each operation in the window retires, as a ring.
    window: Vec<Timestamp>,
    oldest: usize,
    /// When the youngest does.
    retired: Timestamp,
    width: u8,
    /// The cycle in which the youngest entered the window, and how many did.
    cycle: u64,
    entered: u8,
}

impl Core for OutOfOrder {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        let wanted = Timestamp::at(self.cycle + u64::from(self.entered == self.width)).max(self.window[self.oldest]);
        let cycle = pipeline.fetch(op, step, wanted);
        self.entered = if cycle == self.cycle { self.entered + 1 } else { 1 };
        self.cycle = cycle;

        let ready = pipeline.scoreboard.sources(op, step).max(Timestamp::at(cycle));
        self.retired = self.retired.max(pipeline.issue(op, step, ready, step.units).done);
        self.window[self.oldest] = self.retired;
        pipeline.latest.retired = self.retired.cycle();
        self.oldest = if self.oldest + 1 == self.window.len() { 0 } else { self.oldest + 1 };
    }
}
