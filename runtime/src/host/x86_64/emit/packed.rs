//! Packed pairs. The host has ALUs to spare, so it does both halves at full width, and counts a replay where a sliced
//! ALU would have needed one.

use plait_frontend::ir::{Op, Opcode, Operand, Pair, Size};

use super::Emitter;
use super::arithmetic::alu_op;
use super::branches::RcxIs;
use super::speculation::spare;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::encodings::{AluOp, ShiftOp};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::{R11, RCX};

impl Emitter<'_> {
    pub(super) fn packed(&mut self, op: &Op, pair: Pair) {
        let (bits_seen, second_result) = (spare(0), spare(1));
        let [first, second] = pair.opcodes();
        self.clobber_flags();
        self.asm.store_immediate(Size::B64, bits_seen, 0);
        self.address_into_r11(op);
        self.half(op, second, op.c, bits_seen);
        self.asm.store(Size::B64, second_result, RCX);
        self.load(op, R11, op.b);
        self.half(op, first, op.a, bits_seen);
        self.write_back(op.dst, RCX);
        self.asm.load(Size::B64, RCX, second_result);
        self.write_back(op.dst2.map_or(Operand::None, Operand::Reg), RCX);

        self.asm.load(Size::B64, RCX, bits_seen);
        self.asm.legacy_rm(ShiftOp::Shr.by_imm8().sized(Size::B64).with_byte(Pair::BITS as u8), RCX);
        let fitted = self.skip_if_rcx(RcxIs::Zero);
        self.count_failure(op, field!(failures.width_replays));
        self.join(fitted);
    }

    /// Leaves `left ∘ R11` in RCX, and ORs the sources and the result into `bits_seen`.
    fn half(&mut self, op: &Op, opcode: Opcode, left: Operand, bits_seen: Rm) {
        let or = AluOp::Or.rm_r().sized(op.size);
        self.load(op, RCX, left);
        self.asm.legacy(or, RCX, bits_seen);
        self.asm.legacy(or, R11, bits_seen);
        self.asm.legacy(alu_op(opcode).rm_r().sized(op.size), R11, RCX);
        self.asm.legacy(or, RCX, bits_seen);
    }
}
