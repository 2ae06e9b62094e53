//! Operations whose results have wider or narrower lanes than their sources.

use plait_frontend::ir::VectorOp::*;

use super::constants::{LOW_BYTES, LOW_WORDS, repeated};
use super::splitter::Splitter;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::emit::vector::encoding;
use crate::host::x86_64::registers::Xmm;

impl Splitter<'_, '_> {
    pub fn widen(&mut self) -> Xmm {
        let ratio = self.operation.widening().expect("the rule is for those that widen");
        let narrow = self.bytes_from(self.op.b, self.offset / ratio);
        self.unary(self.operation, narrow)
    }

    pub fn narrow_floats(&mut self) -> Xmm {
        let step = self.emitter.piece_bytes();
        let convert = |it: &mut Self, offset| {
            let wide = it.piece(it.op.b, offset);
            it.at_width(step, |it| it.unary(it.operation, wide))
        };
        let low = convert(self, 2 * self.offset);
        if self.bytes < step {
            return low;
        }
        let high = convert(self, 2 * self.offset + step);
        self.update(if step == 16 { encoding(Punpcklqdq) } else { encoding(Vinsertf128).with_byte(1) }, low, high)
    }

    pub fn narrow(&mut self) -> Rm {
        let ratio = self.operation.narrowing().expect("the rule is for those that narrow");
        let (step, offset) = (self.emitter.piece_bytes(), self.offset);
        let piece = self.at_width(step, |it| it.narrowed(ratio, offset));
        self.fitted(piece.into())
    }

    /// A piece of `b` with its lanes narrowed by `ratio`, made from two that have been narrowed half as much.
    fn narrowed(&mut self, ratio: u8, offset: u8) -> Xmm {
        if u32::from(offset) * u32::from(ratio) >= self.op.size.bytes().into() {
            return self.zero();
        }
        if ratio == 1 {
            let piece = self.piece(self.op.b, offset);
            return self.at_width(self.op.size.bytes().min(self.bytes), |it| it.copy(piece));
        }
        let [low, high] = [0, self.bytes].map(|second| self.narrowed(ratio / 2, 2 * offset + second));
        let saturates = matches!(self.operation, Vpmovswb | Vpmovsdw | Vpmovsdb);
        let (pack, kept) = match (self.lane_bytes() / ratio, saturates) {
            (4, _) => (encoding(Shufps).with_byte(0b10_00_10_00), None),
            (2, true) => (encoding(Packssdw), None),
            (2, false) => (encoding(Packusdw), Some(LOW_WORDS)),
            (_, true) => (encoding(Packsswb), None),
            (_, false) => (encoding(Packuswb), Some(LOW_BYTES)),
        };
        if let Some(kept) = kept {
            self.update(Pand, low, repeated(kept));
            self.update(Pand, high, repeated(kept));
        }
        self.release(high);
        self.update(pack, low, high);
        self.put_packed_in_order(low)
    }

    /// Changes `packed`. The host packs each block by itself, which interleaves the two sources.
    pub fn put_packed_in_order(&mut self, packed: Xmm) -> Xmm {
        if self.bytes == 32 {
            self.emit(encoding(Vpermq).with_byte(0b11_01_10_00), packed, RegField::UNUSED, packed.into());
        }
        packed
    }
}
