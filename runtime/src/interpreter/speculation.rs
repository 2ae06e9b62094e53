//! Guards, NaT bits and speculative loads and stores: what surrounds an operation's own work.

use plait_frontend::ir::{Access, Op, Reg};

use super::decoded::{DecodedOp, OpKind};
use super::executor::{Executor, Flow};
use super::sink::{IssueOutcome, OperationSink};
use crate::cpu::{BufferedStore, Failures, NatUse, Table, nat_use};
use crate::memory::access::Fault;

impl<Sink: OperationSink> Executor<'_, Sink> {
    pub fn issue_speculating(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let op = &self.region.code.ops[index];
        if op.guard.is_some_and(|guard| self.cpu.regs[guard] == 0) && !self.is_nat(op.guard) {
            return self.skip(index, IssueOutcome::Skipped);
        }
        if self.has_nat && nat_use(op).sources(op).any(|source| self.cpu.nat[source.index()]) {
            if nat_use(op) == NatUse::Passes {
                return self.defer(op, index);
            }
            let flow = self.illegal(op);
            return self.report(index, flow, 0);
        }
        if op.access == Access::Check && decoded.loads && self.check_alat(op, decoded.dst) {
            return self.skip(index, IssueOutcome::Skipped);
        }

        let address = decoded.address(&self.cpu.regs);
        let float_flags = (self.cpu.regs.float.mxcsr, self.cpu.regs.float.status);
        let buffer = &self.cpu.interpreter.store_buffer;
        let flow = match op.access {
            Access::Speculative if decoded.loads && buffer.overlaps(address, decoded.bytes) => {
                self.load_from_buffer(decoded, index, address)
            }
            _ => self.perform(decoded, index),
        };
        let float = &mut self.cpu.regs.float;
        if (flow == Flow::Fault || (float.mxcsr, float.status) != float_flags) && !op.may_fault() && op.exit.is_none() {
            (float.mxcsr, float.status) = float_flags;
            // A fault is costly even if no check ever sees it. A flag is not.
            if flow == Flow::Fault {
                self.cpu.failures.blame(&self.region.code[op.site]);
            }
            return self.defer(op, index);
        }
        if let (Access::Advanced | Access::SpeculativeAdvanced, Some(dst)) = (op.access, decoded.dst) {
            self.cpu.interpreter.alat.insert(dst, address, decoded.bytes, self.region.alat);
        }
        if self.has_nat && op.exit.is_none() {
            self.set_nat(op, false);
        }
        self.report(index, flow, address)
    }

    #[inline(never)]
    pub fn use_store_buffer(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let (regs, entries) = (&self.cpu.regs, &mut self.cpu.interpreter.store_buffer.entries);
        if decoded.kind == OpKind::BufferStore {
            let (address, value) = (decoded.address(regs), decoded.b.read(regs));
            entries.push_back(BufferedStore { address, bytes: decoded.bytes, value });
            return Flow::Continue;
        }
        match entries.pop_front() {
            Some(BufferedStore { address, bytes, value }) => self.store(address, bytes, value),
            None => self.illegal(&self.region.code.ops[index]),
        }
    }

    /// The buffer serves plain integer loads. Any other fails, as if it had faulted.
    #[cold]
    fn load_from_buffer(&mut self, decoded: &DecodedOp, index: usize, address: u64) -> Flow {
        let (OpKind::Load, Some(dst)) = (decoded.kind, decoded.dst) else { return Flow::Fault };
        let flow = self.perform(decoded, index);
        self.cpu.regs[dst] = self.cpu.interpreter.store_buffer.forward(address, decoded.bytes, self.cpu.regs[dst]);
        flow
    }

    fn skip(&mut self, index: usize, outcome: IssueOutcome) -> Flow {
        self.sink.issued(index, outcome);
        Flow::Continue
    }

    fn defer(&mut self, op: &Op, index: usize) -> Flow {
        if !self.has_nat {
            self.has_nat = true;
            self.cpu.nat.fill(false);
        }
        self.set_nat(op, true);
        if let (Access::SpeculativeAdvanced, Some(dst)) = (op.access, op.dst.reg()) {
            self.cpu.interpreter.alat.remove(dst);
        }
        self.skip(index, IssueOutcome::Deferred)
    }

    fn set_nat(&mut self, op: &Op, is_nat: bool) {
        for reg in op.writes() {
            self.cpu.nat[reg.index()] = is_nat;
        }
    }

    pub fn is_nat(&self, reg: Option<Reg>) -> bool {
        self.has_nat && reg.is_some_and(|reg| self.cpu.nat[reg.index()])
    }

    /// Whether `reg` still has its entry. A miss is counted against `op`.
    pub fn check_alat(&mut self, op: &Op, reg: Option<Reg>) -> bool {
        let hit = reg.is_some_and(|reg| self.cpu.interpreter.alat.has(reg));
        if !hit {
            self.count_failure(op, |failures| &mut failures.alat_misses);
        }
        hit
    }

    pub fn count_failure(&mut self, op: &Op, counter: fn(&mut Failures) -> &mut u64) {
        *counter(&mut self.cpu.failures) += 1;
        self.count_block_failure(op);
        self.cpu.failures.blame(&self.region.code[op.site]);
    }

    pub fn count_block_failure(&mut self, op: &Op) {
        self.cpu.counters.increment(Table::Failures, self.region.code[op.site].run);
    }

    /// The fault of the host's `ud2`, which is how the JIT refuses the same things.
    pub fn illegal(&mut self, op: &Op) -> Flow {
        const ILLEGAL_OPERAND: i32 = 2;
        const INVALID_OPCODE: u64 = 6;
        let address = self.region.code[op.site].address;
        self.fail(Fault { signal: libc::SIGILL, code: ILLEGAL_OPERAND, address, trap: INVALID_OPCODE, error: 0 })
    }
}
