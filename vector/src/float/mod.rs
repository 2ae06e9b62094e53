//! Floating-point arithmetic as SSE does it, in integers.
//!
//! IEEE 754 leaves choices that x86 makes in its own way: which NaN a result is, the flag for a denormal operand, DAZ and
//! FTZ, and what is flagged when an exception is not masked. So this is not a general library.

mod arithmetic;
pub mod bfloat;
mod compare;
mod convert;
pub mod estimates;
mod format;
mod parts;
mod round;

pub use format::{F32, F64, Float};
use plait_frontend::ir;
use round::Rounding;

/// The fields of MXCSR.
pub mod mxcsr {
    pub const INVALID: u32 = 1;
    pub const DENORMAL: u32 = 1 << 1;
    pub const DIVIDE_BY_ZERO: u32 = 1 << 2;
    pub const OVERFLOW: u32 = 1 << 3;
    pub const UNDERFLOW: u32 = 1 << 4;
    pub const INEXACT: u32 = 1 << 5;
    pub const EXCEPTIONS: u32 = 0x3f;
    pub const DENORMALS_ARE_ZEROS: u32 = 1 << 6;
    /// How far above an exception's flag its mask is.
    pub const MASK_SHIFT: u32 = 7;
    pub const ROUNDING_SHIFT: u32 = 13;
    pub const FLUSH_TO_ZERO: u32 = 1 << 15;
    /// Only AMD's processors have this.
    pub const ALLOW_MISALIGNED: u32 = 1 << 17;
}

use mxcsr::*;

/// The modes that one operation works in, and the exceptions that its lanes have raised.
#[derive(Clone, Copy)]
pub struct Fpu {
    rounding: Rounding,
    denormals_are_zeros: bool,
    flushes_to_zero: bool,
    unmasked: u32,
    raised: u32,
    /// By the steps that have ended.
    flagged: u32,
}

impl Fpu {
    #[inline]
    pub fn new(mxcsr: u32) -> Fpu {
        Fpu {
            rounding: Rounding::numbered(mxcsr >> ROUNDING_SHIFT),
            denormals_are_zeros: mxcsr & DENORMALS_ARE_ZEROS != 0,
            flushes_to_zero: mxcsr & FLUSH_TO_ZERO != 0,
            unmasked: !mxcsr >> MASK_SHIFT & EXCEPTIONS,
            raised: 0,
            flagged: 0,
        }
    }

    /// The unit of the operations that ignore MXCSR: it rounds to nearest, has no denormals, and never traps.
    pub fn detached() -> Fpu {
        Fpu::new(FLUSH_TO_ZERO | EXCEPTIONS << MASK_SHIFT | DENORMALS_ARE_ZEROS)
    }

    /// Takes an operation's own rounding, which also masks every exception.
    pub fn embed(&mut self, rounding: ir::Rounding) {
        self.unmasked = 0;
        if rounding != ir::Rounding::Current {
            self.rounding = Rounding::numbered(rounding as u32);
        }
    }

    /// The flags that the operation sets, and whether it traps.
    #[inline]
    pub fn finish(self) -> (u32, bool) {
        // If the operands of any lane trap, no lane is computed.
        let by_operands = self.raised & (INVALID | DENORMAL | DIVIDE_BY_ZERO);
        let flags = self.flagged | if by_operands & self.unmasked != 0 { by_operands } else { self.raised };
        (flags, flags & self.unmasked != 0)
    }

    /// Ends one step of an operation that has several. After one traps, the rest flag nothing.
    pub fn end_step(&mut self) {
        if self.flagged & self.unmasked == 0 {
            self.flagged = self.finish().0;
        }
        self.raised = 0;
    }

    #[inline(always)]
    fn raise_if(&mut self, condition: bool, exceptions: u32) {
        self.raised |= if condition { exceptions } else { 0 };
    }

    /// What an operand is taken for.
    #[inline(always)]
    fn operand<F: Float>(&self, x: F) -> F {
        if self.denormals_are_zeros && x.is_denormal() { F::zero(x.is_negative()) } else { x }
    }

    /// Call it only when it is known that the operands raise nothing else, which would take precedence.
    #[inline(always)]
    fn note_denormals<F: Float>(&mut self, operands: &[F]) {
        self.raise_if(operands.iter().any(|x| x.is_denormal()), DENORMAL);
    }

    /// The result, if any operand is a NaN: the first such, made quiet.
    #[inline]
    fn propagate_nan<F: Float>(&mut self, operands: &[F]) -> Option<F> {
        let first = operands.iter().find(|x| x.is_nan())?;
        self.raise_if(operands.iter().any(|x| x.is_signalling()), INVALID);
        Some(first.quieted())
    }

    fn invalid<F: Float>(&mut self) -> F {
        self.raised |= INVALID;
        F::infinity(true).quieted()
    }
}
