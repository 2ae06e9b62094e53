//! Jumps, checks, loop branches and frames.

use plait_frontend::ir::{Op, Opcode, Reg, Rotation, TraceId};

use super::core::{Core, Flow};
use super::execute::Observer;
use super::step::Step;
use crate::epic::{Overflow, STACKED};
use crate::memory::access;

fn exit_if(is_taken: bool) -> Flow {
    if is_taken { Flow::Exit } else { Flow::Onward }
}

impl<Watcher: Observer> Core<'_, Watcher> {
    pub fn control(&mut self, step: &Step, index: usize) -> Flow {
        let op = &self.program.code.ops[index];
        let [mut a, mut b] = [step.a.read(&self.cpu.regs), step.b.read(&self.cpu.regs)];
        if step.loads {
            match access::load(step.address(&self.cpu.regs), step.bytes) {
                Ok(loaded) if step.a.is_memory => a = loaded,
                Ok(loaded) => b = loaded,
                Err(fault) => return self.fail(fault),
            }
        }
        match step.opcode {
            Opcode::Jump => {
                self.destination = b;
                Flow::Exit
            }
            Opcode::BranchIfEqual => exit_if((a ^ b) & step.size.mask() == 0),
            Opcode::BranchIfDifferent => exit_if((a ^ b) & step.size.mask() != 0),
            Opcode::CountDown => {
                let count = access::load(b, 4).and_then(|old| access::store(b, 4, old.wrapping_sub(1)).map(|()| old));
                count.map_or_else(|fault| self.fail(fault), |old| exit_if(old == 0))
            }
            Opcode::Tally => {
                self.cpu.tallies.tally(op);
                Flow::Onward
            }
            Opcode::NoteIf(condition) if !condition.holds(self.cpu.regs[step.flags_in]) => Flow::Onward,
            Opcode::Note | Opcode::NoteIf(_) => {
                let noted = self.cpu.tallies.note(op, a, step.address(&self.cpu.regs));
                noted.map_or_else(|fault| self.fail(fault), |()| Flow::Onward)
            }
            Opcode::CheckNat => {
                let is_nat = self.is_nat(op.a.reg());
                self.cpu.failures.nat_recoveries += u64::from(is_nat);
                is_nat.then(|| self.cpu.tallies.count_failure(self.program.code[op.site].run));
                exit_if(is_nat)
            }
            Opcode::CheckAlat => exit_if(!self.check_alat(op, op.a.reg())),
            Opcode::CheckValue if (a ^ b) & step.size.mask() == 0 => Flow::Onward,
            Opcode::CheckValue => {
                self.count_failure(op, |failures| &mut failures.value_mispredictions);
                Flow::Exit
            }
            Opcode::Packed(pair) => self.run_pair(pair, step, op, index),
            Opcode::TestNat => {
                self.write(step.dst, self.is_nat(op.a.reg()).into());
                Flow::Onward
            }
            Opcode::CountedLoop => {
                self.write(step.dst, a.saturating_sub(1));
                exit_if(a != 0)
            }
            Opcode::CountedKernel | Opcode::WhileKernel => self.end_kernel(op, a, b),
            _ => self.change_frame(op, a as usize, b as usize).unwrap_or_else(|Overflow| self.illegal(op)),
        }
    }

    pub fn write(&mut self, reg: Option<Reg>, value: u64) {
        if let Some(reg) = reg {
            self.cpu.regs[reg] = value;
            self.cpu.nat[reg.index()] = false;
        }
    }

    fn end_kernel(&mut self, op: &Op, count: u64, stages: u64) -> Flow {
        let goes_on = count != 0;
        self.write(op.dst.reg(), count.saturating_sub(1));
        self.write(op.dst2, if goes_on { stages } else { stages.saturating_sub(1) });
        if let Some(rotation) = Rotation::of(op).filter(|_| goes_on || stages != 0) {
            for run in rotation.runs() {
                match run.start.checked_sub(Reg::SCALARS) {
                    Some(first) => self.cpu.regs.vectors[first..][..run.len()].rotate_right(1),
                    None => self.cpu.regs.scalars[run.clone()].rotate_right(1),
                }
                self.cpu.nat[run.clone()].rotate_right(1);
                self.cpu.interpreter.alat.rotate(run);
            }
            self.write(rotation.stage_predicate(), (goes_on && op.opcode == Opcode::CountedKernel).into());
        }
        exit_if(goes_on || stages > 1)
    }

    fn change_frame(&mut self, op: &Op, locals: usize, outputs: usize) -> Result<Flow, Overflow> {
        if op.opcode == Opcode::Allocate {
            return self.cpu.allocate_frame(locals, outputs).map(|()| Flow::Onward);
        }
        self.cpu.interpreter.alat.clear();
        if op.opcode == Opcode::CallFrame {
            if !self.has_nat {
                // They are saved with the frame, and may be in use by the time that it comes back.
                self.cpu.nat[STACKED].fill(false);
            }
            return self.cpu.call_frame(TraceId(self.trace.0 + 1)).map(|()| Flow::Exit);
        }
        Ok(self.cpu.return_frame().map_or(Flow::Exit, |TraceId(continuation)| {
            self.destination = continuation.into();
            Flow::Resume
        }))
    }
}
