//! Mask registers, on a host that has none: they stay in their slots, as integers.

use plait_frontend::features::Feature;
use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::{Mask, Op, Opcode, Operand, Reg, Shape, Size};

use super::constants::{ONES, mask_positions, repeated};
use super::pieces::Piece;
use super::splitter::Splitter;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::encodings::{AluOp, NOT, RORX, ShiftOp};
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::{Gpr, RCX, Xmm};

fn slot_of(mask: Operand) -> Rm {
    mask.reg().map_or(repeated(0), slot)
}

impl Splitter<'_, '_> {
    /// Makes `into` all ones in the lanes that a mask selects, and zero in the others. It needs no other register.
    pub fn expand_mask(&mut self, piece: Piece, into: Xmm) {
        let [bytes, bits] = mask_positions(piece.lane, piece.offset);
        let whole = self.emitter.piece_bytes();
        self.at_width(whole, |it| {
            it.emit(if whole == 16 { Movddup } else { Vpbroadcastq }.into(), into, RegField::UNUSED, slot(piece.reg));
            it.update(Pshufb, into, bytes);
            it.update(Pand, into, bits);
            it.update(Pcmpeqb, into, bits);
        });
    }

    /// The same for the current piece, in a register that must not be changed.
    pub fn selected_lanes(&mut self, mask: Mask) -> Xmm {
        let piece = Piece { reg: mask.reg(), offset: self.offset, lane: mask.lane };
        if let Some(selected) = self.selected {
            return selected;
        }
        let mut selected = self.recall(piece).unwrap_or_else(|| {
            let host = self.spare();
            self.expand_mask(piece, host);
            self.remember(piece, host);
            host
        });
        if self.is_scalar() {
            let above = self.above_lowest_lane(mask.lane);
            selected = self.update(Por, above, selected);
        }
        *self.selected.insert(selected)
    }

    fn is_scalar(&self) -> bool {
        self.operation.evex_form().is_some_and(|form| form.is_scalar)
    }

    /// All ones, but for the lowest lane.
    pub fn above_lowest_lane(&mut self, lane: u8) -> Xmm {
        self.shift(Pslldq, repeated(ONES), lane)
    }

    pub fn lanes_of_mask(&mut self) -> Xmm {
        let Some(mask) = self.op.b.reg() else { return self.zero() };
        let selected = self.selected_lanes(Mask::new(mask, self.lane_bytes(), true));
        self.copy(selected)
    }

    /// Gives `dst`, a mask or an integer, the sign of each lane.
    pub fn write_signs(&mut self, dst: Reg, pieces: &[Xmm]) {
        let (lane, bytes) = (self.lane_bytes(), self.bytes);
        let all = self.emitter.take(RCX);
        let next = if pieces.len() > 1 { self.emitter.scratch(self.op) } else { all };
        for (position, &piece) in pieces.iter().rev().enumerate() {
            self.signs(if position == 0 { all } else { next }, piece, lane);
            if position > 0 {
                self.emitter.make_room(all, bytes / lane);
                self.emitter.asm.lea(Size::B64, all, Rm::indexed(Some(all), next, 0, 0));
            }
        }
        self.emitter.write_back(dst, all);
        self.emitter.pieces.forget(dst);
        // A comparison has made what an operation under its mask will want.
        if self.operation.form().shape == Shape::ToMask && !self.is_scalar() && bytes == self.emitter.piece_bytes() {
            for (position, &host) in pieces.iter().enumerate() {
                self.remember(Piece { reg: dst, offset: position as u8 * bytes, lane }, host);
            }
        }
    }

    fn signs(&mut self, into: Gpr, piece: Xmm, lane: u8) {
        let mut lanes = piece;
        if lane == 2 {
            let packed = self.apply(Packsswb, piece, repeated(0));
            lanes = self.put_packed_in_order(packed);
        }
        let gather = [Pmovmskb, Pmovmskb, Movmskps, Movmskpd][lane.ilog2() as usize];
        self.emit(gather.into(), into, RegField::UNUSED, lanes.into());
    }

    /// `ptest` sets the flags just as these two do.
    fn test_masks(&mut self) {
        let op = self.op;
        self.bytes = 16;
        let bits = repeated(op.size.mask());
        let [a, b] = [op.a, op.b].map(|mask| self.unary(Movddup, slot_of(mask)));
        let tested = if self.operation == Kortest {
            self.update(Por, a, b);
            bits
        } else {
            self.update(Pand, b, bits).into()
        };
        self.emit(Ptest.into(), a, RegField::UNUSED, tested);
    }
}

impl Emitter<'_> {
    /// Shifts left a register whose top `bits` are zero.
    fn make_room(&mut self, reg: Gpr, bits: u8) {
        if self.host.has(Feature::Bmi2) {
            self.asm.vex_scalar(RORX.with_byte(64 - bits).sized(Size::B64), reg, RegField::UNUSED, reg.into());
        } else {
            self.clobber_flags();
            self.asm.legacy_rm(ShiftOp::Shl.by_imm8().sized(Size::B64).with_byte(bits), reg);
        }
    }

    pub(super) fn mask_operation(&mut self, op: &Op, operation: VectorOp) {
        match operation {
            Kmov if op.stores() || op.size >= Size::B32 => return self.hosted(&Op { opcode: Opcode::Move, ..*op }),
            Kmov => return self.hosted(&Op { opcode: Opcode::ZeroExtend(op.size), size: Size::B32, ..*op }),
            Kortest | Ktest => {
                self.prepare_flags(op);
                Splitter::new(self, op, operation).test_masks();
                self.flags_written(op);
            }
            _ => {
                self.compute_mask(op, operation);
                self.asm.load_extended(op.size, RCX, RCX);
                self.write_back(op.dst, RCX);
            }
        }
        self.release_scratch();
    }

    /// Leaves the result in the low bits of RCX.
    fn compute_mask(&mut self, op: &Op, operation: VectorOp) {
        let (a, b) = (slot_of(op.a), slot_of(op.b));
        let not = |emitter: &mut Self| emitter.asm.legacy_rm(NOT.sized(Size::B64), RCX);
        if operation != Knot {
            self.clobber_flags();
        }
        self.take(RCX);
        match operation {
            Knot => {
                self.asm.load(Size::B64, RCX, b);
                not(self);
            }
            Kshiftl | Kshiftr => {
                let count = op.c.constant().unwrap_or(0) as u8;
                let shift = if operation == Kshiftl { ShiftOp::Shl } else { ShiftOp::Shr };
                self.asm.load_extended(op.size, RCX, if u32::from(count) < op.size.bits() { b } else { repeated(0) });
                self.asm.legacy_rm(shift.by_imm8().sized(Size::B64).with_byte(count), RCX);
            }
            Kunpck => {
                let half = Size::ALL[op.size as usize - 1];
                let low = self.scratch(op);
                self.asm.load_extended(half, RCX, a);
                self.asm.load_extended(half, low, b);
                self.make_room(RCX, half.bits() as u8);
                self.asm.legacy(AluOp::Or.r_rm().sized(Size::B64), RCX, low);
            }
            _ => {
                let combine = match operation {
                    Kand | Kandn => AluOp::And,
                    Kor => AluOp::Or,
                    Kadd => AluOp::Add,
                    _ => AluOp::Xor,
                };
                self.asm.load(Size::B64, RCX, a);
                if matches!(operation, Kandn | Kxnor) {
                    not(self);
                }
                self.asm.legacy(combine.r_rm().sized(Size::B64), RCX, b);
            }
        }
    }
}
