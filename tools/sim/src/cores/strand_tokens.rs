//! The strand core, on a machine that does not retire in order. Each strand issues in order, one operation at a time, on
//! the units of its cluster, and only the scoreboard and tokens tie the strands together.
//!
//! The patent does not say what happens at an exit. Here the next trace's strands are launched on a prediction, in the
//! next of a few banks of registers, so that only values pass from one trace to another.

use plait_frontend::ir::Reg;
use plait_translator::strand::MAX_STRANDS;

use super::Core;
use crate::cause::Cause;
use crate::parts::PredictedOp;
use crate::pipeline::Pipeline;
use crate::setup::Setup;
use crate::stream::{OpOutcome, Step};
use crate::timestamp::Timestamp;

pub struct TokenStrands {
    /// When each bank is free for another trace.
    banks: Vec<u64>,
    bank: usize,
    /// When the current trace's strands started, and the cycle after every operation so far has issued.
    launched: u64,
    finished: u64,
    /// When each strand may issue again.
    heads: [u64; MAX_STRANDS],
    /// When a source with a sync bit cleared each register's two bits.
    freed: Box<[Timestamp; Reg::COUNT]>,
    /// The bank that holds each register's latest value.
    written_in: Box<[u8; Reg::COUNT]>,
    /// When the token of the operation at each position is available.
    tokens: Vec<Timestamp>,
}

impl TokenStrands {
    pub fn new(setup: &Setup) -> TokenStrands {
        TokenStrands {
            banks: vec![0; setup.parts.traces_in_flight as usize],
            bank: 0,
            launched: 0,
            finished: 0,
            heads: [0; MAX_STRANDS],
            freed: Box::new([Timestamp::default(); Reg::COUNT]),
            written_in: Box::new([0; Reg::COUNT]),
            tokens: vec![Timestamp::default(); 1 << u16::BITS],
        }
    }

    fn launch(&mut self) {
        self.banks[self.bank] = self.finished;
        self.bank = (self.bank + 1) % self.banks.len();
        self.launched = self.banks[self.bank].max(self.launched + 1);
        self.heads = [0; MAX_STRANDS];
    }

    /// When the tag comparisons have all woken an operation that is at the head of its strand from `at_head`.
    fn wake_up(&self, pipeline: &mut Pipeline, op: &PredictedOp, step: &Step, at_head: u64) -> Timestamp {
        let Pipeline { scoreboard, slots, .. } = pipeline;
        let arrival = |time: Timestamp| time.seen_from(step.cluster, scoreboard.crossing).cycle();
        // 1: a destination against a source. This covers 4, a source with a sync bit against a later source, because a
        // reader that follows the freeing of one value belongs to the next, whose write-back is what it waits for.
        let mut woken = scoreboard.sources(op, step).max(Timestamp::at(at_head));
        let mut freed = 0;
        for &destination in step.destinations.iter() {
            // 2: a source with a sync bit against a destination with one.
            if destination.has_sync_bit() {
                freed = freed.max(arrival(self.freed[destination.index()]));
            }
            // 3: a destination against a destination, which is the busy bit.
            if usize::from(self.written_in[destination.index()]) == self.bank && op.outcome != OpOutcome::Skipped {
                woken = woken.max(scoreboard.ready(destination));
            }
        }
        let signalled = step.waits.iter().map(|&signaller| arrival(self.tokens[usize::from(signaller)])).max();
        for (cycle, cause) in [(freed, Cause::SyncBit), (signalled.unwrap_or(0), Cause::Token)] {
            woken = slots.hold(woken, Timestamp::new(cycle, cause), step.centre);
        }
        woken
    }
}

impl Core for TokenStrands {
    fn time(&mut self, pipeline: &mut Pipeline, steps: &[Step], ops: &[PredictedOp]) {
        let op = &ops[0];
        let step = &steps[op.step as usize];
        if step.position == 0 {
            self.launch();
        }
        self.launched = pipeline.fetch(op, step, Timestamp::at(self.launched));
        let ready = self.wake_up(pipeline, op, step, self.launched.max(self.heads[usize::from(step.strand)]));
        let next = pipeline.issue(op, step, ready, step.local_units).cycle + 1;

        self.heads[usize::from(step.strand)] = next;
        self.finished = self.finished.max(next);
        // A token holds no data, so it does not wait for a load's.
        let signal = Timestamp::at(next).on(step.cluster);
        self.tokens[usize::from(step.position)] = signal;
        for source in step.sources.iter().filter(|source| source.has_sync_bit()) {
            self.freed[source.index()] = signal;
        }
        for destination in step.destinations.iter() {
            self.written_in[destination.index()] = self.bank as u8;
        }
    }
}
