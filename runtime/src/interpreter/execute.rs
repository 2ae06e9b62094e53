//! Carries out one operation on the registers and memory.

use plait_frontend::ir::{Effect, Op, Opcode, Reg};
use plait_frontend::state::Registers;

use super::decoded::{DecodedOp, OpKind};
use super::executor::{Executor, Flow};
use super::sink::{IssueOutcome, OperationSink};
use crate::memory::access;
use crate::vector;
use plait_frontend::ir::scalar::{self, Inputs};

impl<Sink: OperationSink> Executor<'_, Sink> {
    #[inline(always)]
    pub fn issue(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        if decoded.is_plain && !self.has_nat {
            let address = decoded.address(&self.cpu.regs);
            let flow = self.perform(decoded, index);
            self.report(index, flow, address)
        } else {
            self.issue_in_group(decoded, index)
        }
    }

    #[inline(always)]
    pub fn report(&mut self, index: usize, flow: Flow, address: u64) -> Flow {
        let outcome = match flow {
            Flow::Continue => IssueOutcome::Done { address },
            Flow::Exit | Flow::Resume => IssueOutcome::Taken,
            Flow::Fault | Flow::Deadline | Flow::Guard => IssueOutcome::Faulted,
        };
        self.sink.issued(index, outcome);
        flow
    }

    /// Does the operation's work, whatever its guard and the NaT bits say.
    #[inline(always)]
    pub fn perform(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let regs = &self.cpu.regs;
        match decoded.kind {
            OpKind::Copy => self.replace(decoded, decoded.b.read(regs)),
            OpKind::Lea => self.replace(decoded, decoded.address(regs)),
            OpKind::Load => match access::load(decoded.address(regs), decoded.bytes) {
                Ok(value) => self.replace(decoded, value),
                Err(fault) => self.fail(fault),
            },
            OpKind::Store => self.store(decoded.address(regs), decoded.bytes, decoded.b.read(regs)),
            OpKind::Compute => self.compute::<false>(decoded, index),
            OpKind::ComputeWithFlags => self.compute::<true>(decoded, index),
            OpKind::Branch => match decoded.opcode {
                Opcode::Branch(condition) if condition.holds(regs[decoded.flags_in]) => Flow::Exit,
                _ => Flow::Continue,
            },
            OpKind::Control => self.control(decoded, index),
            OpKind::Vector => self.vector(decoded, index),
            OpKind::Host => self.on_host(decoded, index),
            OpKind::RenamedX87 => self.renamed_x87(decoded, index),
            OpKind::BufferStore | OpKind::ConfirmStore => self.use_store_buffer(decoded, index),
            OpKind::Nothing => Flow::Continue,
        }
    }

    #[inline(always)]
    fn replace(&mut self, decoded: &DecodedOp, value: u64) -> Flow {
        if let Some(dst) = decoded.dst {
            self.cpu.regs[dst] = value & decoded.size.mask();
        }
        Flow::Continue
    }

    #[inline(always)]
    pub fn store(&mut self, address: u64, bytes: u8, value: u64) -> Flow {
        self.cpu.interpreter.alat.invalidate(address, bytes);
        // SAFETY: the guest has chosen the address.
        match unsafe { access::store_unchecked(address, bytes, value) } {
            Ok(()) => Flow::Continue,
            Err(fault) => self.fail(fault),
        }
    }

    /// An operation that goes wrong is run again on the host, which knows best what fault it gives.
    #[inline(always)]
    fn compute<const WRITES_FLAGS: bool>(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let regs = &self.cpu.regs;
        let [a, b, c] = [decoded.a.read(regs), decoded.b.read(regs), decoded.c.read(regs)];
        let mut inputs = Inputs { a, b, c, flags: regs[decoded.flags_in] };
        if decoded.loads {
            let Ok(loaded) = access::load(decoded.address(regs), decoded.bytes) else {
                return self.on_host(decoded, index);
            };
            for (input, source) in
                [(&mut inputs.a, &decoded.a), (&mut inputs.b, &decoded.b), (&mut inputs.c, &decoded.c)]
            {
                if source.is_memory {
                    *input = loaded;
                }
            }
        } else if matches!(decoded.opcode, Opcode::Lea) {
            inputs.b = decoded.address(regs);
        }
        let Some(outputs) = scalar::evaluate(decoded.opcode, decoded.size, inputs) else {
            return self.on_host(decoded, index);
        };
        if decoded.stores && self.store(decoded.address(&self.cpu.regs), decoded.bytes, outputs.first) == Flow::Fault {
            return Flow::Fault;
        }
        if let Some(dst) = decoded.dst {
            self.cpu.regs[dst] = outputs.first;
        }
        if let Some(dst2) = decoded.dst2 {
            self.cpu.regs[dst2] = outputs.second;
        }
        if WRITES_FLAGS {
            self.cpu.regs[decoded.flags_out] = outputs.flags;
        }
        Flow::Continue
    }

    #[inline(never)]
    fn vector(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let op = &self.region.code.ops[index];
        self.update_alat(decoded, op);
        match vector::perform(op, &mut self.cpu.regs) {
            Ok(()) => Flow::Continue,
            Err(fault) if fault.signal == libc::SIGFPE => self.fail(fault),
            // Processors differ in which byte they blame, and in what a gather leaves.
            Err(_) => self.on_host(decoded, index),
        }
    }

    pub fn update_alat(&mut self, decoded: &DecodedOp, op: &Op) {
        if op.effect() == Effect::Barrier {
            self.cpu.interpreter.alat.clear();
        } else if decoded.stores {
            self.cpu.interpreter.alat.invalidate(decoded.address(&self.cpu.regs), decoded.bytes);
        }
    }

    #[inline(never)]
    fn on_host(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let op = &self.region.code.ops[index];
        self.update_alat(decoded, op);
        let pointers = |regs: &Registers| [regs[Reg::RSI], regs[Reg::RDI]];
        let before = pointers(&self.cpu.regs);
        let flow = match decoded.thunk(op, &self.region.code[op.site]).run(self.cpu) {
            Ok(()) => Flow::Continue,
            Err(fault) => self.fail(fault),
        };
        if matches!(op.opcode, Opcode::String(_)) {
            self.sink.repeated(index, before, pointers(&self.cpu.regs));
        }
        flow
    }
}
