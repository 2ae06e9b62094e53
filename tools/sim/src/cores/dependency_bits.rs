//! Yen's core: operations that the translator has marked as dependent on a load wait in a queue, and the rest pass them.

use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::design::Design;
use crate::events::Event;
use crate::parts::{PredictedOp, each_bit};
use crate::pipeline::Pipeline;
use crate::stream::Step;
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "dependency-bits",
    summary: "Issues past a miss whatever the translator has not marked as dependent",
    machine: "itanium2",
    build: |Design { setup, .. }, pipeline| {
        pipeline.slots.allow_reordering();
        let queue = vec![Timestamp::default(); setup.parts.dependency_queue as usize];
        Box::new(DependencyBits { in_order: InOrder::default(), chains: Default::default(), queue })
    },
};

struct DependencyBits {
    in_order: InOrder,
    /// For each bit, when the last queued operation that bears it issues.
    chains: [Timestamp; u16::BITS as usize],
    /// When each entry is free again.
    queue: Vec<Timestamp>,
}

impl DependencyBits {
    fn clear_of(&self, mask: u16) -> Timestamp {
        each_bit(mask.into()).map(|bit| self.chains[bit]).max().unwrap_or_default()
    }
}

impl Core for DependencyBits {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        let reached = self.in_order.reach(pipeline, op, step).max(self.clear_of(step.label.barriers).cycle());
        let operands = pipeline.scoreboard.operands(op, step);
        let turn = self.clear_of(step.label.chains);
        let is_blocked = turn.cycle() > reached || (operands.is_miss() && operands.cycle() > reached);
        if step.label.chains == 0 || !is_blocked {
            return self.in_order.issue(pipeline, op, step, reached, operands);
        }
        let entry = self.queue.iter_mut().min().expect("the queue has an entry");
        self.in_order.cycle = reached.max(entry.cycle());
        *entry = Timestamp::at(pipeline.issue(op, step, operands.max(turn).max(*entry), step.units).cycle);
        for bit in each_bit(step.label.chains.into()) {
            self.chains[bit] = *entry;
        }
        pipeline.count(Event::QueuedOperations);
    }
}
