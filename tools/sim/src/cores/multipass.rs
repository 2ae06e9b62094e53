//! The multipass pipeline of Barnes, Ryoo and Hwu: runahead that keeps its results.
//!
//! Stored results need no sources, so groups close up when the core catches up with them. And a pass that has missed a
//! load which much depends on starts again when that returns.

use super::advance::{AdvancePass, AdvanceResult};
use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::design::Design;
use crate::events::Event;
use crate::parts::PredictedOp;
use crate::pipeline::{Issued, Pipeline};
use crate::stream::Step;
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "multipass",
    summary: "Runs ahead during a miss, keeps the results, regroups and restarts",
    machine: "itanium2",
    build: |Design { setup, .. }, _| {
        Box::new(Multipass {
            in_order: InOrder::default(),
            pass: AdvancePass::new(setup),
            results: vec![None; setup.parts.advance_queue as usize].into(),
            seen: 0,
            regroups: setup.parts.regrouping,
            restarts: setup.parts.restart,
        })
    },
};

struct Multipass {
    in_order: InOrder,
    pass: AdvancePass,
    /// The result store: an entry for each operation in the queue, from the next to issue.
    results: std::collections::VecDeque<Option<Timestamp>>,
    /// How many of those operations some pass has reached.
    seen: usize,
    regroups: bool,
    restarts: bool,
}

impl Multipass {
    fn starts_cycle(&self, step: &Step, position: usize) -> bool {
        step.starts_cycle && !(self.regroups && position < self.seen)
    }

    /// Spends the cycles from `start` to `end` in advance mode.
    fn run_passes(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp], mut start: u64, end: u64) {
        while start < end {
            self.pass.begin(pipeline, start, end);
            match self.advance(pipeline, steps, ops, end) {
                Some(next) if self.restarts => start = next,
                _ => return,
            }
        }
    }

    /// Makes one pass, and gives the cycle at which another could get further.
    fn advance(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp], end: u64) -> Option<u64> {
        let mut next_return: Option<u64> = None;
        for (position, op) in ops.iter().enumerate().take(self.results.len()) {
            let step = &steps[op.step as usize];
            if !self.pass.reach(self.starts_cycle(step, position)) {
                return None;
            }
            match self.results[position] {
                Some(result) => self.pass.reuse(op, step, result),
                None => match self.pass.execute(pipeline, op, step) {
                    AdvanceResult::Ran(result) => self.results[position] = Some(result),
                    AdvanceResult::Poisoned => {}
                    AdvanceResult::Blocked => break,
                },
            }
            self.seen = self.seen.max(position + 1);
            let is_awaited =
                |result: &Timestamp| result.is_miss() && (self.pass.cycle + 1..end).contains(&result.cycle());
            if let Some(arrival) = self.results[position].filter(is_awaited).map(Timestamp::cycle) {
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
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        let wanted = Timestamp::at(self.in_order.cycle + u64::from(self.starts_cycle(step, 0)));
        let reached = pipeline.fetch(op, step, wanted);
        match self.results[0] {
            // A store has still to be made, but a branch has been dealt with.
            Some(_) if step.stores => self.in_order.issue(pipeline, op, step, reached, Timestamp::default()),
            Some(result) => {
                self.in_order.cycle = pipeline.slots.reserve(reached, step.units, step.port, step.centre);
                let done = result.max(Timestamp::at(self.in_order.cycle));
                pipeline.scoreboard.write(op, step, done);
                pipeline.latest.issued = Issued { cycle: self.in_order.cycle, done };
                pipeline.count(Event::ReusedResults);
            }
            None => {
                let operands = pipeline.scoreboard.operands(op, step);
                if operands.is_miss() {
                    self.run_passes(pipeline, steps, ops, reached, operands.cycle());
                }
                self.in_order.issue(pipeline, op, step, reached, operands);
            }
        }
        self.results.pop_front();
        self.results.push_back(None);
        self.seen = self.seen.saturating_sub(1);
    }
}
