//! Brings vector operands into host registers, and results back.

use plait_frontend::ir::{Op, Operand, Reg};

use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::placement::slot;

impl Emitter<'_> {
    fn vector_location(&self, reg: Reg) -> Rm {
        self.pinned_vector(reg).map_or_else(|| slot(reg), Rm::Reg)
    }

    pub(super) fn load_vector(&mut self, into: u8, operand: Operand) {
        let source = operand.reg().map(|reg| self.vector_location(reg));
        if let Some(source) = source.filter(|&source| source != Rm::Reg(into)) {
            self.move_vector(false, into, source);
        }
    }

    pub(in crate::host::x86_64::emit) fn copy_of_vector(&mut self, op: &Op, operand: Operand) -> u8 {
        let copy = self.scratch_vector(op);
        self.load_vector(copy, operand);
        copy
    }

    /// A vector operand in a register, which must not be changed.
    #[inline]
    pub(in crate::host::x86_64::emit) fn in_vector(&mut self, op: &Op, operand: Operand) -> u8 {
        operand.reg().and_then(|reg| self.pinned_vector(reg)).unwrap_or_else(|| self.copy_of_vector(op, operand))
    }

    /// Puts a guest register in the host register of its number, where a fault will find it.
    pub(super) fn pin_vector(&mut self, reg: Reg) -> u8 {
        let number = reg.number() as u8;
        self.load_vector(number, reg.into());
        self.taken_vectors |= 1 << number;
        self.state.vectors |= 1 << number;
        number
    }

    /// The register in which to compute `op.dst`, for an instruction that does not read it.
    #[inline]
    pub(super) fn vector_output(&mut self, op: &Op) -> u8 {
        op.dst.reg().and_then(|dst| self.pinned_vector(dst)).unwrap_or_else(|| self.scratch_vector(op))
    }

    /// The same for an instruction that does read it: it starts with the value of `a`.
    #[inline]
    pub(in crate::host::x86_64::emit) fn vector_accumulator(&mut self, op: &Op) -> u8 {
        let harmless = op.a == op.dst || !(op.accesses_memory() || op.may_fault() || [op.b, op.c].contains(&op.dst));
        let work = if harmless { self.vector_output(op) } else { self.scratch_vector(op) };
        self.load_vector(work, op.a);
        work
    }

    /// Moves a result from where it was computed to its register, and undoes [`Self::pin_vector`].
    #[inline]
    pub(in crate::host::x86_64::emit) fn deliver_vector(&mut self, dst: Operand, work: u8) {
        let Operand::Reg(dst) = dst else { return };
        self.state.vectors &= self.home.vectors | !(1 << work);
        let location = self.vector_location(dst);
        if location != Rm::Reg(work) {
            self.move_vector(true, work, location);
        }
    }
}
