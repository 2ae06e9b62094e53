//! Yen's core: operations that the translator has marked as hanging on a load wait in a queue, and the rest pass them.

use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::cause::Moment;
use crate::events::Event;
use crate::parts::Steered;
use crate::pipeline::Pipeline;
use crate::stream::Step;

pub const KIND: CoreKind = CoreKind {
    name: "dependency-bits",
    summary: "Issues past a miss whatever the translator has not marked as dependent",
    machine: "itanium2",
    build: |setup, pipeline| {
        pipeline.calendar.allow_reordering();
        let queue = vec![Moment::default(); setup.parts.dependency_queue as usize];
        Box::new(DependencyBits { in_order: InOrder::default(), chains: Default::default(), queue })
    },
};

struct DependencyBits {
    in_order: InOrder,
    /// For each bit, when the last queued operation that bears it issues.
    chains: [Moment; u16::BITS as usize],
    /// When each entry is free again.
    queue: Vec<Moment>,
}

fn each_bit(mask: u16) -> impl Iterator<Item = usize> {
    (0..u16::BITS - mask.leading_zeros()).filter(move |bit| mask >> bit & 1 == 1).map(|bit| bit as usize)
}

impl DependencyBits {
    fn clear_of(&self, mask: u16) -> Moment {
        each_bit(mask).map(|bit| self.chains[bit]).max().unwrap_or_default()
    }
}

impl Core for DependencyBits {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[Steered]) {
        let (op, step) = (&ops[0], &steps[ops[0].step as usize]);
        let reached = self.in_order.reach(pipeline, op, step).max(self.clear_of(step.label.barriers).cycle());
        let (operands, turn) = (pipeline.scoreboard.operands(op, step), self.clear_of(step.label.chains));
        let is_blocked = turn.cycle() > reached || (operands.is_miss() && operands.cycle() > reached);
        if step.label.chains == 0 || !is_blocked {
            return self.in_order.issue(pipeline, op, step, reached, operands);
        }
        let entry = self.queue.iter_mut().min().expect("the queue has an entry");
        self.in_order.cycle = reached.max(entry.cycle());
        *entry = Moment::at(pipeline.issue(op, step, operands.max(turn).max(*entry), step.units).cycle);
        each_bit(step.label.chains).for_each(|bit| self.chains[bit] = *entry);
        pipeline.note(Event::QueuedOperations);
    }
}
