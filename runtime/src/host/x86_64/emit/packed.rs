//! Packed pairs. The host has ALUs to spare, so it does both halves at full width, and counts a replay where a sliced
//! ALU would have needed one.

use plait_frontend::ir::{Op, Opcode, Operand, Pair, Size};

use super::Emitter;
use super::arithmetic::arithmetic_number;
use super::speculation::spare;
use crate::host::x86_64::assembler::{Encoding, R11, RCX, Rm};
use crate::host::x86_64::placement::field;

impl Emitter<'_> {
    pub(super) fn packed(&mut self, op: &Op, pair: Pair) {
        let (bits_seen, second_result) = (spare(0), spare(1));
        let [first, second] = pair.opcodes();
        self.clobber_flags();
        self.put(Size::B64, bits_seen, 0);
        self.address_into_r11(op);
        self.half(op, second, op.c, bits_seen);
        self.asm.store(Size::B64, second_result, RCX);
        self.load(op, R11, op.b);
        self.half(op, first, op.a, bits_seen);
        self.deliver(op.dst, RCX);
        self.asm.load(Size::B64, RCX, second_result);
        self.deliver(op.dst2.map_or(Operand::None, Operand::Reg), RCX);

        self.asm.load(Size::B64, RCX, bits_seen);
        self.asm.legacy(Encoding::sized(0xc1, Size::B64).with_byte(Pair::BITS as u8), 5, RCX);
        let fitted = self.bypass_if_rcx(true);
        self.count_failure(op, field!(failures.width_replays));
        self.rejoin(fitted);
    }

    /// Leaves `left ∘ R11` in RCX, and ORs the sources and the result into `bits_seen`.
    fn half(&mut self, op: &Op, opcode: Opcode, left: Operand, bits_seen: Rm) {
        let update = |opcode| Encoding::sized(u32::from(arithmetic_number(opcode)) * 8 + 1, op.size);
        self.load(op, RCX, left);
        self.asm.legacy(update(Opcode::Or), RCX.0, bits_seen);
        self.asm.legacy(update(Opcode::Or), R11.0, bits_seen);
        self.asm.legacy(update(opcode), R11.0, RCX);
        self.asm.legacy(update(Opcode::Or), RCX.0, bits_seen);
    }
}
