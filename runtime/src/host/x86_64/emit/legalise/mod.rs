//! Legalises the operations that the host lacks.
//!
//! A host whose vector registers are *narrow*, as they are if the guest's are wider, holds only the lowest *piece* of each
//! in a register. The other pieces, and all mask registers, stay in their slots. An operation is [split](split) into one
//! for each piece where that is exact, and otherwise [calls](call) its portable meaning. Split code may also give up before
//! it has changed anything, and fall back on that call.

mod blocks;
mod call;
mod constants;
mod lanes;
mod masks;
mod memory;
mod needs;
mod pieces;
mod rules;
mod scalar;
mod split;
mod splitter;
mod ternary;
#[cfg(test)]
mod tests;
mod widths;

use plait_frontend::features::Features;
use plait_frontend::ir::{Effect, Op, Opcode, Reg, Size, VectorOp};

use super::Emitter;
use crate::host::x86_64::features;
use crate::host::x86_64::registers::VectorWidth;
use crate::host::x86_64::state_map::RegisterState;
pub(super) use call::Fallback;
pub use constants::CONSTANTS;
pub use memory::diverted;
pub(super) use needs::{has_instruction, is_evex};
pub(super) use pieces::PieceCache;

/// How many bytes the vector registers of a CPU with these extensions have.
pub fn vector_bytes(features: Features) -> u8 {
    VectorWidth::widest(features).bytes()
}

/// Whether the host's vector registers are as wide as those of a guest with these extensions.
pub fn holds_vectors_of(guest: Features) -> bool {
    vector_bytes(guest) <= vector_bytes(features())
}

fn is_whole_copy(op: &Op) -> bool {
    op.opcode == Opcode::Vector(VectorOp::Move) && op.size >= Size::V256 && !op.accesses_memory() && op.mask.is_none()
}

fn names_vectors(op: &Op) -> bool {
    matches!(op.opcode, Opcode::Vector(_)) || op.reads().chain(op.writes()).any(Reg::is_vector)
}

impl Emitter<'_> {
    /// Compiles any operation that has no exit.
    #[inline]
    pub(super) fn operation(&mut self, op: &Op) {
        if self.is_narrow() && names_vectors(op) {
            self.on_narrow_host(op);
        } else if has_instruction(self.host, op) {
            self.hosted(op);
        } else {
            self.lacking(op);
        }
    }

    fn piece_bytes(&self) -> u8 {
        vector_bytes(self.host)
    }

    #[inline]
    fn is_narrow(&self) -> bool {
        self.piece_bytes() < self.options.vector_bytes
    }

    /// A thunk is called like any function, and has no code out of line.
    pub(super) fn is_thunk(&self) -> bool {
        self.home == RegisterState::IN_MEMORY
    }

    /// An operation that the host lacks, though its registers are wide enough.
    #[cold]
    fn lacking(&mut self, op: &Op) {
        if !names_vectors(op) {
            self.lacking_scalar(op);
        } else if is_whole_copy(op) {
            // Only as much of a register as the guest has can matter.
            self.hosted(&Op { size: Size::V256, ..*op });
        } else {
            self.emulated(op);
            self.pieces.clear();
        }
    }

    fn on_narrow_host(&mut self, op: &Op) {
        self.pieces.retain_free(&self.state.vectors);
        if op.opcode == Opcode::Vector(VectorOp::Vzeroupper) {
            self.zero_pieces(op);
        } else if is_whole_copy(op) && self.options.vector_bytes == 32 {
            self.emulated(&Op { size: Size::V256, ..*op });
        } else if !has_instruction(self.host, op) {
            self.emulated(op);
        } else if !(self.is_better_split(op) && self.split(op)) {
            self.hosted(op);
            self.finish_upper_pieces(op);
            if op.opcode == Opcode::Vector(VectorOp::Ldmxcsr) {
                self.note_mxcsr();
            }
        }
        if op.effect() == Effect::Barrier {
            self.pieces.clear();
        }
    }

    /// Split code remembers what it has loaded from slots, and the encoder does not.
    fn is_better_split(&self, op: &Op) -> bool {
        let is_in_slot = |reg: Reg| reg.is_vector() && self.pinned_vector(reg).is_none();
        op.effect() == Effect::Pure && !op.stores() && op.reads().chain(op.writes()).any(is_in_slot)
    }

    fn emulated(&mut self, op: &Op) {
        match op.opcode {
            Opcode::Vector(operation) if operation.is_mask_operation() => self.mask_operation(op, operation),
            _ if self.split(op) => return,
            _ => self.call(op),
        }
        op.writes().for_each(|reg| self.pieces.forget(reg));
    }
}
