//! Shifts, rotates, bit tests, bit counts and bit fields.

use iced_x86::{Mnemonic, OpKind};

use super::{LiftResult, Lifter, NOT_LIFTED};
use crate::features::Feature::{self, Bmi1, Bmi2, Sse42};
use crate::ir::{Address, Op, Opcode, Operand, Size};

impl Lifter<'_> {
    pub(super) fn bits(&mut self) -> LiftResult {
        use Mnemonic::*;
        let has = |feature| self.options.features.has(feature);
        match self.instruction.mnemonic() {
            Shl | Sal => self.shift(Opcode::ShiftLeft),
            Shr => self.shift(Opcode::ShiftRight),
            Sar => self.shift(Opcode::ShiftRightSigned),
            Rol => self.binary(Opcode::RotateLeft),
            Ror => self.binary(Opcode::RotateRight),
            Rcl => self.binary(Opcode::RotateCarryLeft),
            Rcr => self.binary(Opcode::RotateCarryRight),
            Shld => self.double_shift(Opcode::DoubleShiftLeft),
            Shrd => self.double_shift(Opcode::DoubleShiftRight),
            Bt => self.bit(Opcode::BitTest),
            Bts => self.bit(Opcode::BitSet),
            Btr => self.bit(Opcode::BitReset),
            Btc => self.bit(Opcode::BitComplement),
            // A processor that lacks these two ignores their prefix.
            Tzcnt if has(Bmi1) => self.unary_source(Opcode::TrailingZeros),
            Lzcnt if has(Feature::Lzcnt) => self.unary_source(Opcode::LeadingZeros),
            Bsf | Tzcnt => self.binary(Opcode::ScanForward),
            Bsr | Lzcnt => self.binary(Opcode::ScanReverse),
            Popcnt => self.gated_unary(Feature::Popcnt, Opcode::PopulationCount)?,
            Blsi => self.gated_unary(Bmi1, Opcode::IsolateLowestBit)?,
            Blsmsk => self.gated_unary(Bmi1, Opcode::MaskToLowestBit)?,
            Blsr => self.gated_unary(Bmi1, Opcode::ResetLowestBit)?,
            Andn => self.three_address(Bmi1, Opcode::AndNot, [1, 2])?,
            Bextr => self.three_address(Bmi1, Opcode::ExtractField, [2, 1])?,
            Bzhi => self.three_address(Bmi2, Opcode::ZeroHighBits, [2, 1])?,
            Pdep => self.three_address(Bmi2, Opcode::DepositBits, [1, 2])?,
            Pext => self.three_address(Bmi2, Opcode::ExtractBits, [1, 2])?,
            Shlx => self.flagless_shift(Opcode::ShiftLeft)?,
            Shrx => self.flagless_shift(Opcode::ShiftRight)?,
            Sarx => self.flagless_shift(Opcode::ShiftRightSigned)?,
            Rorx => self.flagless_shift(Opcode::RotateRight)?,
            Crc32 => {
                self.require(Sse42)?;
                let source = self.operand(1);
                self.update(Op::new(Opcode::Crc32, self.size(1)).b(source));
            }
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    fn shift(&mut self, opcode: Opcode) {
        let count = self.operand(1);
        self.update(by_count(Op::new(opcode, self.size(0)).b(count), count));
    }

    fn double_shift(&mut self, opcode: Opcode) {
        let (fill, count) = (self.operand(1), self.operand(2));
        self.update(by_count(Op::new(opcode, self.size(0)).b(fill).c(count), count));
    }

    fn bit(&mut self, opcode: Opcode) {
        let size = self.size(0);
        let word = self.operand(0);
        let mut position = self.operand(1);
        if word == Operand::Memory && self.instruction.op1_kind() == OpKind::Register {
            // A position in a register is signed, and may lie in another word.
            let shift = size.bytes().trailing_zeros() as u8;
            let signed = self.compute(Op::new(Opcode::SignExtend(size), Size::B64).b(position));
            let words = self.calculate(Opcode::ShiftRightSigned, signed, i64::from(shift) + 3);
            let first_word = if self.has_narrow_address() { self.offset() } else { self.address };
            let start = self.compute(Op::new(Opcode::Lea, Size::B64).at(first_word));
            self.address = Address { index: Some(words), shift, ..Address::new(start, 0, size.bytes()) };
            if self.has_narrow_address() {
                let wrapped = self.compute(Op::new(Opcode::Lea, Size::B32).at(self.address));
                self.address = self.in_segment(Address::new(wrapped, 0, size.bytes()));
            }
            position = self.calculate(Opcode::And, position, i64::from(size.bits()) - 1).into();
        }
        let op = Op { access: self.access(), ..Op::new(opcode, size).a(word).b(position) };
        self.emit(if opcode == Opcode::BitTest { op } else { op.to(word) });
    }

    fn gated_unary(&mut self, feature: Feature, opcode: Opcode) -> LiftResult {
        self.require(feature)?;
        self.unary_source(opcode);
        Ok(())
    }

    /// `sources` says which of the instruction's operands are `a` and `b`.
    fn three_address(&mut self, feature: Feature, opcode: Opcode, sources: [u32; 2]) -> LiftResult {
        self.require(feature)?;
        let dst = self.operand(0);
        let [a, b] = sources.map(|source| self.operand(source));
        self.emit(Op::new(opcode, self.size(0)).to(dst).a(a).b(b));
        Ok(())
    }

    fn flagless_shift(&mut self, opcode: Opcode) -> LiftResult {
        self.require(Bmi2)?;
        let (dst, value, count) = (self.operand(0), self.operand(1), self.operand(2));
        self.emit(Op::new(opcode, self.size(0)).to(dst).a(value).b(count).flagless());
        Ok(())
    }
}

/// Only a count of zero lets a shift's incoming flags through.
fn by_count(op: Op, count: Operand) -> Op {
    let mask = op.size.shift_count_mask();
    if count.constant().is_some_and(|count| count & mask != 0) { Op { flags_in: None, ..op } } else { op }
}
