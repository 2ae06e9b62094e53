//! Shifts, rotates and bit fields.

use plait_frontend::features::Feature;
use plait_frontend::ir::{Op, Opcode, Operand, Size};

use super::Emitter;
use crate::host::x86_64::assembler::RegField;
use crate::host::x86_64::encodings::{BitOp, Encoding, RORX, SARX, SHLX, SHRX, ShiftOp};
use crate::host::x86_64::registers::RCX;

impl Emitter<'_> {
    pub(super) fn is_flagless_shift(&self, op: &Op) -> bool {
        let has_form = match op.opcode {
            Opcode::ShiftLeft | Opcode::ShiftRight | Opcode::ShiftRightSigned => true,
            Opcode::RotateLeft | Opcode::RotateRight => op.b.constant().is_some(),
            _ => false,
        };
        has_form && op.flags_out.is_none() && op.size >= Size::B32 && !op.stores() && self.host.has(Feature::Bmi2)
    }

    pub(super) fn shift(&mut self, op: &Op) {
        if self.is_flagless_shift(op) {
            return self.flagless_shift(op);
        }
        let shift = match op.opcode {
            Opcode::RotateLeft => ShiftOp::Rol,
            Opcode::RotateRight => ShiftOp::Ror,
            Opcode::RotateCarryLeft => ShiftOp::Rcl,
            Opcode::RotateCarryRight => ShiftOp::Rcr,
            Opcode::ShiftLeft => ShiftOp::Shl,
            Opcode::ShiftRight => ShiftOp::Shr,
            _ => ShiftOp::Sar,
        };
        let encoding = match self.shift_count(op, op.b) {
            Some(1) => shift.by_one(),
            Some(count) => shift.by_imm8().with_byte(count),
            None => shift.by_cl(),
        };
        let dst = self.updated(op);
        self.instruction_rm(op, encoding.sized_or_byte(op.size), dst);
        self.write_back(op.dst, dst);
    }

    /// A constant count, or none once it is in CL.
    fn shift_count(&mut self, op: &Op, count: Operand) -> Option<u8> {
        if count.constant().is_none() {
            self.take(RCX);
            self.load(op, RCX, count);
        }
        count.constant().map(|count| count as u8)
    }

    fn flagless_shift(&mut self, op: &Op) {
        let source = self.source(op, op.a);
        let amount = op.b.constant().unwrap_or(0) as u8;
        let (encoding, count) = match op.opcode {
            Opcode::RotateLeft => (RORX.with_byte(amount.wrapping_neg()), RegField::UNUSED),
            Opcode::RotateRight => (RORX.with_byte(amount), RegField::UNUSED),
            Opcode::ShiftLeft => (SHLX, self.in_register(op, op.b).into()),
            Opcode::ShiftRight => (SHRX, self.in_register(op, op.b).into()),
            _ => (SARX, self.in_register(op, op.b).into()),
        };
        let result = self.output(op);
        self.mark_if_memory(op, source);
        self.asm.vex_scalar(encoding.sized(op.size), result, count, source);
        self.write_back(op.dst, result);
    }

    pub(super) fn double_shift(&mut self, op: &Op, by_imm8: Encoding, by_cl: Encoding) {
        let encoding = match self.shift_count(op, op.c) {
            Some(count) => by_imm8.with_byte(count),
            None => by_cl,
        };
        let dst = self.updated(op);
        let fill = self.in_register(op, op.b);
        self.instruction(op, encoding.sized(op.size), fill, dst);
        self.write_back(op.dst, dst);
    }

    pub(super) fn bit(&mut self, op: &Op) {
        let bit_op = match op.opcode {
            Opcode::BitTest => BitOp::Bt,
            Opcode::BitSet => BitOp::Bts,
            Opcode::BitReset => BitOp::Btr,
            _ => BitOp::Btc,
        };
        // Given memory, the host's instruction reaches past the operand. A slot must not be read that way, and the
        // lifter has already reduced the position for guest memory.
        let dst = match (op.dst, op.a) {
            (Operand::None, Operand::Reg(_)) if bit_op == BitOp::Bt => self.in_register(op, op.a).into(),
            _ => self.updated(op),
        };
        match op.b.constant() {
            Some(bit) => self.instruction_rm(op, bit_op.rm_imm8().sized(op.size).with_byte(bit as u8), dst),
            None => {
                let bit = self.in_register(op, op.b);
                self.instruction(op, bit_op.rm_r().sized(op.size), bit, dst);
            }
        }
        self.write_back(op.dst, dst);
    }

    /// A VEX instruction of the form `reg = a ∘ b`, where `b` may be memory.
    pub(super) fn three_address(&mut self, op: &Op, encoding: Encoding) {
        let source = self.source(op, op.b);
        let first = self.in_register(op, op.a);
        let result = self.output(op);
        self.mark_if_memory(op, source);
        self.asm.vex_scalar(encoding.sized(op.size), result, first, source);
        self.write_back(op.dst, result);
    }

    pub(super) fn lowest_bit(&mut self, op: &Op, encoding: Encoding) {
        let source = self.source(op, op.b);
        let result = self.output(op);
        self.mark_if_memory(op, source);
        self.asm.vex_scalar(encoding.sized(op.size), encoding.extension, result, source);
        self.write_back(op.dst, result);
    }
}
