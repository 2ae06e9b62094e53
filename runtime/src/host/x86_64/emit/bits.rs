//! Shifts, rotates and bit fields.

use plait_frontend::features::Feature;
use plait_frontend::ir::{Op, Opcode, Operand, Size};

use super::Emitter;
use crate::host::x86_64::assembler::{Encoding, RCX};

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
        let number = match op.opcode {
            Opcode::RotateLeft => 0,
            Opcode::RotateRight => 1,
            Opcode::RotateCarryLeft => 2,
            Opcode::RotateCarryRight => 3,
            Opcode::ShiftLeft => 4,
            Opcode::ShiftRight => 5,
            _ => 7,
        };
        let encoding = match self.count(op, op.b) {
            Some(1) => Encoding::paired(0xd1, op.size),
            Some(count) => Encoding::paired(0xc1, op.size).with_byte(count),
            None => Encoding::paired(0xd3, op.size),
        };
        let dst = self.updated(op);
        self.instruction(op, encoding, number, dst);
        self.deliver(op.dst, dst);
    }

    /// A constant count, or none once it is in CL.
    fn count(&mut self, op: &Op, count: Operand) -> Option<u8> {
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
            Opcode::RotateLeft => (Encoding::sized(0xf20f_3af0, op.size).with_byte(amount.wrapping_neg()), 0),
            Opcode::RotateRight => (Encoding::sized(0xf20f_3af0, op.size).with_byte(amount), 0),
            Opcode::ShiftLeft => (Encoding::sized(0x660f_38f7, op.size), self.in_register(op, op.b).0),
            Opcode::ShiftRight => (Encoding::sized(0xf20f_38f7, op.size), self.in_register(op, op.b).0),
            _ => (Encoding::sized(0xf30f_38f7, op.size), self.in_register(op, op.b).0),
        };
        let work = self.output(op);
        self.mark_if_memory(op, source);
        self.asm.vex(encoding, false, work.0, count, source);
        self.deliver(op.dst, work);
    }

    pub(super) fn double_shift(&mut self, op: &Op, opcode: u32) {
        let encoding = match self.count(op, op.c) {
            Some(count) => Encoding::sized(opcode, op.size).with_byte(count),
            None => Encoding::sized(opcode + 1, op.size),
        };
        let dst = self.updated(op);
        let fill = self.in_register(op, op.b);
        self.instruction(op, encoding, fill.0, dst);
        self.deliver(op.dst, dst);
    }

    pub(super) fn bit(&mut self, op: &Op) {
        let number = match op.opcode {
            Opcode::BitTest => 0,
            Opcode::BitSet => 1,
            Opcode::BitReset => 2,
            _ => 3,
        };
        // Given memory, the host's instruction reaches past the operand. A slot must not be read that way, and the
        // lifter has already reduced the position for guest memory.
        let dst = match (op.dst, op.a) {
            (Operand::None, Operand::Reg(_)) if number == 0 => self.in_register(op, op.a).into(),
            _ => self.updated(op),
        };
        match op.b.constant() {
            Some(bit) => self.instruction(op, Encoding::sized(0x0fba, op.size).with_byte(bit as u8), 4 + number, dst),
            None => {
                let bit = self.in_register(op, op.b);
                self.instruction(op, Encoding::sized(0x0fa3 + 8 * u32::from(number), op.size), bit.0, dst);
            }
        }
        self.deliver(op.dst, dst);
    }

    /// A VEX instruction of the form `reg = a ∘ b`, where `b` may be memory.
    pub(super) fn three_address(&mut self, op: &Op, opcode: u32) {
        let source = self.source(op, op.b);
        let first = self.in_register(op, op.a);
        let work = self.output(op);
        self.mark_if_memory(op, source);
        self.asm.vex(Encoding::sized(opcode, op.size), false, work.0, first.0, source);
        self.deliver(op.dst, work);
    }

    pub(super) fn lowest_bit(&mut self, op: &Op, number: u8) {
        let source = self.source(op, op.b);
        let work = self.output(op);
        self.mark_if_memory(op, source);
        self.asm.vex(Encoding::sized(0x0f_38f3, op.size), false, number, work.0, source);
        self.deliver(op.dst, work);
    }
}
