//! Guards, NaT bits and speculative loads: what surrounds an operation's own work.

use plait_frontend::ir::{Access, Op, Reg};

use super::decoded::DecodedOp;
use super::executor::{Executor, Flow};
use super::sink::{IssueOutcome, OperationSink};
use crate::cpu::{Failures, NatUse, Table, nat_use};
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
        if op.access == Access::Check && self.check_alat(op, decoded.dst) {
            return self.skip(index, IssueOutcome::Skipped);
        }

        let address = decoded.address(&self.cpu.regs);
        let mxcsr = self.cpu.regs.float.mxcsr;
        let flow = self.perform(decoded, index);
        if (flow == Flow::Fault || self.cpu.regs.float.mxcsr != mxcsr) && !op.may_fault() && op.exit.is_none() {
            self.cpu.regs.float.mxcsr = mxcsr;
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
