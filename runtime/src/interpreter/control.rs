//! Jumps, checks, loop branches, frames and instrumentation.

use plait_frontend::ir::speculation::PredictorUse;
use plait_frontend::ir::{Append, Guard, LogWrite, Op, Opcode, Reg, Rotation, ScopeEdge, TraceId};

use super::decoded::DecodedOp;
use super::executor::{Executor, Flow};
use super::sink::OperationSink;
use crate::cpu::{Overflow, Record, STACKED, Table};
use crate::memory::access::{self, Fault};

fn exit_if(is_taken: bool) -> Flow {
    if is_taken { Flow::Exit } else { Flow::Continue }
}

/// Gives the old count.
fn count_down(counter: u64) -> Result<u64, Fault> {
    let old = access::load(counter, 4)?;
    // SAFETY: it is one of the dispatcher's counters, which are atomic.
    unsafe { access::store_unchecked(counter, 4, old.wrapping_sub(1)) }?;
    Ok(old)
}

impl<Sink: OperationSink> Executor<'_, Sink> {
    pub fn control(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let op = &self.region.code.ops[index];
        let [mut a, mut b] = [decoded.a.read(&self.cpu.regs), decoded.b.read(&self.cpu.regs)];
        if decoded.loads {
            match access::load(decoded.address(&self.cpu.regs), decoded.bytes) {
                Ok(loaded) if decoded.a.is_memory => a = loaded,
                Ok(loaded) => b = loaded,
                Err(fault) => return self.fail(fault),
            }
        }
        match decoded.opcode {
            Opcode::Jump => {
                self.destination = b;
                Flow::Exit
            }
            Opcode::BranchIfEqual => exit_if((a ^ b) & decoded.size.mask() == 0),
            Opcode::BranchIfDifferent => exit_if((a ^ b) & decoded.size.mask() != 0),
            Opcode::CountDown => match count_down(b) {
                Ok(old) => exit_if(old == 0),
                Err(fault) => self.fail(fault),
            },
            Opcode::SafePoint if Guard::of(op).is_some_and(|guard| guard.stops(|reg| self.cpu.regs[reg])) => {
                Flow::Guard
            }
            Opcode::SafePoint => Flow::Continue,
            Opcode::Tally => match ScopeEdge::of(op) {
                Some(edge) => self.cross_scope_edge(edge, a),
                None => self.count_block(op),
            },
            Opcode::NoteIf(condition) if !condition.holds(self.cpu.regs[decoded.flags_in]) => Flow::Continue,
            Opcode::Note | Opcode::NoteIf(_) => self.append_record(op, a, decoded.address(&self.cpu.regs)),
            Opcode::CheckValue | Opcode::TestNat if let Some(usage) = PredictorUse::of(op) => {
                self.use_predictor(usage, op)
            }
            Opcode::CheckNat if self.is_nat(op.a.reg()) => {
                self.cpu.failures.nat_recoveries += 1;
                self.count_block_failure(op);
                Flow::Exit
            }
            Opcode::CheckNat => Flow::Continue,
            Opcode::CheckAlat => exit_if(!self.check_alat(op, op.a.reg())),
            Opcode::CheckValue if (a ^ b) & decoded.size.mask() == 0 => Flow::Continue,
            Opcode::CheckValue => {
                self.count_failure(op, |failures| &mut failures.value_mispredictions);
                Flow::Exit
            }
            Opcode::Packed(pair) => self.run_pair(pair, decoded, op, index),
            Opcode::TestNat => {
                self.write(decoded.dst, self.is_nat(op.a.reg()).into());
                Flow::Continue
            }
            Opcode::CountedLoop => {
                self.write(decoded.dst, a.saturating_sub(1));
                exit_if(a != 0)
            }
            Opcode::CountedKernel | Opcode::WhileKernel => self.end_kernel(op, a, b),
            _ => match self.change_frame(op, a as usize, b as usize) {
                Ok(flow) => flow,
                Err(Overflow) => self.illegal(op),
            },
        }
    }

    fn count_block(&mut self, op: &Op) -> Flow {
        if !self.cpu.clock.advance(op.b.constant().unwrap_or(0) as u64) {
            return Flow::Deadline;
        }
        if let Some(block) = op.a.constant() {
            self.cpu.counters.increment(Table::Executions, block as u32);
        }
        Flow::Continue
    }

    fn cross_scope_edge(&mut self, edge: ScopeEdge, stack: u64) -> Flow {
        let (from, to) = if edge == ScopeEdge::Open { (0, stack) } else { (stack, 0) };
        if self.cpu.counters.scope == from {
            self.cpu.counters.set_scope(to);
        }
        Flow::Continue
    }

    fn append_record(&mut self, op: &Op, value: u64, address: u64) -> Flow {
        let Append { tag, later_instructions, unless_within, .. } = Append::of(op).unwrap_or_default();
        let clock = self.cpu.clock.running.wrapping_sub(later_instructions.into());
        let written = match LogWrite::of(op) {
            Some(write) => self.cpu.counters.log.write(write, address),
            None if unless_within.is_some_and(|values| values.contains(&value)) => Ok(()),
            None => self.cpu.counters.append(Record { tag, value, address, clock }),
        };
        match written {
            Ok(()) => Flow::Continue,
            Err(fault) => self.fail(fault),
        }
    }

    pub fn write(&mut self, reg: Option<Reg>, value: u64) {
        if let Some(reg) = reg {
            self.cpu.regs[reg] = value;
            self.cpu.nat[reg.index()] = false;
        }
    }

    /// The branch that ends the kernel of a pipelined loop.
    fn end_kernel(&mut self, op: &Op, count: u64, stages: u64) -> Flow {
        let goes_on = count != 0;
        self.write(op.dst.reg(), count.saturating_sub(1));
        self.write(op.dst2, if goes_on { stages } else { stages.saturating_sub(1) });
        if (goes_on || stages != 0)
            && let Some(rotation) = Rotation::of(op)
        {
            for run in rotation.runs() {
                match run.start.checked_sub(Reg::SCALARS) {
                    Some(first) => {
                        self.cpu.regs.vectors[first..][..run.len()].rotate_right(1);
                        if let Some(upper_halves) = self.cpu.regs.upper_halves.0.get_mut(first..first + run.len()) {
                            upper_halves.rotate_right(1);
                        }
                    }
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
            return self.cpu.allocate_frame(locals, outputs).map(|()| Flow::Continue);
        }
        self.cpu.interpreter.alat.clear();
        if op.opcode == Opcode::CallFrame {
            if !self.has_nat {
                // They are saved with the frame, and may be in use by the time that it comes back.
                self.cpu.nat[STACKED].fill(false);
            }
            return self.cpu.call_frame(TraceId(self.trace.0 + 1)).map(|()| Flow::Exit);
        }
        let Some(TraceId(continuation)) = self.cpu.return_frame() else { return Ok(Flow::Exit) };
        self.destination = continuation.into();
        Ok(Flow::Resume)
    }
}
