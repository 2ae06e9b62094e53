//! Writes the host's vector instructions for one piece of a split operation.
//!
//! A value is an [`Rm`] or an [`Xmm`]. Only the methods that say so change one; the others take a new register.

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::{Effect, Op, Operand};

use super::call::Junction;
use super::constants::{BYTES_OF_ONE, ONES, repeated};
use super::pieces::Piece;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::emit::vector::encoding;
use crate::host::x86_64::encodings::{Branch, Encoding};
use crate::host::x86_64::registers::{VectorWidth, Xmm};

pub(super) struct Splitter<'e, 'a> {
    pub emitter: &'e mut Emitter<'a>,
    pub op: &'e Op,
    pub operation: VectorOp,
    /// How many bytes each instruction works on: a piece, unless the result is smaller.
    pub bytes: u8,
    /// That of the piece which is being computed.
    pub offset: u8,
    /// The pieces of the memory operand.
    pub loaded: [Rm; 4],
    /// The lanes of this piece that the mask selects, once they are wanted.
    pub selected: Option<Xmm>,
    /// The jumps by which the code gives up.
    pub failures: Vec<Junction>,
}

impl<'e, 'a> Splitter<'e, 'a> {
    pub fn new(emitter: &'e mut Emitter<'a>, op: &'e Op, operation: VectorOp) -> Self {
        let bytes = emitter.piece_bytes();
        let loaded = [repeated(0); 4];
        Splitter { emitter, op, operation, bytes, offset: 0, loaded, selected: None, failures: Vec::new() }
    }

    pub fn immediate(&self) -> u8 {
        self.op.c.constant().map_or(self.op.immediate, |constant| constant as u8)
    }

    /// The piece of a source that starts at `offset`.
    pub fn piece(&mut self, source: Operand, offset: u8) -> Rm {
        match source {
            Operand::Reg(reg) => self.read(Piece::of(reg, offset)),
            _ => self.loaded[usize::from(offset / self.emitter.piece_bytes())],
        }
    }

    /// The current piece of a source. Lanes that must raise no exception are zero, unless they are divisors.
    pub fn source(&mut self, source: Operand) -> Rm {
        let piece = self.piece(source, self.offset);
        match self.op.mask.filter(|_| self.op.effect() == Effect::Floating) {
            Some(mask) => {
                let selected = self.selected_lanes(mask);
                if source == self.op.b && matches!(self.operation, Divps | Divpd | Divss | Divsd) {
                    // At either width, this is a normal number.
                    self.select(selected, piece, repeated(BYTES_OF_ONE)).into()
                } else {
                    self.apply(Pand, selected, piece).into()
                }
            }
            None => piece,
        }
    }

    pub fn a_and_b(&mut self) -> (Rm, Rm) {
        (self.source(self.op.a), self.source(self.op.b))
    }

    /// Jumps to the operation's fallback through `branch`. Nothing that the guest can see may have changed.
    pub fn give_up(&mut self, branch: Branch) {
        let fixup = self.emitter.asm.branch(branch, 0);
        self.failures.push(self.emitter.junction(fixup));
    }

    /// Without AVX, `second` must be `reg` or unused.
    pub fn emit(&mut self, encoding: Encoding, reg: impl Into<RegField>, second: impl Into<RegField>, rm: Rm) {
        match (self.emitter.piece_bytes(), self.bytes) {
            (16, _) => self.emitter.asm.legacy(encoding, reg, rm),
            (_, 32) => self.emitter.asm.vex(encoding, VectorWidth::Ymm, reg, second, rm),
            _ => self.emitter.asm.vex(encoding, VectorWidth::Xmm, reg, second, rm),
        }
    }

    /// Emits instructions that work on so many bytes.
    pub fn at_width<Output>(&mut self, bytes: u8, emit: impl FnOnce(&mut Self) -> Output) -> Output {
        let usual = std::mem::replace(&mut self.bytes, bytes);
        let output = emit(self);
        self.bytes = usual;
        output
    }

    pub fn unary(&mut self, instruction: impl Into<Encoding>, source: impl Into<Rm>) -> Xmm {
        let result = self.spare();
        self.emit(instruction.into(), result, RegField::UNUSED, source.into());
        result
    }

    pub fn copy(&mut self, source: impl Into<Rm>) -> Xmm {
        self.unary(Move, source)
    }

    pub fn in_register(&mut self, value: Rm) -> Xmm {
        if let Rm::Xmm(host) = value { host } else { self.copy(value) }
    }

    /// A new register for a result, and one that has `first`. They are the same unless the host can tell them apart.
    fn result_and(&mut self, first: Rm) -> (Xmm, Xmm) {
        match first {
            Rm::Xmm(first) if self.emitter.piece_bytes() > 16 => (self.spare(), first),
            _ => {
                let result = self.copy(first);
                (result, result)
            }
        }
    }

    pub fn apply(&mut self, instruction: impl Into<Encoding>, a: impl Into<Rm>, b: impl Into<Rm>) -> Xmm {
        let (result, a) = self.result_and(a.into());
        self.emit(instruction.into(), result, a, b.into());
        result
    }

    /// Changes `a`.
    pub fn update(&mut self, instruction: impl Into<Encoding>, a: Xmm, b: impl Into<Rm>) -> Xmm {
        self.emit(instruction.into(), a, a, b.into());
        a
    }

    /// Changes `a`, and releases `b`.
    pub fn combine(&mut self, operation: VectorOp, a: Xmm, b: Xmm) -> Xmm {
        self.release(b);
        self.update(operation, a, b)
    }

    pub fn shift(&mut self, operation: VectorOp, source: impl Into<Rm>, count: u8) -> Xmm {
        let (result, source) = self.result_and(source.into());
        self.shift_into(result, operation, source, count)
    }

    pub fn shift_in_place(&mut self, operation: VectorOp, value: Xmm, count: u8) -> Xmm {
        self.shift_into(value, operation, value, count)
    }

    fn shift_into(&mut self, result: Xmm, operation: VectorOp, source: Xmm, count: u8) -> Xmm {
        let shift = encoding(operation).with_byte(count);
        self.emit(shift, shift.extension, result, source.into());
        result
    }

    pub fn zero(&mut self) -> Xmm {
        let zero = self.spare();
        self.at_width(16, |it| it.update(Pxor, zero, zero))
    }

    /// Changes `value`.
    pub fn invert(&mut self, value: Xmm) -> Xmm {
        self.update(Pxor, value, repeated(ONES))
    }

    /// The bits of `chosen` where `selector` has ones, and those of `other` elsewhere.
    pub fn select(&mut self, selector: Xmm, chosen: impl Into<Rm>, other: Rm) -> Xmm {
        let difference = self.apply(Pxor, chosen, other);
        self.update(Pand, difference, selector);
        self.update(Pxor, difference, other)
    }
}

impl From<VectorOp> for Encoding {
    fn from(operation: VectorOp) -> Encoding {
        encoding(operation)
    }
}
