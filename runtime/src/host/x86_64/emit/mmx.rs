//! MMX operations. The guest's MMX registers are the host's, as part of the x87 state.

use plait_frontend::ir::{Op, Operand, Place, Shape, VectorOp};

use super::Emitter;
use super::vector::encoding;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::encodings::{Encoding, MOVNTQ, MOVQ_MM_RM, MOVQ_RM_MM, PEXTRW_R_RM, Prefix};
use crate::host::x86_64::registers::Mmx;

/// The number of the MMX or x87 register that an operand stands for.
pub(super) fn number(operand: Operand) -> u8 {
    operand.constant().unwrap_or(0) as u8 & 7
}

fn mmx_register(operand: Operand) -> Mmx {
    Mmx(number(operand))
}

impl Emitter<'_> {
    pub(super) fn mmx(&mut self, op: &Op, operation: VectorOp) {
        let form = operation.form();
        let mut encoding = match operation {
            VectorOp::Move if op.stores() => MOVQ_RM_MM,
            VectorOp::Move => MOVQ_MM_RM,
            VectorOp::Movntps => MOVNTQ,
            VectorOp::Pextrw => PEXTRW_R_RM,
            _ => encoding(operation),
        };
        encoding.prefix = Prefix::None;
        let immediate = if form.shape == Shape::Shift { op.b } else { op.c };
        if form.has_immediate || form.shape == Shape::Shift {
            encoding = encoding.with_byte(immediate.constant().unwrap_or(0) as u8);
        }

        let (a, b) = (mmx_register(op.a), mmx_register(op.b));
        if form.shape == Shape::Shift {
            self.mmx_instruction(op, encoding, encoding.extension, Rm::Mmx(a));
        } else if form.shape == Shape::MaskedStore {
            self.address_into_rdi(op);
            self.mmx_instruction(op, encoding, b, Rm::Mmx(a));
        } else if op.stores() {
            let address = self.address(op);
            self.mmx_instruction(op, encoding, b, address);
        } else if matches!(operation, VectorOp::Pextrw | VectorOp::Pmovmskb) {
            let result = self.output(op);
            self.mmx_instruction(op, encoding, result, Rm::Mmx(b));
            self.write_back(op.dst, result);
        } else if form.shape == Shape::Extract {
            let result = self.output(op);
            self.mmx_instruction(op, encoding, b, result.into());
            self.write_back(op.dst, result);
        } else {
            let source = if op.loads() || form.place == Place::Integer { self.source(op, op.b) } else { Rm::Mmx(b) };
            self.mmx_instruction(op, encoding, a, source);
        }
    }

    /// An operation from an MMX register to a vector register, or the other way.
    pub(super) fn between_mmx_and_xmm(&mut self, op: &Op, encoding: Encoding) {
        let source = match op.b {
            Operand::Memory => self.address(op),
            Operand::Reg(_) => Rm::Xmm(self.in_vector(op, op.b)),
            _ => Rm::Mmx(mmx_register(op.b)),
        };
        if op.a.reg().is_some() {
            let result = self.vector_accumulator(op);
            self.mmx_instruction(op, encoding, result, source);
            self.write_back_vector(op.dst, result);
        } else {
            self.mmx_instruction(op, encoding, mmx_register(op.a), source);
        }
    }

    /// Any of them can raise a pending x87 exception.
    fn mmx_instruction(&mut self, op: &Op, encoding: Encoding, reg: impl Into<RegField>, rm: Rm) {
        self.mark(op.site);
        self.asm.legacy(encoding, reg, rm);
    }
}
