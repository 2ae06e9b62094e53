//! Vector operations, and the operands that they have.
//!
//! A row is an operation on a type of lane, and [`Op::size`] is the width. A row named after an x86 instruction means
//! what that instruction does. Lanes are written `i8`, `u16`, `f32` and so on; `f32x1` is the lowest lane alone.
//!
//! At [`Size::Low128`] a result in a vector register takes its upper half from `a`, and a 16-byte memory operand must
//! be aligned, except in `Move`, `Maskmovdqu` and the string comparisons. An immediate is the constant `c`, or
//! [`Op::immediate`] if `c` is a source. Where operands differ in width, the size is that of the widest.

mod evex;
mod rows;
mod widths;

use super::{Effect, Op, Opcode, Operand, Properties, Size};
pub use evex::{EvexForm, RoundingUse};
use rows::ROWS;
pub use rows::VectorOp;

/// Which operands an operation has. The one marked * may be in the row's [`Place`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// `dst = b`, either of which may be memory.
    Move,
    /// `dst = f(b*)`.
    Unary,
    /// `dst = f(a, b*)`.
    Binary,
    /// `dst = f(a, b*, c)`, where the vector `c` is a mask or a third input.
    Selected,
    /// `dst = f(a, b, c*)`, where x86 has `a` in the destination.
    Fused,
    /// `dst = a`, shifted by the constant `b`. With AVX-512, `a` may be memory.
    Shift,
    /// `dst* = f(b)`.
    Extract,
    /// `dst = f(b*)`, an integer.
    ToInteger,
    /// `flags = f(a, b*)`.
    Compare,
    /// `dst* = b`, in the lanes that `a` selects.
    MaskedStore,
    /// `dst = b*` through a vector index in the lanes that `c` selects, and `a` elsewhere; `dst2` is what remains of
    /// `c`. Both show its progress if it faults. With a mask there is no `c`, and `dst2` is the mask's register.
    Gather,
    /// Works on MXCSR or on the whole register file.
    Control,
    /// `dst* = b` through a vector index, in the lanes that the mask selects. `dst2` is the mask's register, which shows
    /// its progress if it faults.
    Scatter,
    /// `dst = f(a, b*)`, a mask with a bit for each lane.
    ToMask,
    /// `dst = f(b*)`, a mask with a bit for each lane.
    Classify,
    /// Works on masks, at 8 to 64 bits. The result is zero-extended.
    Mask,
}

/// Where the one operand that need not be a vector register may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Vector,
    Memory,
    /// A vector register or memory.
    Either,
    /// An integer register or memory.
    Integer,
    /// A mask register.
    Mask,
}

/// The operands of one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    pub shape: Shape,
    pub place: Place,
    pub has_immediate: bool,
}

impl Form {
    /// Whether its immediate is [`Op::immediate`], since `c` is a source.
    pub fn has_fourth_source(self) -> bool {
        self.has_immediate && self.shape == Shape::Fused
    }
}

impl VectorOp {
    #[inline]
    pub fn properties(self) -> Properties {
        ROWS[self as usize].properties
    }

    #[inline]
    pub fn form(self) -> Form {
        ROWS[self as usize].form
    }

    pub(super) fn mmx_name(self) -> &'static str {
        ROWS[self as usize].mmx_name
    }

    /// A load that can stand in for the memory operand of `op`. Give it a vector register as `dst`, and give `op` that
    /// register in place of memory and an empty address: the pair means what `op` did, faults included.
    pub fn separate_load(op: &Op) -> Option<Op> {
        use VectorOp::*;
        let Opcode::Vector(operation) = op.opcode else { return None };
        let is_load_itself = matches!(operation, Move | MoveAligned | Movq | Vbroadcastss | Vbroadcastsd);
        // Vendors differ on whether these need alignment.
        let is_sha =
            matches!(operation, Sha1nexte | Sha1msg1 | Sha1msg2 | Sha1rnds4 | Sha256msg1 | Sha256msg2 | Sha256rnds2);
        let takes_register = operation.form().place == Place::Either && op.effect() != Effect::Barrier;
        if !op.loads() || op.needs_avx512() || is_load_itself || is_sha || !takes_register {
            return None;
        }
        let (load, size) = match op.address.bytes {
            4 => (From32, Size::V128),
            8 => (Movq, Size::V128),
            16 if op.size == Size::Low128 && operation != Pcmpistri => (MoveAligned, Size::V128),
            16 => (Move, Size::V128),
            32 => (Move, Size::V256),
            _ => return None,
        };
        let load = Op::new(Opcode::Vector(load), size).b(Operand::Memory).at(op.address);
        Some(Op { site: op.site, guard: op.guard, ..load })
    }
}
