//! Turns what one thread executes into batches.

use plait_frontend::ir::Event;
use plait_runtime::cpu::ExitReason;
use plait_runtime::interpreter::{IssueOutcome, ObservedRegion, OperationSink};

use super::Session;
use super::catalogue::{Catalogue, Entry};
use super::meter::{Meter, Stage};
use super::selection::SelectedCall;
use crate::describe::PIECE_BYTES;
use crate::stream::{Batch, BatchEnd, Executed, OpOutcome};

const BATCH_OPERATIONS: usize = 4096;

pub struct Recorder {
    session: Session,
    thread: u32,
    catalogue: Catalogue,
    /// That of the region which the thread is in.
    entry: Entry,
    batch: Batch,
    meter: Meter,
    pub call: SelectedCall,
}

impl Recorder {
    pub fn new(session: Session, thread: u32, catalogue: Catalogue, meter: Meter, call: SelectedCall) -> Recorder {
        let batch = Batch { is_uncounted: true, ..Batch::default() };
        Recorder { session, thread, catalogue, entry: Entry::default(), batch, meter, call }
    }

    #[cold]
    pub fn send(&mut self, then: BatchEnd) {
        self.batch.then = then;
        self.meter.empty_into(&mut self.batch.retired);
        self.session.hand_in(self.thread, &self.batch);
        self.batch.clear();
    }

    /// Starts a batch of the other kind if the new quota needs one.
    #[cold]
    fn renew(&mut self) {
        self.meter.renew(self.call.is_under_way());
        if self.meter.is_on() && self.batch.is_uncounted != (self.meter.stage != Stage::Measuring) {
            self.send(BatchEnd::More);
            self.batch.is_uncounted ^= true;
        }
    }

    #[inline]
    fn push(&mut self, op: Executed) {
        if self.meter.is_on() {
            if self.batch.ops.len() == BATCH_OPERATIONS {
                self.send(BatchEnd::More);
            }
            self.batch.ops.push(op);
        }
    }
}

impl OperationSink for Recorder {
    #[inline]
    fn enter(&mut self, region: &ObservedRegion) {
        if self.catalogue.is_full() {
            self.send(BatchEnd::NewCode);
            self.catalogue.forget_code();
        }
        self.entry = self.catalogue.entry(region, &self.session, &mut self.batch);
    }

    #[inline]
    fn start_at(&mut self, rip: u64, stack_pointer: u64) {
        let has_changed = self.call.arrive(self.entry.selected_head == Some(rip), stack_pointer);
        if has_changed || !self.meter.has_quota() {
            self.renew();
        }
    }

    #[inline(always)]
    fn issued(&mut self, op: usize, outcome: IssueOutcome) {
        let (outcome, address) = match outcome {
            IssueOutcome::Done { address } => (OpOutcome::Done, address),
            IssueOutcome::Taken => (OpOutcome::Taken, 0),
            IssueOutcome::Skipped => (OpOutcome::Skipped, 0),
            IssueOutcome::Deferred => (OpOutcome::Deferred, 0),
            IssueOutcome::Faulted => (OpOutcome::Faulted, 0),
        };
        self.push(Executed { step: self.entry.first_step + op as u32, outcome, address });
    }

    /// It issues twice, and the second has to wait for the first's results.
    fn replayed(&mut self, op: usize) {
        self.push(Executed { step: self.entry.first_step + op as u32, outcome: OpOutcome::Done, address: 0 });
    }

    fn repeated(&mut self, op: usize, before: [u64; 2], after: [u64; 2]) {
        let first_piece = self.catalogue.first_piece(self.entry.first_step + op as u32);
        let lengths = [0, 1].map(|pointer| before[pointer].abs_diff(after[pointer]));
        for offset in (0..lengths[1]).step_by(PIECE_BYTES.into()) {
            for pointer in (0..2).filter(|&pointer| lengths[pointer] > 0) {
                let address = if before[1] < after[1] { before[pointer] + offset } else { before[pointer] - offset };
                self.push(Executed { step: first_piece + pointer as u32, outcome: OpOutcome::Done, address });
            }
        }
    }

    #[inline]
    fn retired(&mut self, instruction: u32) {
        if !self.meter.has_quota() {
            self.renew();
        }
        if self.meter.has_quota() {
            self.meter.count(self.catalogue.place_of(self.entry, instruction));
        }
    }

    #[inline]
    fn leave(&mut self, reason: ExitReason, rip: u64) {
        if self.meter.is_on()
            && let Some(last) = self.batch.ops.last_mut().filter(|last| last.outcome == OpOutcome::Taken)
        {
            last.address = rip;
        }
        // The thread may now block or end, or its process may.
        let goes_on = matches!(reason, ExitReason::Next | ExitReason::Event { event: Event::Hot, .. });
        if !goes_on || self.meter.is_interrupted() {
            self.send(BatchEnd::More);
            self.meter.settle();
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.send(BatchEnd::End);
    }
}
