//! MMX operations. The guest's MMX registers are the host's, as part of the x87 state.

use plait_frontend::ir::{Op, Operand, Place, Shape, VectorOp};

use super::Emitter;
use super::vector::{EXTRACT_WORD, encoding};
use crate::host::x86_64::assembler::{Encoding, Rm};

/// The number of the MMX or x87 register that an operand stands for.
pub(super) fn number(operand: Operand) -> u8 {
    operand.constant().unwrap_or(0) as u8 & 7
}

impl Emitter<'_> {
    pub(super) fn mmx(&mut self, op: &Op, operation: VectorOp) {
        let form = operation.form();
        let (usual, extension) = encoding(operation);
        let mut encoding = match operation {
            VectorOp::Move => Encoding::new(if op.stores() { 0x0f7f } else { 0x0f6f }),
            VectorOp::Movntps => Encoding::new(0x0fe7),
            VectorOp::Pextrw => EXTRACT_WORD,
            _ => usual,
        };
        encoding.prefix = 0;
        let immediate = if form.shape == Shape::Shift { op.b } else { op.c };
        if form.has_immediate || form.shape == Shape::Shift {
            encoding = encoding.with_byte(immediate.constant().unwrap_or(0) as u8);
        }

        let (a, b) = (number(op.a), number(op.b));
        let (reg, rm) = match op.dst {
            _ if form.shape == Shape::Shift => (extension, Rm::Reg(a)),
            _ if form.shape == Shape::MaskedStore => {
                self.address_into_rdi(op);
                (b, Rm::Reg(a))
            }
            Operand::Memory => (b, self.address(op)),
            _ if matches!(operation, VectorOp::Pextrw | VectorOp::Pmovmskb) => (self.output(op).0, Rm::Reg(b)),
            _ if form.shape == Shape::Extract => (b, self.output(op).into()),
            _ if op.loads() || form.place == Place::Integer => (a, self.source(op, op.b)),
            _ => (a, Rm::Reg(b)),
        };
        self.mark(op.site);
        self.asm.legacy(encoding, reg, rm);
        self.deliver(op.dst, if matches!(operation, VectorOp::To32 | VectorOp::To64) { rm } else { Rm::Reg(reg) });
    }

    /// An operation from an MMX register to a vector register, or the other way.
    pub(super) fn across_files(&mut self, op: &Op, listed: u32) {
        let source = match op.b {
            Operand::Memory => self.address(op),
            Operand::Reg(_) => Rm::Reg(self.in_vector(op, op.b)),
            _ => Rm::Reg(number(op.b)),
        };
        let work = if op.a.reg().is_some() { self.vector_accumulator(op) } else { number(op.a) };
        self.mark(op.site);
        self.asm.legacy(Encoding::new(listed), work, source);
        self.deliver_vector(op.dst, work);
    }
}
