//! Retires operations in program order: only here do they change the thread's registers and memory.

use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::ir::Size;
use plait_frontend::state::Vector;
use plait_translator::strand::{Execution, UpperHalf};

use super::memory::is_scalar;
use super::{Position, Slot, Stage, Window};
use crate::cpu::RegisterValue;
use crate::interpreter::executor::{Executor, Flow};
use crate::interpreter::{IssueOutcome, OperationSink};

const HALF: usize = size_of::<Vector>() / 2;

pub(super) enum Retired {
    Nothing,
    Operation,
    /// With the operation that ended it early, if one did.
    Trace(Option<(usize, Flow)>),
}

impl Slot<'_> {
    /// Does its work on the thread's own state.
    fn run_in_place<Sink: OperationSink>(&self, executor: &mut Executor<Sink>) -> Flow {
        executor.issue(&self.at.region.decoded_ops[self.op.index], self.op.index)
    }

    /// Makes the store and the results that it has been holding.
    fn commit<Sink: OperationSink>(&self, executor: &mut Executor<Sink>) -> Flow {
        let index = self.op.index;
        if self.is_skipped {
            executor.sink.issued(index, IssueOutcome::Skipped);
            return Flow::Continue;
        }
        if let Some(word) = self.stored.as_ref().and_then(|stored| stored.first_chunk()) {
            // Only its own instruction writes a vector whole or not at all.
            if !is_scalar(self.bytes()) {
                return self.run_in_place(executor);
            }
            if executor.store(self.address, self.at.region.decoded_ops[index].bytes, u64::from_le_bytes(*word))
                == Flow::Fault
            {
                return executor.report(index, Flow::Fault, self.address);
            }
        }
        for (destination, result) in self.op.destinations.iter().zip(&self.results) {
            let mut bytes = result.bytes;
            if let UpperHalf::Kept(source) | UpperHalf::Copied(source) = self.op.upper_half {
                let size = self.at.region.code.ops[index].size;
                let end = if size == Size::V256 { size_of::<Vector>() } else { bytes.len() };
                bytes[HALF..end].copy_from_slice(&executor.cpu.regs.wide_vector(source)[HALF..end]);
            }
            RegisterValue { reg: destination.reg, bytes, is_nat: false }.restore(executor.cpu);
        }
        executor.destination = self.exit.unwrap_or(0);
        executor.report(index, if self.exit.is_some() { Flow::Exit } else { Flow::Continue }, self.address)
    }
}

impl Window<'_> {
    /// Retires the oldest operation, if it has finished.
    pub(super) fn retire<Sink: OperationSink>(&mut self, executor: &mut Executor<Sink>) -> Retired {
        let age = self.oldest;
        let Some(slot) = self.slots.front().filter(|slot| slot.bank == self.oldest_bank) else {
            let is_being_launched = self.banks.len() == 1 && matches!(self.next, Some((_, false)));
            return if is_being_launched { Retired::Nothing } else { self.end_trace(None) };
        };
        let Slot { at, op, .. } = *slot;
        let is_replayed = slot.stage == Stage::WrittenBack && (slot.has_passed_store || slot.has_lost_its_value());
        let flow = match slot.stage {
            _ if is_replayed => {
                executor.cpu.interpreter.window.replayed_loads += 1;
                slot.run_in_place(executor)
            }
            Stage::WrittenBack => slot.commit(executor),
            Stage::Deferred => self.finish_deferred(executor),
            Stage::Waiting if op.execution == Execution::Barrier && self.is_ready(age) => {
                let head = self.heads.iter().position(|&head| head == age);
                self.leave_head(head.expect("nothing is before the oldest operation in its strand"));
                self.finish_deferred(executor)
            }
            Stage::Waiting | Stage::Issued => return Retired::Nothing,
        };
        self.remove_oldest(flow, executor.destination);

        if is_replayed || executor.has_nat || !matches!(flow, Flow::Continue | Flow::Exit) {
            self.squash_all(executor.cpu);
        }
        match flow {
            Flow::Continue if executor.has_nat => {
                executor.resumes_at = Some(op.index + 1);
                Retired::Trace(executor.run_bundles())
            }
            Flow::Continue if is_replayed => {
                self.restart(Position { place: at.place + 1, ..at }, executor.cpu);
                Retired::Operation
            }
            Flow::Continue => Retired::Operation,
            _ => self.end_trace(Some((op.index, flow))),
        }
    }

    fn finish_deferred<Sink: OperationSink>(&mut self, executor: &mut Executor<Sink>) -> Flow {
        let slot = &mut self.slots[0];
        let flow = slot.run_in_place(executor);
        slot.take_results(executor.cpu, false);
        let exit = slot.exit_after(flow, executor.destination);
        self.write_back(self.oldest);
        self.resolve(self.oldest, exit, executor.cpu);
        flow
    }

    /// Also teaches the predictor where it went.
    fn remove_oldest(&mut self, flow: Flow, destination: u64) {
        let slot = &self.slots[0];
        let exit = slot.exit_after(flow, destination);
        slot.op.was_taken.store(exit.is_some(), Relaxed);
        if let Some(destination) = exit {
            slot.op.last_destination.store(destination, Relaxed);
        }
        for queue in [&mut self.loads, &mut self.stores] {
            if queue.front() == Some(&self.oldest) {
                queue.pop_front();
            }
        }
        self.slots.pop_front();
        self.oldest += 1;
    }

    fn end_trace(&mut self, ended: Option<(usize, Flow)>) -> Retired {
        self.spare_banks.extend(self.banks.pop_front().map(|(_, bank)| bank));
        self.oldest_bank += 1;
        Retired::Trace(ended)
    }
}
