//! Thread-level speculation: several in-order units run successive iterations of a hot loop at once.
//!
//! Each iteration is a thread, whose writes stay in a buffer until it is the oldest. A younger one takes values from those
//! buffers, and starts again if it turns out to have read a word too soon. Registers are passed on without guessing,
//! apart from the induction variables. The units share their caches.

mod inductions;
mod loops;

use inductions::Inductions;
use loops::{Boundary, LoopChooser};
use plait_translator::machine::CoreSizes;
use rustc_hash::FxHashSet;

use super::in_order::InOrder;
use super::{Core, CoreKind};
use crate::cause::Cause;
use crate::events::Event;
use crate::parts::{PredictedOp, Ring, word_of};
use crate::pipeline::{ANY_PORT, Pipeline};
use crate::scoreboard::Scoreboard;
use crate::stream::{OpOutcome, Role, Step};
use crate::timestamp::Timestamp;

pub const KIND: CoreKind = CoreKind {
    name: "speculative-threads",
    summary: "Runs a hot loop's iterations at once on several in-order units",
    machine: "itanium2",
    build: |design, pipeline| {
        pipeline.slots.allow_reordering();
        pipeline.slots.lift_width();
        let sizes = design.backend.sizes.clone();
        Box::new(SpeculativeThreads {
            in_order: InOrder::default(),
            loops: LoopChooser::new(&sizes),
            inductions: Inductions::default(),
            thread: Thread::default(),
            at_start: pipeline.scoreboard.clone(),
            commits: Ring::new(sizes.thread_units),
            writes: vec![Write::default(); REMEMBERED_WRITES],
            synchronised: FxHashSet::default(),
            sizes,
        })
    },
};

const REMEMBERED_WRITES: usize = 4096;

#[derive(Clone, Copy, Default)]
struct Write {
    word: u64,
    thread: u64,
    cycle: u64,
}

/// The youngest thread.
#[derive(Default)]
struct Thread {
    number: u64,
    started: u64,
    /// From when it is the oldest.
    oldest_at: u64,
    /// What it has run while it was not, in case it has to run that again.
    ops: Vec<PredictedOp>,
    /// The words that it has written.
    words: FxHashSet<u64>,
}

struct SpeculativeThreads {
    sizes: CoreSizes,
    in_order: InOrder,
    loops: LoopChooser,
    inductions: Inductions,
    thread: Thread,
    /// The registers as it found them.
    at_start: Scoreboard,
    /// When each unit's latest thread commits.
    commits: Ring<u64>,
    /// The latest write to each word, direct-mapped.
    writes: Vec<Write>,
    /// The addresses of the loads that have caused a restart.
    synchronised: FxHashSet<u64>,
}

/// An older thread has written, in this cycle, what a load has already read.
struct Violation(u64);

impl SpeculativeThreads {
    fn is_speculative(&self) -> bool {
        self.in_order.cycle < self.thread.oldest_at
    }

    fn wait_to_be_oldest(&mut self, pipeline: &mut Pipeline, step: &Step) {
        pipeline.hold_front(Timestamp::new(self.thread.oldest_at, Cause::OlderThread), step);
    }

    /// Ends the youngest thread, and starts the next.
    fn spawn(&mut self, pipeline: &mut Pipeline, step: &Step) {
        let ended = self.in_order.cycle + 1;
        let committed = ended.max(self.thread.oldest_at + 1);
        self.commits.push(committed);
        let started = self.commits.oldest().max(self.thread.started + u64::from(self.sizes.spawn_latency));
        self.inductions.hand_over(&mut pipeline.scoreboard, ended, self.sizes.forwarding_latency.into());
        self.at_start.clone_from(&pipeline.scoreboard);
        self.thread.number += 1;
        self.thread.oldest_at = committed;
        self.thread.ops.clear();
        self.begin(pipeline, Timestamp::new(started, Cause::OlderThread), step);
        pipeline.count(Event::SpeculativeThreads);
    }

    fn begin(&mut self, pipeline: &mut Pipeline, start: Timestamp, step: &Step) {
        pipeline.slots.wait(start, step.centre);
        pipeline.restart_front(start.cycle());
        pipeline.sequences.clear();
        self.in_order.cycle = start.cycle().saturating_sub(1);
        self.inductions.begin();
        self.thread.started = start.cycle();
        self.thread.words.clear();
    }

    /// Throws the youngest thread's work away, and does it again.
    fn restart(
        &mut self,
        pipeline: &mut Pipeline,
        steps: &[Step],
        Violation(cycle): Violation,
    ) -> Result<(), Violation> {
        pipeline.count(Event::Violations);
        pipeline.scoreboard.clone_from(&self.at_start);
        let ops = std::mem::take(&mut self.thread.ops);
        let start = Timestamp::new(cycle + 1 + u64::from(self.sizes.restart_penalty), Cause::Violation);
        self.begin(pipeline, start, &steps[ops[0].step as usize]);
        let outcome = ops.iter().try_for_each(|op| self.execute(pipeline, op, &steps[op.step as usize]));
        self.thread.ops = ops;
        outcome
    }

    fn execute(&mut self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step) -> Result<(), Violation> {
        let accesses = op.outcome == OpOutcome::Done && step.role != Role::Prefetch;
        if self.is_speculative() {
            let is_new_word = accesses && step.stores && self.thread.words.insert(word_of(op.address));
            let overflows = is_new_word && self.thread.words.len() > self.sizes.buffered_words as usize;
            pipeline.memory.events.count_if(Event::BufferOverflows, overflows);
            if overflows || step.role == Role::Barrier || op.flush == Some(Cause::Exception) {
                self.wait_to_be_oldest(pipeline, step);
            }
        }
        let reached = Timestamp::at(self.in_order.reach(pipeline, op, step));
        let mut ready = pipeline.scoreboard.operands_and(op, step, |it| self.inductions.is_written(it)).max(reached);
        if accesses && step.loads {
            ready = self.order_load(pipeline, op, step, ready)?;
        }
        // Each unit has ports of its own, and its groups fit them.
        let issued = pipeline.issue(op, step, ready, ANY_PORT);
        self.in_order.cycle = issued.cycle;
        if accesses && step.stores {
            let word = word_of(op.address);
            let cycle = issued.done.cycle();
            self.writes[word as usize % REMEMBERED_WRITES] = Write { word, thread: self.thread.number, cycle };
        }
        self.inductions.advance(op, step);
        Ok(())
    }

    /// When a load that is `ready` issues, given what older threads write.
    fn order_load(
        &mut self,
        pipeline: &mut Pipeline,
        op: &PredictedOp,
        step: &Step,
        ready: Timestamp,
    ) -> Result<Timestamp, Violation> {
        let word = word_of(op.address);
        let write = self.writes[word as usize % REMEMBERED_WRITES];
        if write.word != word || write.thread == self.thread.number || ready.cycle() >= self.thread.oldest_at {
            return Ok(ready);
        }
        if write.cycle > ready.cycle() && !self.synchronised.contains(&step.address) {
            self.synchronised.extend(self.sizes.synchronises.then_some(step.address));
            return Err(Violation(write.cycle));
        }
        let is_buffered = write.thread + u64::from(self.sizes.thread_units) > self.thread.number;
        pipeline.memory.events.count_if(Event::ForwardedLoads, is_buffered);
        Ok(ready.max(Timestamp::new(write.cycle + u64::from(self.sizes.forwarding_latency), Cause::OlderThread)))
    }
}

impl Core for SpeculativeThreads {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        match self.loops.advance(op, step, self.in_order.cycle.max(self.thread.oldest_at)) {
            Some(Boundary::FirstIteration) => {
                self.thread.started = self.in_order.cycle;
                self.inductions.enter_loop();
            }
            Some(Boundary::NextIteration) => self.spawn(pipeline, step),
            Some(Boundary::LoopEnd) => self.wait_to_be_oldest(pipeline, step),
            None => {}
        }
        if self.is_speculative() {
            self.thread.ops.push(*op);
        }
        let mut outcome = self.execute(pipeline, op, step);
        while let Err(violation) = outcome {
            outcome = self.restart(pipeline, steps, violation);
        }
    }

    fn forget_code(&mut self, pipeline: &mut Pipeline) {
        pipeline.idle_until(self.thread.oldest_at);
        self.in_order.cycle = self.in_order.cycle.max(self.thread.oldest_at);
        self.thread.ops.clear();
        self.loops = LoopChooser::new(&self.sizes);
    }
}
