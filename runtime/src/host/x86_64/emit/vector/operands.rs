//! Brings vector operands into host registers, and results back.

use plait_frontend::ir::{Op, Operand, Reg};

use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::Xmm;

impl Emitter<'_> {
    fn vector_location(&self, reg: Reg) -> Rm {
        self.pinned_vector(reg).map_or_else(|| slot(reg), Rm::Xmm)
    }

    pub(super) fn load_vector(&mut self, into: Xmm, operand: Operand) {
        let Some(reg) = operand.reg() else { return };
        let source = self.vector_location(reg);
        if source != Rm::Xmm(into) {
            self.asm.load_vector(self.vector_width(), into, source);
        }
    }

    pub(in crate::host::x86_64::emit) fn copy_of_vector(&mut self, op: &Op, operand: Operand) -> Xmm {
        let copy = self.scratch_vector(op);
        self.load_vector(copy, operand);
        copy
    }

    /// A vector operand in a register, which must not be changed.
    #[inline]
    pub(in crate::host::x86_64::emit) fn in_vector(&mut self, op: &Op, operand: Operand) -> Xmm {
        operand.reg().and_then(|reg| self.pinned_vector(reg)).unwrap_or_else(|| self.copy_of_vector(op, operand))
    }

    /// Puts a guest register in the host register of its number, where a fault will find it.
    pub(super) fn pin_vector(&mut self, reg: Reg) -> Xmm {
        let host = Xmm(reg.number() as u8);
        self.load_vector(host, reg.into());
        self.taken_vectors |= host.bit();
        self.state.vectors.set(host, Some(reg));
        host
    }

    /// The register in which to compute `op.dst`, for an instruction that does not read it.
    #[inline]
    pub(super) fn vector_output(&mut self, op: &Op) -> Xmm {
        op.dst.reg().and_then(|dst| self.pinned_vector(dst)).unwrap_or_else(|| self.scratch_vector(op))
    }

    /// The same for an instruction that does read it: it starts with the value of `a`.
    #[inline]
    pub(in crate::host::x86_64::emit) fn vector_accumulator(&mut self, op: &Op) -> Xmm {
        let harmless = op.a == op.dst || !(op.accesses_memory() || op.may_fault() || [op.b, op.c].contains(&op.dst));
        let result = if harmless { self.vector_output(op) } else { self.scratch_vector(op) };
        self.load_vector(result, op.a);
        result
    }

    /// Moves a result from where it was computed to its register, and undoes [`Self::pin_vector`].
    #[inline]
    pub(in crate::host::x86_64::emit) fn write_back_vector(&mut self, dst: Operand, result: Xmm) {
        let Operand::Reg(dst) = dst else { return };
        if self.resting_vectors.owner(result).is_none() {
            self.state.vectors.set(result, None);
        }
        let location = self.vector_location(dst);
        if location != Rm::Xmm(result) {
            self.asm.store_vector(self.vector_width(), location, result);
        }
    }
}
