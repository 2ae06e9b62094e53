//! The multipass pipeline of Barnes, Ryoo and Hwu: runahead that keeps its results.
//!
//! Stored results need no sources, so groups close up when the core catches up with them. And a pass that has missed a
//! load which much depends on starts again when that returns.

use super::advance::{Fate, Pass};
use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::cause::Moment;
use crate::events::Event;
use crate::parts::Steered;
use crate::pipeline::Pipeline;
use crate::stream::Step;

pub const KIND: CoreKind = CoreKind {
    name: "multipass",
    summary: "Runs ahead during a miss, keeps the results, regroups and restarts",
    machine: "itanium2",
    build: |setup, _| {
        Box::new(Multipass {
            in_order: InOrder::default(),
            pass: Pass::new(setup),
            results: vec![None; setup.parts.advance_queue as usize].into(),
            seen: 0,
            regroups: setup.parts.regrouping,
            restarts: setup.parts.restart,
        })
    },
};

struct Multipass {
    in_order: InOrder,
    pass: Pass,
    /// The result store: an entry for each operation in the queue, from the next to issue.
    results: std::collections::VecDeque<Option<Moment>>,
    /// How many of those operations some pass has reached.
    seen: usize,
    regroups: bool,
    restarts: bool,
}

impl Multipass {
    fn starts_cycle(&self, step: &Step, position: usize) -> bool {
        step.starts_cycle && !(self.regroups && position < self.seen)
    }

    /// Makes one pass, and gives the cycle at which another could get further.
    fn advance(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[Steered], end: u64) -> Option<u64> {
        let mut next_return: Option<u64> = None;
        for (position, op) in ops.iter().enumerate().take(self.results.len()) {
            let step = &steps[op.step as usize];
            if !self.pass.reach(self.starts_cycle(step, position)) {
                return None;
            }
            match self.results[position] {
                Some(result) => self.pass.reuse(op, step, result),
                None => match self.pass.execute(pipeline, op, step) {
                    Fate::Ran(result) => self.results[position] = Some(result),
                    Fate::Poisoned => {}
                    Fate::Stuck => break,
                },
            }
            self.seen = self.seen.max(position + 1);
            let is_awaited = |result: &Moment| result.is_miss() && (self.pass.cycle + 1..end).contains(&result.cycle());
            if let Some(arrival) = self.results[position].filter(is_awaited).map(Moment::cycle) {
                if self.restarts && step.label.restarts {
                    return Some(arrival);
                }
                next_return = Some(next_return.map_or(arrival, |sooner| sooner.min(arrival)));
            }
        }
        next_return.map(|arrival| arrival.max(self.pass.cycle + 1))
    }
}

impl Core for Multipass {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[Steered]) {
        let (op, step) = (&ops[0], &steps[ops[0].step as usize]);
        let wanted = Moment::at(self.in_order.cycle + u64::from(self.starts_cycle(step, 0)));
        let reached = pipeline.fetch(op, step, wanted);
        match self.results[0] {
            // A store has still to be made, but a branch has been dealt with.
            Some(_) if step.stores => self.in_order.issue(pipeline, op, step, reached, Moment::default()),
            Some(result) => {
                self.in_order.cycle = pipeline.calendar.book(reached, step.units, step.port, step.place);
                pipeline.scoreboard.write(op, step, result.max(Moment::at(self.in_order.cycle)));
                pipeline.note(Event::ReusedResults);
            }
            None => {
                let operands = pipeline.scoreboard.operands(op, step);
                let mut start = Some(reached).filter(|_| operands.is_miss());
                while let Some(cycle) = start.filter(|&cycle| cycle < operands.cycle()) {
                    self.pass.begin(pipeline, cycle, operands.cycle());
                    start = self.advance(pipeline, steps, ops, operands.cycle()).filter(|_| self.restarts);
                }
                self.in_order.issue(pipeline, op, step, reached, operands);
            }
        }
        self.results.pop_front();
        self.results.push_back(None);
        self.seen = self.seen.saturating_sub(1);
    }
}
