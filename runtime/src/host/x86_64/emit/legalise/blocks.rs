//! Operations that move data from one piece to another. Many move whole *blocks* of 16 bytes.

use plait_frontend::ir::Operand;
use plait_frontend::ir::VectorOp::*;

use super::constants::{HIGH_HALF_OF_ONE, repeated};
use super::rules::broadcast_bytes;
use super::splitter::Splitter;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::emit::vector::encoding;
use crate::host::x86_64::encodings::{MOVUPS_RM_R, VBLENDVPS};
use crate::host::x86_64::placement::field;
use crate::host::x86_64::registers::Xmm;

impl Splitter<'_, '_> {
    /// A piece that is smaller than a register is copied, to clear the rest.
    pub fn fitted(&mut self, value: Rm) -> Rm {
        if self.bytes < self.emitter.piece_bytes() { self.copy(value).into() } else { value }
    }

    pub fn moved(&mut self) -> Rm {
        let b = self.source(self.op.b);
        self.fitted(b)
    }

    /// Fills `into` with the lowest lane of `source`. Without AVX, that must be `into` itself.
    pub fn broadcast(&mut self, into: Xmm, source: Rm, lane: u8) {
        let first = lane.ilog2() as usize;
        if self.emitter.piece_bytes() > 16 {
            let broadcast = [Vpbroadcastb, Vpbroadcastw, Vpbroadcastd, Vpbroadcastq][first];
            return self.emit(broadcast.into(), into, RegField::UNUSED, source);
        }
        for &double in &[Punpcklbw, Punpcklwd, Punpckldq, Punpcklqdq][first..] {
            self.update(double, into, into);
        }
    }

    /// Every piece is the first, which is left in `loaded`.
    pub fn splat(&mut self) -> Rm {
        let Some(source) = self.op.b.reg().filter(|_| self.offset == 0 || self.op.mask.is_some()) else {
            return self.loaded[0];
        };
        let lane = broadcast_bytes(self.op, self.operation).expect("the rule is for broadcasts");
        let element = if source.is_vector() {
            let lowest = self.piece(self.op.b, 0);
            self.copy(lowest)
        } else {
            let integer = self.emitter.location(source);
            self.at_width(16, |it| it.unary(From64, integer))
        };
        self.broadcast(element, element.into(), lane);
        self.loaded[0] = element.into();
        element.into()
    }

    /// A value that starts with the bytes of a source from `offset` to the end of their block.
    pub fn bytes_from(&mut self, source: Operand, offset: u8) -> Rm {
        let within = offset % self.emitter.piece_bytes();
        let mut value = self.piece(source, offset - within);
        if within >= 16 {
            value = match value {
                Rm::Xmm(whole) => {
                    let high = self.spare();
                    let extract = encoding(Vextractf128).with_byte(1);
                    self.at_width(32, |it| it.emit(extract, whole, RegField::UNUSED, high.into()));
                    high.into()
                }
                memory => memory.plus(16),
            };
        }
        if within.is_multiple_of(16) {
            value
        } else {
            self.at_width(16, |it| it.shift(Psrldq, value, within % 16)).into()
        }
    }

    /// The source and the number of the block that becomes this one of the result. None if it is zero.
    fn block(&self, number: u8) -> Option<(Operand, u8)> {
        let (a, b, immediate) = (self.op.a, self.op.b, self.immediate());
        let count = self.op.size.bytes() / 16;
        Some(match self.operation {
            Vbroadcastf128 => (b, 0),
            Vbroadcastf256 => (b, number % 2),
            Vextractf128 => (b, immediate % count),
            Vextractf256 => (b, immediate % 2 * 2 + number),
            Vinsertf128 if number == immediate % count => (b, 0),
            Vinsertf256 if number / 2 == immediate % 2 => (b, number % 2),
            Vinsertf128 | Vinsertf256 => (a, number),
            Vshuff32x4 => (if number < count / 2 { a } else { b }, (immediate >> (number * count / 2)) % count),
            _ => match immediate >> (4 * number) {
                choice if choice & 8 != 0 => return None,
                choice => (if choice & 2 == 0 { a } else { b }, choice & 1),
            },
        })
    }

    pub fn blocks(&mut self) -> Rm {
        /// In the immediate of `vperm2f128`.
        const ZERO_BLOCK: u8 = 8;
        let low = self.block(self.offset / 16);
        if self.bytes == 16 {
            let block = low.map_or(repeated(0), |(source, number)| self.bytes_from(source, 16 * number));
            return self.fitted(block);
        }
        let [(first, low), (second, high)] = [low, self.block(self.offset / 16 + 1)].map(|block| match block {
            Some((source, number)) => (self.piece(source, number / 2 * 32), number % 2),
            None => (repeated(0), ZERO_BLOCK),
        });
        if (first, low, high) == (second, 0, 1) {
            return first;
        }
        self.apply(encoding(Vperm2f128).with_byte(low | (high | 2) << 4), first, second).into()
    }

    /// `a` above `b`, shifted down by some lanes. It goes through memory.
    pub fn align(&mut self) -> Xmm {
        let (size, lane) = (self.op.size.bytes(), self.lane_bytes());
        let start = self.immediate() % (size / lane) * lane + self.offset;
        // The memory operand may be in the first half.
        let staged = field!(jit.emulation.staged).plus(64);
        let first = start - start % self.bytes;
        for (position, from) in [first, first + self.bytes].into_iter().enumerate() {
            let piece = self.piece(if from < size { self.op.b } else { self.op.a }, from % size);
            let piece = self.in_register(piece);
            self.emit(MOVUPS_RM_R, piece, RegField::UNUSED, staged.plus(position as i32 * i32::from(self.bytes)));
        }
        self.copy(staged.plus((start - first).into()))
    }

    /// `vpermq` with an immediate, on a host whose pieces have two quadwords.
    pub fn permute_quadwords(&mut self) -> Xmm {
        let choices = self.immediate() >> (self.offset / 16 % 2 * 4);
        let [low, high] = [choices & 3, choices >> 2 & 3];
        let [first, second] = [low, high].map(|choice| self.piece(self.op.b, self.offset / 32 * 32 + choice / 2 * 16));
        self.apply(encoding(Shufpd).with_byte(low & 1 | (high & 1) << 1), first, second)
    }

    /// Looks each lane up in every piece of the tables, and lets the upper bits of its index choose among those.
    pub fn permute(&mut self) -> Xmm {
        let op = self.op;
        let (indices, tables) = match self.operation {
            Vpermi2d | Vpermi2q => (op.a, vec![op.b, op.c]),
            Vpermt2d | Vpermt2q => (op.b, vec![op.a, op.c]),
            _ => (op.a, vec![op.b]),
        };
        let indices = self.source(indices);
        let indices = if self.lane_bytes() == 4 {
            self.in_register(indices)
        } else {
            let doubled = self.unary(Movsldup, indices);
            self.update(Paddd, doubled, doubled);
            self.update(Por, doubled, repeated(HIGH_HALF_OF_ONE))
        };
        let offsets = (0..op.size.bytes()).step_by(32);
        let pieces: Vec<_> = tables.into_iter().flat_map(|table| offsets.clone().map(move |at| (table, at))).collect();
        self.look_up(indices, &pieces)
    }

    fn look_up(&mut self, indices: Xmm, pieces: &[(Operand, u8)]) -> Xmm {
        if let &[(table, offset)] = pieces {
            let table = self.piece(table, offset);
            return self.apply(Vpermd, indices, table);
        }
        let (low, high) = pieces.split_at(pieces.len() / 2);
        let deciding_bit = (8 * low.len()).ilog2() as u8;
        let (low, high) = (self.look_up(indices, low), self.look_up(indices, high));
        let is_high = self.shift(ShiftLeft32, indices, 31 - deciding_bit);
        self.release(high);
        self.release(is_high);
        // The fourth register is in the top half of the immediate.
        self.update(VBLENDVPS.with_byte(is_high.0 << 4), low, high)
    }
}
