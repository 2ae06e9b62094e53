//! Brings vector operands into host registers, and results back.

use plait_frontend::features::Feature;
use plait_frontend::ir::{Op, Operand, Reg};

use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::registers::Xmm;
use crate::host::x86_64::vector_slots::{fill, is_fixed, spill};

impl Emitter<'_> {
    /// Whether it is a [fixed register](crate::host::x86_64::vector_slots), and this code holds those.
    #[inline]
    pub(in crate::host::x86_64::emit) fn holds_fixed(&self, reg: Reg) -> bool {
        self.host.has(Feature::Avx512F) && is_fixed(reg) && !self.is_thunk()
    }

    /// The host register that has a vector, even if only an EVEX prefix can name it.
    #[inline]
    pub(super) fn vector_holder(&self, reg: Reg) -> Option<Xmm> {
        if self.holds_fixed(reg) { Some(Xmm(reg.number() as u8)) } else { self.pinned_vector(reg) }
    }

    pub(super) fn load_vector(&mut self, into: Xmm, operand: Operand) {
        let (Some(reg), width) = (operand.reg(), self.vector_width()) else { return };
        match self.vector_holder(reg) {
            Some(holder) if holder == into => {}
            Some(holder) => self.asm.load_vector(width, into, Rm::Xmm(holder)),
            None => fill(self.asm, width, into, reg),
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
        if usize::from(result.0) < Xmm::COUNT && self.resting_vectors.owner(result).is_none() {
            self.state.vectors.set(result, None);
        }
        let width = self.vector_width();
        match self.vector_holder(dst) {
            Some(holder) if holder == result => {}
            Some(holder) => self.asm.store_vector(width, Rm::Xmm(holder), result),
            None => spill(self.asm, width, dst, result),
        }
    }
}
