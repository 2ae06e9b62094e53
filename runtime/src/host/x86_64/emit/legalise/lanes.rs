//! Lane-wise operations that the host lacks, from a few that it has.

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::{Opcode, Shape};

use super::constants::{BYTES_OF_ONE, LOW_BYTES, LOW_NIBBLES, ONES, SIGNS, WORDS_OF_ONE, nibble_counts, repeated};
use super::splitter::Splitter;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::vector::encoding;
use crate::host::x86_64::registers::Xmm;

// These are indexed by the logarithm of a lane's bytes. No byte is ever shifted.
const SHIFT_LEFT: [VectorOp; 4] = [ShiftLeft16, ShiftLeft16, ShiftLeft32, ShiftLeft64];
const SHIFT_RIGHT: [VectorOp; 4] = [ShiftRight16, ShiftRight16, ShiftRight32, ShiftRight64];
const EQUAL: [VectorOp; 4] = [Pcmpeqb, Pcmpeqw, Pcmpeqd, Pcmpeqq];
const GREATER: [VectorOp; 4] = [Pcmpgtb, Pcmpgtw, Pcmpgtd, Pcmpgtq];

impl Splitter<'_, '_> {
    /// The bytes of a lane, as the row's name gives them.
    pub fn lane_bytes(&self) -> u8 {
        let bits = self.operation.properties().name.trim_end_matches("x1").rsplit(char::is_alphabetic).next();
        bits.and_then(|bits| bits.parse::<u8>().ok()).expect("the row has a type of lane") / 8
    }

    fn for_lane<Item: Copy>(&self, table: [Item; 4]) -> Item {
        table[self.lane_bytes().ilog2() as usize]
    }

    pub fn shift_and_xor(&mut self) -> Xmm {
        let Opcode::LaneShiftXor(shift) = self.op.opcode else { unreachable!("the rule is for that opcode") };
        let Opcode::Vector(shift) = shift.alone() else { unreachable!("lanes are shifted by vector operations") };
        let (a, b) = self.a_and_b();
        let shifted = self.shift(shift, a, self.immediate());
        self.update(Pxor, shifted, b)
    }

    /// Every piece has the one count, at the bottom of `b`.
    pub fn shift_by_count(&mut self, shift: VectorOp) -> Xmm {
        let (a, count) = (self.source(self.op.a), self.piece(self.op.b, 0));
        self.apply(shift, a, count)
    }

    /// A shift of two lanes side by side, by a constant. For a rotation they are the same lane.
    pub fn funnel_shift(&mut self) -> Xmm {
        let bits = 8 * self.lane_bytes();
        let a = self.source(self.op.a);
        let (b, count) = match self.operation.form().shape {
            Shape::Shift => (a, self.op.b.constant().unwrap_or(0) as u8 % bits),
            _ => (self.source(self.op.b), self.immediate() % bits),
        };
        let is_left = matches!(self.operation, Vprold | Vprolq | Vpshldw | Vpshldd | Vpshldq);
        let (toward, away) = if is_left { (SHIFT_LEFT, SHIFT_RIGHT) } else { (SHIFT_RIGHT, SHIFT_LEFT) };
        let kept = self.shift(self.for_lane(toward), a, count);
        let filled = self.shift(self.for_lane(away), b, bits - count);
        self.combine(Por, kept, filled)
    }

    pub fn rotate_each(&mut self) -> Xmm {
        let (left, right, subtract) =
            if self.lane_bytes() == 4 { (Vpsllvd, Vpsrlvd, Psubd) } else { (Vpsllvq, Vpsrlvq, Psubq) };
        let (toward, away) = if matches!(self.operation, Vprolvd | Vprolvq) { (left, right) } else { (right, left) };
        let (a, counts) = self.a_and_b();
        let bits = 8 * self.lane_bytes();
        let ones = self.copy(repeated(ONES));
        let highest = self.shift(self.for_lane(SHIFT_RIGHT), ones, bits - bits.ilog2() as u8);
        let opposite = self.update(Pxor, ones, ones);
        self.update(subtract, opposite, counts);
        self.update(Pand, opposite, highest);
        let counts = self.update(Pand, highest, counts);
        let (kept, filled) = (self.apply(toward, a, counts), self.apply(away, a, opposite));
        self.combine(Por, kept, filled)
    }

    /// All ones in the quadwords that are negative.
    fn negative_quadwords(&mut self, value: Rm) -> Xmm {
        let zero = self.zero();
        self.update(Pcmpgtq, zero, value)
    }

    /// A negative lane is inverted before and after a shift that fills with zeros.
    pub fn shift_signed_quadwords(&mut self) -> Xmm {
        let a = self.source(self.op.a);
        let signs = self.negative_quadwords(a);
        let positive = self.apply(Pxor, signs, a);
        let shifted = match self.operation {
            ShiftRightSigned64 => self.shift(ShiftRight64, positive, self.op.b.constant().unwrap_or(0) as u8),
            Vpsraq => {
                let count = self.piece(self.op.b, 0);
                self.update(Psrlq, positive, count)
            }
            _ => {
                let counts = self.source(self.op.b);
                self.update(Vpsrlvq, positive, counts)
            }
        };
        self.update(Pxor, shifted, signs)
    }

    pub fn absolute_quadwords(&mut self) -> Xmm {
        let b = self.source(self.op.b);
        let signs = self.negative_quadwords(b);
        let inverted = self.apply(Pxor, signs, b);
        self.update(Psubq, inverted, signs)
    }

    pub fn multiply_quadwords(&mut self) -> Xmm {
        let (a, b) = self.a_and_b();
        let [first, second] = [(a, b), (b, a)].map(|(high, low)| {
            let high = self.shift(ShiftRight64, high, 32);
            self.update(Pmuludq, high, low)
        });
        let crossed = self.combine(Paddq, first, second);
        let (high, low) = (self.shift(ShiftLeft64, crossed, 32), self.apply(Pmuludq, a, b));
        self.combine(Paddq, low, high)
    }

    /// So many bits of each quadword, from that one up.
    fn field(&mut self, value: impl Into<Rm>, start: u8, bits: u8) -> Xmm {
        let raised = self.shift(ShiftLeft64, value, 64 - start - bits);
        self.shift_in_place(ShiftRight64, raised, 64 - bits)
    }

    /// Long multiplication, with two digits of 26 bits.
    pub fn multiply_and_add_52(&mut self) -> Xmm {
        let [[b_low, b_high], [c_low, c_high]] = [self.op.b, self.op.c].map(|factor| {
            let factor = self.source(factor);
            [0, 26].map(|start| self.field(factor, start, 26))
        });
        let low = self.apply(Pmuludq, b_low, c_low);
        let (first, second) = (self.update(Pmuludq, b_low, c_high), self.update(Pmuludq, c_low, b_high));
        let (middle, high) = (self.combine(Paddq, first, second), self.combine(Pmuludq, b_high, c_high));
        let half = if self.operation == Vpmadd52luq {
            self.release(high);
            self.shift_in_place(ShiftLeft64, middle, 26);
            let sum = self.combine(Paddq, low, middle);
            self.field(sum, 0, 52)
        } else {
            self.shift_in_place(ShiftRight64, low, 26);
            let carry = self.combine(Paddq, low, middle);
            self.shift_in_place(ShiftRight64, carry, 26);
            self.combine(Paddq, high, carry)
        };
        let a = self.source(self.op.a);
        self.update(Paddq, half, a)
    }

    fn greater(&mut self, a: Rm, b: Rm, is_unsigned: bool) -> Xmm {
        if !is_unsigned {
            return self.apply(self.for_lane(GREATER), a, b);
        }
        let [a, b] = [a, b].map(|value| self.apply(Pxor, value, repeated(self.for_lane(SIGNS))));
        self.combine(self.for_lane(GREATER), a, b)
    }

    pub fn extreme_quadwords(&mut self) -> Xmm {
        let (a, b) = self.a_and_b();
        let is_greater = self.greater(a, b, matches!(self.operation, Vpminuq | Vpmaxuq));
        let (if_greater, otherwise) = if matches!(self.operation, Vpmaxsq | Vpmaxuq) { (a, b) } else { (b, a) };
        self.select(is_greater, if_greater, otherwise)
    }

    /// The predicates are equal, less, less or equal, and false; and then their opposites.
    pub fn compare(&mut self) -> Xmm {
        let (a, b) = self.a_and_b();
        let is_unsigned = matches!(self.operation, Vpcmpub | Vpcmpuw | Vpcmpud | Vpcmpuq);
        let (result, is_inverted) = match self.immediate() & 3 {
            0 => (self.apply(self.for_lane(EQUAL), a, b), false),
            1 => (self.greater(b, a, is_unsigned), false),
            2 => (self.greater(a, b, is_unsigned), true),
            _ => (self.zero(), false),
        };
        if is_inverted != (self.immediate() & 4 != 0) { self.invert(result) } else { result }
    }

    pub fn test(&mut self) -> Xmm {
        let (a, b) = self.a_and_b();
        let common = self.apply(Pand, a, b);
        let has_none = self.update(self.for_lane(EQUAL), common, repeated(0));
        if matches!(self.operation, Vptestmb | Vptestmw | Vptestmd | Vptestmq) {
            self.invert(has_none)
        } else {
            has_none
        }
    }

    /// Looks up each nibble, and adds the bytes of a lane.
    pub fn count_ones(&mut self) -> Xmm {
        let b = self.source(self.op.b);
        let [low, high] = [0, 4].map(|position| {
            let nibbles = self.shift(ShiftRight16, b, position);
            self.update(Pand, nibbles, repeated(LOW_NIBBLES));
            let counts = self.copy(nibble_counts());
            self.combine(Pshufb, counts, nibbles)
        });
        let counts = self.combine(Paddb, low, high);
        let sums: &[_] = match self.lane_bytes() {
            1 => &[],
            2 => &[(Pmaddubsw, BYTES_OF_ONE)],
            4 => &[(Pmaddubsw, BYTES_OF_ONE), (Pmaddwd, WORDS_OF_ONE)],
            _ => &[(Psadbw, 0)],
        };
        sums.iter().fold(counts, |counts, &(sum, constant)| self.update(sum, counts, repeated(constant)))
    }

    pub fn dot_product(&mut self) -> Xmm {
        let (b, c) = (self.source(self.op.b), self.source(self.op.c));
        let products = if self.operation == Vpdpwssd {
            self.apply(Pmaddwd, b, c)
        } else {
            // With every other byte cleared, `pmaddubsw` cannot saturate.
            let even = self.apply(Pand, b, repeated(LOW_BYTES));
            let odd = self.apply(Pxor, even, b);
            for bytes in [even, odd] {
                self.update(Pmaddubsw, bytes, c);
                self.update(Pmaddwd, bytes, repeated(WORDS_OF_ONE));
            }
            self.combine(Paddd, even, odd)
        };
        let a = self.source(self.op.a);
        self.update(Paddd, products, a)
    }

    /// The older form of the host's own instruction would want XMM0.
    pub fn blend_by_signs(&mut self) -> Xmm {
        let ((a, b), c) = (self.a_and_b(), self.source(self.op.c));
        let zero = self.zero();
        let is_negative = self.update(self.for_lane(GREATER), zero, c);
        self.select(is_negative, b, a)
    }

    /// For an instruction that the host has at 128 bits alone.
    pub fn by_halves(&mut self) -> Xmm {
        let plain = encoding(self.operation);
        let instruction = if self.operation == Pclmulqdq { plain.with_byte(self.immediate()) } else { plain };
        let [low, high] = [0, 16].map(|half| {
            let [a, b] = [self.op.a, self.op.b].map(|source| self.bytes_from(source, self.offset + half));
            self.at_width(16, |it| it.apply(instruction, a, b))
        });
        self.update(encoding(Vinsertf128).with_byte(1), low, high)
    }
}
