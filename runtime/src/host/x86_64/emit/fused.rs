//! Fused shifts and XORs, which the host does as two instructions.

use plait_frontend::ir::{LaneShift, Op, Opcode, Shift, VectorOp};

use super::Emitter;
use super::vector::encoding;
use crate::host::x86_64::assembler::{Encoding, Rm};

impl Emitter<'_> {
    pub(super) fn shift_xor(&mut self, op: &Op, shift: Shift) {
        let extension = match shift {
            Shift::Left => 4,
            Shift::Right => 5,
            Shift::RightSigned => 7,
        };
        let (work, count) = (self.scratch(op), op.c.constant().unwrap_or(0) as u8);
        let other = self.source(op, op.b);
        self.load(op, work, op.a);
        self.asm.legacy(Encoding::sized(0xc1, op.size).with_byte(count), extension, work);
        self.asm.legacy(Encoding::sized(0x33, op.size), work.0, other);
        self.deliver(op.dst, work);
    }

    pub(super) fn lane_shift_xor(&mut self, op: &Op, shift: LaneShift) {
        let Opcode::Vector(alone) = shift.alone() else { unreachable!("lanes are shifted by vector operations") };
        let (shift, extension) = encoding(alone);
        let (work, other) = (self.copy_of_vector(op, op.a), self.in_vector(op, op.b));
        let count = op.c.constant().unwrap_or(0) as u8;
        self.vector_instruction(op, shift.with_byte(count), extension, work, Rm::Reg(work));
        self.vector_instruction(op, encoding(VectorOp::Pxor).0, work, work, Rm::Reg(other));
        self.deliver_vector(op.dst, work);
    }
}
