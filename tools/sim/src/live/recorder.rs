//! Turns what one thread executes into batches.

use plait_frontend::ir::Event;
use plait_runtime::cpu::Cpu;
use plait_runtime::engine::{Leave, Tour, Watcher};
use plait_runtime::interpret::{self, Observer};

use super::Session;
use super::catalogue::{Catalogue, Entry};
use super::meter::Meter;
use super::route::{Clue, Walk};
use crate::stream::{Batch, BatchEnd, Executed, OpOutcome};

const BATCH_OPERATIONS: usize = 4096;
/// How many bytes of a repeated string operation one access stands for.
const PIECE: u64 = 32;

pub struct Recorder {
    catalogue: Catalogue,
    outbox: Outbox,
}

struct Outbox {
    session: Session,
    thread: u32,
    batch: Batch,
    meter: Meter,
}

impl Recorder {
    pub fn new(session: Session, thread: u32, catalogue: Catalogue, meter: Meter) -> Recorder {
        Recorder { catalogue, outbox: Outbox { session, thread, batch: Batch::default(), meter } }
    }
}

impl Outbox {
    #[cold]
    fn send(&mut self, then: BatchEnd) {
        self.batch.then = then;
        self.meter.empty_into(&mut self.batch.retired);
        self.session.hand_in(self.thread, &mut self.batch);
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

impl Watcher for Recorder {
    fn watch(&mut self, tour: &Tour, cpu: &mut Cpu) -> Leave {
        let Recorder { catalogue, outbox } = self;
        if catalogue.is_full() {
            outbox.send(BatchEnd::NewCode);
            catalogue.forget_code();
        }
        let entry = catalogue.entry(tour.region, &outbox.session, &mut outbox.batch);
        let mut listener = Listener { entry, walk: Walk::new(&entry.route, tour.entry), outbox };
        let left = tour.take(cpu, &mut listener);
        let Listener { mut walk, outbox, .. } = listener;
        walk.stop_at(cpu.regs.rip, &mut |place| outbox.meter.count(place));

        let is_on = outbox.meter.is_on();
        if let Some(last) = outbox.batch.ops.last_mut().filter(|last| is_on && last.outcome == OpOutcome::Taken) {
            last.address = cpu.regs.rip;
        }
        // The thread may now block or end, or its process may.
        let goes_on = matches!(left, Leave::Next | Leave::Event { event: Event::Hot, .. });
        if !goes_on || outbox.meter.is_interrupted() {
            outbox.send(BatchEnd::More);
            outbox.meter.settle();
        }
        left
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.outbox.send(BatchEnd::End);
    }
}

struct Listener<'a> {
    entry: &'a Entry,
    walk: Walk<'a>,
    outbox: &'a mut Outbox,
}

impl Listener<'_> {
    #[inline(never)]
    fn follow(&mut self, clue: &Clue, fate: interpret::Outcome) {
        self.walk.follow(clue, fate, &mut |place| self.outbox.meter.count(place));
    }
}

impl Observer for Listener<'_> {
    #[inline(always)]
    fn issued(&mut self, op: usize, fate: interpret::Outcome) {
        let (outcome, address) = match fate {
            interpret::Outcome::Done { address } => (OpOutcome::Done, address),
            interpret::Outcome::Taken => (OpOutcome::Taken, 0),
            interpret::Outcome::Skipped => (OpOutcome::Skipped, 0),
            interpret::Outcome::Deferred => (OpOutcome::Deferred, 0),
            interpret::Outcome::Faulted => (OpOutcome::Faulted, 0),
        };
        self.outbox.push(Executed { step: self.entry.first_step + op as u32, outcome, address });
        let clue = &self.entry.route.clues[op];
        if clue.is_telling() {
            self.follow(clue, fate);
        }
    }

    /// It issues twice, and the second has to wait for the first's results.
    fn replayed(&mut self, op: usize) {
        self.outbox.push(Executed { step: self.entry.first_step + op as u32, outcome: OpOutcome::Done, address: 0 });
    }

    fn repeated(&mut self, op: usize, before: [u64; 2], after: [u64; 2]) {
        let lengths = [0, 1].map(|pointer| before[pointer].abs_diff(after[pointer]));
        for offset in (0..lengths[1]).step_by(PIECE as usize) {
            for pointer in (0..2).filter(|&pointer| lengths[pointer] > 0) {
                let address = if before[1] < after[1] { before[pointer] + offset } else { before[pointer] - offset };
                let step = self.entry.first_piece(op) + pointer as u32;
                self.outbox.push(Executed { step, outcome: OpOutcome::Done, address });
            }
        }
    }
}
