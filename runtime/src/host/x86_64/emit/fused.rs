//! Fused shifts and XORs, which the host does as two instructions.

use plait_frontend::ir::{LaneShift, Op, Opcode, Shift};

use super::Emitter;
use super::vector::encoding;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::{AluOp, PXOR, ShiftOp};

impl Emitter<'_> {
    pub(super) fn shift_xor(&mut self, op: &Op, shift: Shift) {
        let shift = match shift {
            Shift::Left => ShiftOp::Shl,
            Shift::Right => ShiftOp::Shr,
            Shift::RightSigned => ShiftOp::Sar,
        };
        let count = op.c.constant().unwrap_or(0) as u8;
        let result = self.scratch(op);
        let other = self.source(op, op.b);
        self.load(op, result, op.a);
        self.asm.legacy_rm(shift.by_imm8().sized(op.size).with_byte(count), result);
        self.asm.legacy(AluOp::Xor.r_rm().sized(op.size), result, other);
        self.write_back(op.dst, result);
    }

    pub(super) fn lane_shift_xor(&mut self, op: &Op, shift: LaneShift) {
        let Opcode::Vector(alone) = shift.alone() else { unreachable!("lanes are shifted by vector operations") };
        let shift = encoding(alone);
        let result = self.copy_of_vector(op, op.a);
        let other = self.in_vector(op, op.b);
        let count = op.c.constant().unwrap_or(0) as u8;
        self.vector_instruction(op, shift.with_byte(count), shift.extension, result, Rm::Xmm(result));
        self.vector_instruction(op, PXOR, result, result, Rm::Xmm(other));
        self.write_back_vector(op.dst, result);
    }
}
