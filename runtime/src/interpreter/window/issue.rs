//! Issues operations from the heads of their strands, and writes their results back.

use plait_frontend::ir::Target;
use plait_translator::strand::{Execution, UpperHalf};

use super::memory::Buffer;
use super::plan::{BUFFER_POINTER, Location};
use super::{Age, Slot, Stage, Value, Window};
use crate::cpu::{Cpu, RegisterValue};
use crate::interpreter::executor::{Executor, Flow};

/// The operation cannot be carried out ahead of its turn.
pub(super) struct MustBeOldest;

impl Slot<'_> {
    /// What [`Slot::exit`] is, after this flow. `destination` is the executor's.
    pub(super) fn exit_after(&self, flow: Flow, destination: u64) -> Option<u64> {
        let code = &self.at.region.code;
        let exit = code.ops[self.op.index].exit.filter(|_| flow == Flow::Exit)?;
        Some(if matches!(code[exit].target, Target::Indirect | Target::Return) { destination } else { 0 })
    }

    pub(super) fn take_results(&mut self, cpu: &Cpu, lacks_upper_half: bool) {
        for (result, destination) in self.results.iter_mut().zip(&self.op.destinations) {
            *result = Value { bytes: RegisterValue::of(destination.reg, cpu).bytes, lacks_upper_half };
        }
    }
}

impl Window<'_> {
    /// Issues from a head that is ready, if one is. A barrier is left to retirement.
    pub(super) fn issue(&mut self, cpu: &mut Cpu) -> bool {
        let count = self.heads.len();
        let first = cpu.interpreter.random.usize(..count.max(1));
        let may_issue = |age| self.slot(age).op.execution != Execution::Barrier && self.is_ready(age);
        let Some(head) = (first..count).chain(0..first).find(|&head| may_issue(self.heads[head])) else { return false };
        let age = self.leave_head(head);
        cpu.interpreter.window.overlapped_operations += u64::from(self.slot(age).bank > self.oldest_bank);
        if self.slot(age).op.execution == Execution::AtIssue
            && let Ok(exit) = self.execute(age, cpu)
        {
            self.slot_mut(age).stage = Stage::Issued;
            self.to_write_back.push(age);
            self.resolve(age, exit, cpu);
        }
        true
    }

    pub(super) fn is_ready(&self, age: Age) -> bool {
        let slot = self.slot(age);
        let is_written = |&producer: &Age| self.in_flight(producer).is_none_or(|it| it.stage == Stage::WrittenBack);
        slot.producers[..slot.op.sources.len()].iter().all(is_written)
            && self.bank(slot.bank).scoreboard.allows(&slot.at.trace_plan().rules, slot.op.index)
    }

    /// Moves the scoreboard and the strand past the operation at a head, which is then deferred until it does its work.
    pub(super) fn leave_head(&mut self, head: usize) -> Age {
        let age = self.heads.swap_remove(head);
        let slot = self.slot_mut(age);
        slot.stage = Stage::Deferred;
        let Slot { at, op, bank, next_in_strand, .. } = *slot;
        self.heads.extend(next_in_strand);
        self.banks[bank - self.oldest_bank].1.scoreboard.issue(&at.trace_plan().rules, op.index);
        age
    }

    /// The value of a source, unless the thread's register has it.
    fn value_in_flight(&self, slot: &Slot, source: Location, producer: Age) -> Option<Value> {
        if let Some(private) = source.private {
            return Some(self.bank(slot.bank).values[usize::from(private)]);
        }
        let producer = self.in_flight(producer)?;
        let position = producer.op.destinations.iter().position(|result| result.reg == source.reg)?;
        Some(producer.results[position])
    }

    /// Lends the operation the thread's registers, with its own sources in them. Gives the exit that it takes.
    fn execute(&mut self, age: Age, cpu: &mut Cpu) -> Result<Option<u64>, MustBeOldest> {
        let mut displaced = std::mem::take(&mut self.displaced);
        let slot = self.slot(age);
        let written = slot.op.destinations.iter().map(|destination| destination.reg).chain([BUFFER_POINTER]);
        displaced.extend(written.map(|reg| RegisterValue::of(reg, cpu)));
        let mut lacks_upper_half = false;
        for (&source, &producer) in slot.op.sources.iter().zip(&slot.producers) {
            if let Some(value) = self.value_in_flight(slot, source, producer) {
                let retired = RegisterValue::of(source.reg, cpu);
                displaced.push(retired);
                RegisterValue { bytes: value.bytes, ..retired }.restore(cpu);
                lacks_upper_half |= value.lacks_upper_half;
            }
        }
        let rip = cpu.regs.rip;
        let mxcsr = cpu.regs.float.mxcsr;

        let upper_half = slot.op.upper_half;
        let is_possible = !(lacks_upper_half && upper_half == UpperHalf::Needed);
        let exit = if is_possible { self.perform(age, cpu) } else { Err(MustBeOldest) };
        let slot = self.slot_mut(age);
        let results_lack_it = match upper_half {
            _ if slot.is_skipped => lacks_upper_half,
            UpperHalf::Kept(_) => true,
            UpperHalf::Copied(_) => lacks_upper_half,
            _ => false,
        };
        slot.take_results(cpu, results_lack_it && slot.op.destinations.iter().any(|it| it.reg.is_vector()));

        displaced.drain(..).rev().for_each(|retired| retired.restore(cpu));
        self.displaced = displaced;
        cpu.regs.rip = rip;
        // A flag that it raises must not be seen before it retires.
        if std::mem::replace(&mut cpu.regs.float.mxcsr, mxcsr) == mxcsr { exit } else { Err(MustBeOldest) }
    }

    fn perform(&mut self, age: Age, cpu: &mut Cpu) -> Result<Option<u64>, MustBeOldest> {
        let slot = self.slot_mut(age);
        let Slot { at, op, .. } = *slot;
        let decoded = &at.region.decoded_ops[op.index];
        slot.is_skipped = at.region.code.ops[op.index].guard.is_some_and(|guard| cpu.regs[guard] == 0);
        if slot.is_skipped {
            return Ok(None);
        }
        slot.address = decoded.address(&cpu.regs);
        let mut buffer = Buffer::aligned_like(slot.address);
        if decoded.loads {
            *buffer.contents() = self.load(age)?;
        }
        cpu.regs[BUFFER_POINTER] = buffer.contents().as_mut_ptr() as u64;

        let buffered = &at.plan.buffered;
        let unobserved = &mut ();
        let mut executor = Executor::new(buffered, cpu, unobserved);
        let flow = executor.perform(&buffered.decoded_ops[op.index], op.index);
        if !matches!(flow, Flow::Continue | Flow::Exit) {
            return Err(MustBeOldest);
        }
        if decoded.stores {
            self.store(age, *buffer.contents());
        }
        Ok(self.slot(age).exit_after(flow, executor.destination))
    }

    /// Lets one operation finish, if any is under way.
    pub(super) fn write_back_any(&mut self, cpu: &mut Cpu) -> bool {
        if self.to_write_back.is_empty() {
            return false;
        }
        let age = self.to_write_back.swap_remove(cpu.interpreter.random.usize(..self.to_write_back.len()));
        self.write_back(age);
        true
    }

    pub(super) fn write_back(&mut self, age: Age) {
        let slot = &mut self.slots[(age - self.oldest) as usize];
        slot.stage = Stage::WrittenBack;
        let bank = &mut self.banks[slot.bank - self.oldest_bank].1;
        bank.scoreboard.write_back(&slot.at.trace_plan().rules, slot.op.index);
        for (destination, &result) in slot.op.destinations.iter().zip(&slot.results) {
            if let Some(private) = destination.private {
                bank.values[usize::from(private)] = result;
            }
        }
    }
}
