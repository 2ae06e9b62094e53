//! The loads and stores of split operations.
//!
//! An access that may fault where the whole operation would not, or after part of it has been stored, is *diverted*: it has
//! no snapshot, and the `nop` before it hides a jump to the operation's fallback. The signal handler takes that jump.

use std::mem::offset_of;

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Condition, Mask, Size, VectorOp};

use super::rules::broadcast_bytes;
use super::splitter::Splitter;
use crate::cpu::Cpu;
use crate::host::x86_64::assembler::{RegField, Rm};
use crate::host::x86_64::emit::linkage::compare_in_rcx;
use crate::host::x86_64::emit::vector::encoding;
use crate::host::x86_64::encodings::{
    BSF, BitOp, Branch, Encoding, MOVUPS_RM_R, NOP_WITH_JUMP, SEGMENT_GS, ShortBranch,
};
use crate::host::x86_64::placement::{field, slot};
use crate::host::x86_64::registers::{RCX, Xmm};

/// Where to go after a fault at the host instruction `at`, which has no snapshot, if it is a diverted access.
///
/// # Safety
/// `at` must be in a region's code, which is never the first thing in its mapping.
pub unsafe fn diverted(at: u64) -> Option<u64> {
    // SAFETY: the caller's promise.
    let before = unsafe { ((at - 8) as *const [u8; 8]).read_volatile() };
    // The first byte may have become a breakpoint.
    (before[1..4] == NOP_WITH_JUMP[1..]).then_some(at - 5)
}

impl Splitter<'_, '_> {
    /// The operation's address, to which the offset of any piece can be added. RCX is left free if `needs_rcx`.
    fn address(&mut self, needs_rcx: bool) -> Rm {
        let is_aligned = matches!(self.operation, VectorOp::MoveAligned | VectorOp::Movntps);
        if needs_rcx || is_aligned {
            self.emitter.take(RCX);
        }
        let mut address = self.emitter.address(self.op);
        if matches!(address, Rm::Memory { displacement, .. } if displacement.checked_add(64).is_none()) {
            let sum = self.emitter.scratch(self.op);
            self.emitter.asm.lea(Size::B64, sum, address);
            address = Rm::at(sum, 0);
        }
        self.emitter.mark(self.op.site);
        if is_aligned {
            // Shifts the offset within the operand's size to the top of a byte, and leaves the flags alone.
            self.emitter.asm.lea(Size::B32, RCX, address);
            for _ in 0..(64 / self.op.address.bytes).ilog2() {
                dynasm!(self.emitter.asm ; .arch x64 ; lea ecx, [rcx + rcx]);
            }
            dynasm!(self.emitter.asm ; .arch x64 ; lea ecx, [rcx * 4] ; movzx ecx, cl);
            self.give_up_unless_rcx_is_zero();
        }
        address
    }

    fn give_up_unless_rcx_is_zero(&mut self) {
        let differs = compare_in_rcx(self.emitter.asm, Size::B64, RCX, 0);
        self.give_up(differs);
    }

    fn suppresses_faults(&self) -> bool {
        self.operation.evex_form().is_some_and(|form| form.suppresses_faults)
    }

    /// Says what happens if the next instruction faults.
    fn may_fault(&mut self, is_exact: bool) {
        if is_exact { self.emitter.mark(self.op.site) } else { self.give_up(Branch::Hidden) }
    }

    /// Reads the whole memory operand.
    pub fn load(&mut self) {
        let step = self.emitter.piece_bytes();
        let is_exact = self.op.mask.is_none() || !self.suppresses_faults();
        let address = self.address(false);
        if let Some(lane) = broadcast_bytes(self.op, self.operation) {
            let element = self.spare();
            self.may_fault(is_exact);
            if step == 16 {
                self.load_bytes(element, address, lane);
                self.broadcast(element, element.into(), lane);
            } else {
                self.at_width(self.op.size.bytes().min(step), |it| it.broadcast(element, address, lane));
            }
            self.loaded = [element.into(); 4];
        } else {
            let bytes = self.op.address.bytes;
            for (position, offset) in (0..bytes).step_by(step.into()).enumerate() {
                let piece = self.spare();
                self.may_fault(is_exact);
                self.load_bytes(piece, address.plus(offset.into()), bytes.min(step));
                self.loaded[position] = piece.into();
                // Four would leave too few registers.
                if bytes > 2 * step {
                    self.loaded[position] = field!(jit.emulation.staged).plus(offset.into());
                    self.emit(MOVUPS_RM_R, piece, RegField::UNUSED, self.loaded[position]);
                    self.release(piece);
                }
            }
        }
        self.emitter.taken = 0;
    }

    /// In one instruction. Above one or two bytes, the register has what it had.
    fn load_bytes(&mut self, into: Xmm, address: Rm, bytes: u8) {
        let (load, second): (Encoding, RegField) = match bytes {
            1 => (encoding(VectorOp::Pinsrb).with_byte(0), into.into()),
            2 => (encoding(VectorOp::Pinsrw).with_byte(0), into.into()),
            4 => (VectorOp::From32.into(), RegField::UNUSED),
            8 => (VectorOp::Movq.into(), RegField::UNUSED),
            _ => (VectorOp::Move.into(), RegField::UNUSED),
        };
        self.at_width(bytes, |it| it.emit(load, into, second, address));
    }

    pub fn store(&mut self, pieces: &[Xmm]) {
        let is_aligned = matches!(self.operation, VectorOp::MoveAligned | VectorOp::Movntps);
        let may_store_part = pieces.len() > 1 && !is_aligned;
        let address = self.address(may_store_part || self.op.mask.is_some());
        let Some(mask) = self.op.mask else { return self.store_whole(pieces, address, may_store_part) };

        // In a loop, the mask usually selects every lane until the last round.
        let lanes = self.op.address.bytes / mask.lane;
        self.emitter.clobber_flags();
        self.emitter.asm.load(Size::B64, RCX, slot(mask.reg()));
        dynasm!(self.emitter.asm ; .arch x64 ; not rcx);
        self.keep_low_bits_of_rcx(lanes);
        if !self.suppresses_faults() {
            self.give_up(Branch::Jcc(Condition::NotEqual));
            return self.store_whole(pieces, address, may_store_part);
        }
        let is_partial = self.emitter.asm.branch(Branch::Jcc(Condition::NotEqual), 0);
        self.store_whole(pieces, address, may_store_part);
        let stored = self.emitter.asm.branch(Branch::Jmp, 0);

        self.emitter.asm.patch_branch(is_partial, self.emitter.asm.here());
        let (state, mut known) = (self.emitter.state, self.emitter.pieces.clone());
        self.require_one_page(address, self.op.address.bytes);
        if mask.lane >= 4 && self.emitter.piece_bytes() > 16 {
            self.store_selected(pieces, address, mask);
        } else {
            self.store_lane_by_lane(pieces, address, mask);
        }
        self.emitter.move_to(state);
        known.intersect(&self.emitter.pieces);
        self.emitter.pieces = known;
        self.emitter.asm.patch_branch(stored, self.emitter.asm.here());
    }

    /// Leaves them at the top, and sets ZF if they are all zero.
    fn keep_low_bits_of_rcx(&mut self, bits: u8) {
        match bits {
            64 => dynasm!(self.emitter.asm ; .arch x64 ; test rcx, rcx),
            _ => dynasm!(self.emitter.asm ; .arch x64 ; shl rcx, 64 - bits as i8),
        }
    }

    fn offsets(&self) -> impl Iterator<Item = u8> + use<> {
        (0..self.op.address.bytes).step_by(self.bytes.into())
    }

    fn store_whole(&mut self, pieces: &[Xmm], address: Rm, may_store_part: bool) {
        if may_store_part {
            // If the last byte can be written and so can the first piece, all can.
            let last = address.plus(i32::from(self.op.address.bytes) - 1);
            self.may_fault(false);
            self.emitter.asm.load_extended(Size::B8, RCX, last);
            self.may_fault(false);
            self.emitter.asm.store(Size::B8, last, RCX);
        }
        for (offset, &piece) in self.offsets().zip(pieces) {
            self.may_fault(offset == 0 && self.op.mask.is_none());
            self.emit(MOVUPS_RM_R, piece, RegField::UNUSED, address.plus(offset.into()));
        }
    }

    fn store_selected(&mut self, pieces: &[Xmm], address: Rm, mask: Mask) {
        for (offset, &piece) in self.offsets().zip(pieces) {
            (self.offset, self.selected) = (offset, None);
            let selected = self.selected_lanes(mask);
            self.may_fault(false);
            self.emit(VectorOp::MaskedStore32.into(), piece, selected, address.plus(offset.into()));
        }
    }

    /// The lanes that are not selected may be another thread's, so not even their old values can be stored.
    fn store_lane_by_lane(&mut self, pieces: &[Xmm], address: Rm, mask: Mask) {
        const STAGED: i32 = offset_of!(Cpu, jit.emulation.staged) as i32;
        for (offset, &piece) in self.offsets().zip(pieces) {
            self.emit(MOVUPS_RM_R, piece, RegField::UNUSED, Rm::Context(STAGED + i32::from(offset)));
        }
        let (lanes, shift) = (self.op.address.bytes / mask.lane, mask.lane.ilog2() as u8);
        let size = Size::ALL[usize::from(shift)];
        let [start, index, value] = [(); 3].map(|()| self.emitter.scratch(self.op));
        self.emitter.asm.lea(Size::B64, start, address);
        self.emitter.asm.load(Size::B64, RCX, slot(mask.reg()));
        self.keep_low_bits_of_rcx(lanes);
        let asm = &mut *self.emitter.asm;
        dynasm!(asm ; .arch x64 ; shr rcx, 64 - lanes as i8);
        let next_lane = asm.here();
        asm.legacy(BSF.sized(Size::B64), index, RCX);
        let finished = asm.short_branch(ShortBranch::Jcc(Condition::Equal));
        asm.legacy(BitOp::Btr.rm_r().sized(Size::B64), index, RCX);
        asm.push(SEGMENT_GS);
        asm.load_extended(size, value, Rm::indexed(None, index, shift, STAGED));
        self.may_fault(false);
        let asm = &mut *self.emitter.asm;
        asm.store(size, Rm::indexed(Some(start), index, shift, 0), value);
        assert!(asm.short_branch_back(ShortBranch::Jmp, next_lane));
        asm.bind(finished);
    }

    fn require_one_page(&mut self, address: Rm, bytes: u8) {
        // With the offset in its page at the top of 16 bits, the last byte's carries out of them if it is in the next.
        self.emitter.asm.lea(Size::B32, RCX, address);
        dynasm!(self.emitter.asm ; .arch x64
            ; lea ecx, [rcx * 8] ; lea ecx, [rcx + rcx] ; movzx ecx, cx
            ; lea ecx, [rcx + (i32::from(bytes) - 1) * 16] ; mov cx, 0
        );
        self.give_up_unless_rcx_is_zero();
    }
}
