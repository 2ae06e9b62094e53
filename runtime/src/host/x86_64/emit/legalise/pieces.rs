//! Where the pieces of a vector are, on a narrow host.
//!
//! Only a lowest piece is ever pinned. Any other is stored as soon as it is made, so no snapshot need know of it. But the
//! host's free registers remember what they hold until the trace ends, which spares most loads.

use plait_frontend::ir::{Bank, Op, Opcode, Reg, Size, VectorOp};

use super::constants::repeated;
use super::splitter::Splitter;
use crate::host::x86_64::assembler::Rm;
use crate::host::x86_64::emit::Emitter;
use crate::host::x86_64::placement::{VectorPlacement, slot};
use crate::host::x86_64::registers::Xmm;

/// How many operations on a read still counts.
const LOOKAHEAD: usize = 32;
const NEVER: usize = usize::MAX;

/// Part of a vector, or the lanes that a mask selects in such a part.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Piece {
    pub reg: Reg,
    /// In bytes, from the start of the vector.
    pub offset: u8,
    /// For a mask, how many bytes each bit covers.
    pub lane: u8,
}

impl Piece {
    pub fn of(reg: Reg, offset: u8) -> Piece {
        Piece { reg, offset, lane: 0 }
    }

    /// None in the upper half of a temporary that has none.
    fn slot(self) -> Option<Rm> {
        let half = if self.offset < 32 { self.reg } else { self.reg.upper_half()? };
        Some(slot(half).plus((self.offset % 32).into()))
    }
}

/// What is known at one point of a trace.
#[derive(Clone, Default)]
pub struct PieceCache {
    copies: Vec<(Piece, Xmm)>,
    /// Vectors, and the offsets from which their slots are zero.
    cleared: Vec<(Reg, u8)>,
}

impl PieceCache {
    #[inline]
    pub fn clear(&mut self) {
        self.copies.clear();
        self.cleared.clear();
    }

    #[inline]
    pub fn evict(&mut self, host: Xmm) {
        self.copies.retain(|&(_, holder)| holder != host);
    }

    /// Drops the copies whose registers have since been given to temporaries.
    pub(super) fn retain_free(&mut self, placement: &VectorPlacement) {
        self.copies.retain(|&(_, host)| placement.owner(host).is_none());
    }

    /// Keeps only what `other` knows too.
    pub(super) fn intersect(&mut self, other: &PieceCache) {
        self.copies.retain(|copy| other.copies.contains(copy));
        self.cleared.retain(|cleared| other.cleared.contains(cleared));
    }

    pub(super) fn forget(&mut self, reg: Reg) {
        self.copies.retain(|(piece, _)| piece.reg != reg);
        self.cleared.retain(|&(cleared, _)| cleared != reg);
    }

    fn is_zero(&self, piece: Piece) -> bool {
        self.cleared.iter().any(|&(reg, from)| reg == piece.reg && from <= piece.offset)
    }
}

impl Splitter<'_, '_> {
    fn next_read(&self, reg: Reg) -> usize {
        let is_read = |op: &Op| op.reads().any(|read| read == reg);
        let mut upcoming = self.emitter.upcoming.iter().take(LOOKAHEAD).enumerate();
        let first_use = upcoming.find(|(_, op)| is_read(op) || op.writes().any(|written| written == reg));
        first_use.filter(|(_, op)| is_read(op)).map_or(NEVER, |(distance, _)| distance)
    }

    /// The free register that is wanted last, and when that is.
    fn least_wanted(&self) -> Option<(usize, Xmm)> {
        let emitter = &*self.emitter;
        let is_free = |&host: &Xmm| emitter.state.vectors.owner(host).is_none() && !self.is_taken(host);
        let wanted = |host: Xmm| {
            let copies = emitter.pieces.copies.iter().filter(|&&(_, holder)| holder == host);
            let is_own = |piece: &Piece| piece.offset >= self.offset && self.op.reads().any(|reg| reg == piece.reg);
            copies.map(|(piece, _)| if is_own(piece) { 0 } else { self.next_read(piece.reg) }).min().unwrap_or(NEVER)
        };
        (0..16).map(Xmm).filter(is_free).map(|host| (wanted(host), host)).max_by_key(|&(distance, _)| distance)
    }

    fn is_taken(&self, host: Xmm) -> bool {
        self.emitter.taken_vectors & host.bit() != 0
    }

    /// Takes a register, and borrows one if none is free.
    pub fn spare(&mut self) -> Xmm {
        match self.least_wanted() {
            Some((_, host)) => self.emitter.take_vector(host),
            None => self.emitter.scratch_vector(self.op),
        }
    }

    pub fn release(&mut self, host: Xmm) {
        self.emitter.taken_vectors &= !host.bit();
    }

    /// Notes that `host` has a copy of the piece, unless it will go back to an owner.
    pub fn remember(&mut self, piece: Piece, host: Xmm) {
        if self.emitter.resting_vectors.owner(host).is_none() {
            self.emitter.pieces.copies.push((piece, host));
        }
    }

    /// Takes the register that has a copy of the piece, if one has. It must not be changed.
    pub fn recall(&mut self, piece: Piece) -> Option<Xmm> {
        let &(_, host) = self.emitter.pieces.copies.iter().find(|&&(held, _)| held == piece)?;
        self.emitter.taken_vectors |= host.bit();
        Some(host)
    }

    /// Where to read a piece of a vector. It is loaded if it will be read again before what it displaces.
    pub fn read(&mut self, piece: Piece) -> Rm {
        let pinned = self.emitter.pinned_vector(piece.reg).filter(|_| piece.offset == 0);
        if let Some(host) = pinned.or_else(|| self.recall(piece)) {
            return Rm::Xmm(host);
        }
        let Some(slot) = piece.slot().filter(|_| !self.emitter.pieces.is_zero(piece)) else { return repeated(0) };
        let is_overwritten = self.op.dst == piece.reg.into();
        match self.least_wanted() {
            Some((wanted, host)) if !is_overwritten && self.next_read(piece.reg) < wanted => {
                self.emitter.take_vector(host);
                self.emitter.asm.load_vector(self.emitter.vector_width(), host, slot);
                self.remember(piece, host);
                Rm::Xmm(host)
            }
            _ => slot,
        }
    }

    /// Gives `dst` these pieces from the offset `start` on, and zeros above them.
    pub fn write(&mut self, dst: Reg, start: u8, pieces: &[Xmm]) {
        let step = self.emitter.piece_bytes();
        let end = start + step * pieces.len() as u8;
        let above = (end..self.emitter.options.vector_bytes).step_by(step.into()).map(|offset| Piece::of(dst, offset));
        let unclear: Vec<Rm> = above.filter(|&it| !self.emitter.pieces.is_zero(it)).filter_map(Piece::slot).collect();
        self.emitter.pieces.forget(dst);
        // The lowest goes last, since another may be in its register.
        for (position, &host) in pieces.iter().enumerate().rev() {
            let piece = Piece::of(dst, start + step * position as u8);
            let pinned = self.emitter.pinned_vector(dst).filter(|_| piece.offset == 0);
            if let Some(location) = pinned.map(Rm::Xmm).or(piece.slot()).filter(|&it| it != Rm::Xmm(host)) {
                self.emitter.asm.store_vector(self.emitter.vector_width(), location, host);
                if pinned.is_none() {
                    self.remember(piece, host);
                }
            }
        }
        self.clear(&unclear);
        if end < self.emitter.options.vector_bytes {
            self.emitter.pieces.cleared.push((dst, end));
        }
    }

    fn clear(&mut self, slots: &[Rm]) {
        if slots.is_empty() {
        } else if self.least_wanted().is_some() {
            let zero = self.zero();
            slots.iter().for_each(|&slot| self.emitter.asm.store_vector(self.emitter.vector_width(), slot, zero));
            self.release(zero);
        } else {
            // Borrowing a register would take longer.
            let words = (0..self.emitter.piece_bytes()).step_by(8);
            for word in slots.iter().flat_map(|slot| words.clone().map(|offset| slot.plus(offset.into()))) {
                self.emitter.asm.store_immediate(Size::B64, word, 0);
            }
        }
    }
}

impl Emitter<'_> {
    /// Completes the results of an operation that the host has done on their lowest pieces.
    pub(super) fn finish_upper_pieces(&mut self, op: &Op) {
        use VectorOp::*;
        let step = self.piece_bytes();
        let is_legacy = op.size == Size::Low128 || matches!(op.opcode, Opcode::X87(_));
        let implied =
            matches!(op.opcode, Opcode::Vector(Pcmpistrm | Pcmpestrm | Pcmpestrm64)).then_some(Bank::Vector.reg(0));
        let offsets = (step..self.options.vector_bytes).step_by(step.into());
        let mut splitter = Splitter::new(self, op, Move);
        for dst in op.writes().chain(implied).filter(|reg| reg.is_vector()) {
            match op.a.reg().filter(|a| is_legacy && a.is_vector()) {
                Some(a) if a == dst || implied.is_some() => splitter.emitter.pieces.copies.retain(|it| it.0.reg != dst),
                Some(a) => {
                    let mut pieces = Vec::new();
                    for offset in offsets.clone() {
                        let piece = splitter.read(Piece::of(a, offset));
                        pieces.push(splitter.in_register(piece));
                    }
                    splitter.write(dst, step, &pieces);
                }
                None => splitter.write(dst, step, &[]),
            }
        }
        self.release_scratch();
    }

    /// `vzeroall` at 256 bits, and otherwise `vzeroupper`.
    pub(super) fn zero_pieces(&mut self, op: &Op) {
        let step = self.piece_bytes();
        if super::has_instruction(self.host, op) {
            self.hosted(op);
        }
        let mut splitter = Splitter::new(self, op, VectorOp::Move);
        // A register that has been borrowed once is free for every `write`.
        let zero = splitter.zero();
        if op.size == Size::V256 {
            let other = splitter.spare();
            splitter.release(other);
        } else {
            splitter.release(zero);
        }
        for reg in (0..16).map(|number| Bank::Vector.reg(number)) {
            if op.size == Size::V256 { splitter.write(reg, 0, &[zero]) } else { splitter.write(reg, step, &[]) }
        }
        self.release_scratch();
    }

    /// Makes the host's free registers hold what `cache` says that they do.
    pub(super) fn reload(&mut self, op: &Op, cache: &PieceCache) {
        for &(piece, host) in &cache.copies {
            if piece.reg.is_mask() {
                Splitter::new(self, op, VectorOp::Move).expand_mask(piece, host);
            } else if let Some(slot) = piece.slot() {
                self.asm.load_vector(self.vector_width(), host, slot);
            }
        }
    }
}
