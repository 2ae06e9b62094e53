//! Draws the stack traffic of unoptimised code: slots that overlap, and pointers into them that no translator can follow.

use iced_x86::{Code, Instruction, MemoryOperand, Register};

use super::operands::general;
use super::program::{Generator, PrefixedInstruction};
use super::values::{percent, pick};

/// For each width in bytes: a load, a store, an update and a comparison.
const ACCESSES: [(usize, [Code; 4]); 4] = {
    use Code::*;
    [
        (8, [Mov_r64_rm64, Mov_rm64_r64, Add_rm64_r64, Cmp_r64_rm64]),
        (4, [Mov_r32_rm32, Mov_rm32_r32, Sub_rm32_r32, Cmp_r32_rm32]),
        (2, [Mov_r16_rm16, Mov_rm16_r16, Add_rm16_r16, Cmp_r16_rm16]),
        (1, [Mov_r8_rm8, Mov_rm8_r8, Sub_rm8_r8, Cmp_r8_rm8]),
    ]
};

impl Generator<'_> {
    /// Uses the bytes below the stack pointer, as a leaf function does. None if this draw may not stand here.
    pub fn frame_step(&mut self) -> Option<Vec<PrefixedInstruction>> {
        let number = pick(self.rng, &self.roles.data);
        if self.frozen >> number & 1 == 1 {
            return None;
        }
        let (bytes, [load, store, update, compare]) = ACCESSES[pick(self.rng, &[0, 0, 0, 0, 1, 1, 1, 2, 3])];
        let (data, scratch) = (general(number, bytes), general(self.roles.scratch, 8));
        let skew = if percent(self.rng, 10) { self.rng.i64(1..8) } else { 0 };
        let mut slot = MemoryOperand::with_base_displ(Register::RSP, -8 * self.rng.i64(1..6) - skew);
        let mut instructions = Vec::new();
        if percent(self.rng, 12) {
            let swap = || Instruction::with1(Code::Bswap_r64, scratch);
            instructions.extend([Instruction::with2(Code::Lea_r64_m, scratch, slot), swap(), swap()]);
            slot = MemoryOperand::with_base(scratch);
        }
        match self.rng.u8(..12) {
            0..3 => instructions.push(Instruction::with2(load, data, slot)),
            3..7 => instructions.push(Instruction::with2(store, slot, data)),
            7 => instructions.push(Instruction::with2(update, slot, data)),
            8 => instructions.push(Instruction::with2(compare, data, slot)),
            9 => instructions.push(Instruction::with2(Code::Mov_rm32_imm32, slot, self.rng.i32(-3..4))),
            10 => instructions.push(Instruction::with2(Code::Mov_r32_imm32, general(number, 4), self.rng.i32(-3..70))),
            _ => instructions.extend([
                Instruction::with1(Code::Push_r64, general(pick(self.rng, &self.roles.data), 8)),
                Instruction::with1(Code::Pop_r64, general(number, 8)),
            ]),
        }
        instructions.into_iter().map(|built| built.ok().map(PrefixedInstruction::from)).collect()
    }
}
