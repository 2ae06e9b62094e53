//! Carries out one operation on the registers and memory.

use plait_frontend::ir::{Effect, Opcode, Reg};
use plait_frontend::state::Registers;

use super::core::{Core, Flow};
use super::scalar::{self, Inputs};
use super::step::{Step, Work};
use crate::memory::access;

/// What became of an operation that issued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It did its work. `address` means something only if it accesses memory.
    Done {
        address: u64,
    },
    /// It took its exit.
    Taken,
    /// Its guard was 0, or it is an `ld.c` that found its entry.
    Skipped,
    /// It made its results NaT.
    Deferred,
    Faulted,
}

/// Sees the stream of operations that an engine issues, each by its index in the translation.
pub trait Observer {
    fn issued(&mut self, op: usize, outcome: Outcome);

    /// Comes just before that for a repeated string operation, with RSI and RDI as it found them and as it left them.
    fn repeated(&mut self, _op: usize, _before: [u64; 2], _after: [u64; 2]) {}

    /// Comes just before it too, for a packed pair that has to run again at full width.
    fn replayed(&mut self, _op: usize) {}
}

impl<Function: FnMut(usize, Outcome)> Observer for Function {
    #[inline(always)]
    fn issued(&mut self, op: usize, outcome: Outcome) {
        self(op, outcome)
    }
}

impl<Watcher: Observer> Core<'_, Watcher> {
    #[inline(always)]
    pub fn issue(&mut self, step: &Step, index: usize) -> Flow {
        if step.is_plain && !self.has_nat {
            let address = step.address(&self.cpu.regs);
            let flow = self.perform(step, index);
            self.report(index, flow, address)
        } else {
            self.issue_in_group(step, index)
        }
    }

    #[inline(always)]
    pub fn report(&mut self, index: usize, flow: Flow, address: u64) -> Flow {
        let outcome = match flow {
            Flow::Onward => Outcome::Done { address },
            Flow::Exit | Flow::Resume => Outcome::Taken,
            Flow::Fault => Outcome::Faulted,
        };
        self.observer.issued(index, outcome);
        flow
    }

    /// Does the operation's work, whatever its guard and the NaT bits say.
    #[inline(always)]
    pub fn perform(&mut self, step: &Step, index: usize) -> Flow {
        let regs = &self.cpu.regs;
        match step.work {
            Work::Copy => self.replace(step, step.b.read(regs)),
            Work::Lea => self.replace(step, step.address(regs)),
            Work::Load => match access::load(step.address(regs), step.bytes) {
                Ok(value) => self.replace(step, value),
                Err(fault) => self.fail(fault),
            },
            Work::Store => self.store(step, step.address(regs), step.b.read(regs)),
            Work::Compute => self.compute::<false>(step, index),
            Work::ComputeWithFlags => self.compute::<true>(step, index),
            Work::Branch => match step.opcode {
                Opcode::Branch(condition) if condition.holds(regs[step.flags_in]) => Flow::Exit,
                _ => Flow::Onward,
            },
            Work::Control => self.control(step, index),
            Work::Host => self.on_host(step, index),
            Work::Nothing => Flow::Onward,
        }
    }

    #[inline(always)]
    fn replace(&mut self, step: &Step, value: u64) -> Flow {
        if let Some(dst) = step.dst {
            self.cpu.regs[dst] = value & step.size.mask();
        }
        Flow::Onward
    }

    #[inline(always)]
    fn store(&mut self, step: &Step, address: u64, value: u64) -> Flow {
        self.cpu.interpreter.alat.invalidate(address, step.bytes);
        access::store(address, step.bytes, value).map_or_else(|fault| self.fail(fault), |()| Flow::Onward)
    }

    /// An operation that goes wrong is run again on the host, which knows best what fault it gives.
    #[inline(always)]
    fn compute<const FLAGS: bool>(&mut self, step: &Step, index: usize) -> Flow {
        let regs = &self.cpu.regs;
        let [a, b, c] = [step.a.read(regs), step.b.read(regs), step.c.read(regs)];
        let mut inputs = Inputs { a, b, c, flags: regs[step.flags_in] };
        if step.loads {
            let Ok(loaded) = access::load(step.address(regs), step.bytes) else { return self.on_host(step, index) };
            for (input, source) in [(&mut inputs.a, &step.a), (&mut inputs.b, &step.b), (&mut inputs.c, &step.c)] {
                *input = if source.is_memory { loaded } else { *input };
            }
        } else if matches!(step.opcode, Opcode::Lea) {
            inputs.b = step.address(regs);
        }
        let Some(outputs) = scalar::evaluate(step.opcode, step.size, inputs) else { return self.on_host(step, index) };
        if step.stores && self.store(step, step.address(&self.cpu.regs), outputs.first) == Flow::Fault {
            return Flow::Fault;
        }
        if let Some(dst) = step.dst {
            self.cpu.regs[dst] = outputs.first;
        }
        if let Some(dst2) = step.dst2 {
            self.cpu.regs[dst2] = outputs.second;
        }
        if FLAGS {
            self.cpu.regs[step.flags_out] = outputs.flags;
        }
        Flow::Onward
    }

    #[inline(never)]
    fn on_host(&mut self, step: &Step, index: usize) -> Flow {
        let op = &self.program.code.ops[index];
        if op.effect() == Effect::Barrier {
            self.cpu.interpreter.alat.clear();
        } else if step.stores {
            self.cpu.interpreter.alat.invalidate(step.address(&self.cpu.regs), step.bytes);
        }
        let pointers = |regs: &Registers| [regs[Reg::RSI], regs[Reg::RDI]];
        let before = pointers(&self.cpu.regs);
        let flow = step
            .kernel(op, &self.program.code[op.site])
            .run(self.cpu)
            .map_or_else(|fault| self.fail(fault), |()| Flow::Onward);
        if matches!(op.opcode, Opcode::String(_)) {
            self.observer.repeated(index, before, pointers(&self.cpu.regs));
        }
        flow
    }
}
