//! Lets the guest's RSP lag behind, so that a run of pushes or pops adjusts it once.

use plait_frontend::ir::{Access, Address, Effect, Op, Opcode, Operand, Reg, Size};

use super::Emitter;
use crate::host::x86_64::assembler::Rm;

impl Emitter<'_> {
    /// Takes over `op` if it only adds to RSP. Otherwise brings RSP up to date, unless `op` can allow for the lag.
    #[inline]
    pub(super) fn defers_stack_adjustment(&mut self, op: &Op) -> bool {
        let rsp = Operand::Reg(Reg::RSP);
        let Address { base, index, displacement, .. } = op.address;
        if op.opcode == Opcode::Lea
            && (op.size, op.dst, op.guard, base, index) == (Size::B64, rsp, None, Some(Reg::RSP), None)
            && self.pinned(Reg::RSP).is_some()
            && let Ok(lag) = i16::try_from(displacement.saturating_add(self.state.stack_lag.into()))
        {
            self.state.stack_lag = lag;
            return true;
        }
        if self.state.stack_lag != 0 {
            let names_rsp = [op.dst, op.a, op.b, op.c].contains(&rsp) || [op.dst2, index].contains(&Some(Reg::RSP));
            let is_simple = op.effect() == Effect::Pure && op.access == Access::Plain && op.guard.is_none();
            let is_near = base != Some(Reg::RSP) || displacement.unsigned_abs() < 1 << 30;
            if names_rsp || !is_simple || !is_near || index.is_some_and(Reg::is_vector) {
                self.settle_stack_pointer();
            }
        }
        false
    }

    #[inline]
    pub(super) fn settle_stack_pointer(&mut self) {
        let lag = std::mem::take(&mut self.state.stack_lag);
        if lag != 0
            && let Some(rsp) = self.pinned(Reg::RSP)
        {
            let known = self.constant_in_rcx.filter(|&(_, at)| at == self.asm.here());
            self.asm.lea(Size::B64, rsp, Rm::at(rsp, lag.into()));
            self.constant_in_rcx = known.map(|(constant, _)| (constant, self.asm.here()));
        }
    }
}
