//! The mask and the rounding mode that AVX-512 may give an operation.

use super::{Bank, Op, Opcode, Operand, Reg, Shape, Size};

/// Selects the lanes that a vector operation computes. The others raise no exception, and are not stored.
///
/// In a vector result they are zero, or else keep the value that `dst` had. In a mask result they are always zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mask {
    /// A byte, and not a [`Reg`], so that an [`Op`] fits in two cache lines.
    number: u8,
    /// How many bytes of the result each bit covers. For a mask result, how many bytes of the sources.
    pub lane: u8,
    pub zeroing: bool,
}

impl Mask {
    /// `reg` must be a mask register. Unlike in x86, k0 is as good as another.
    pub fn new(reg: Reg, lane: u8, zeroing: bool) -> Mask {
        assert!(reg.is_mask());
        Mask { number: reg.number() as u8, lane, zeroing }
    }

    #[inline]
    pub fn reg(self) -> Reg {
        Bank::Mask.reg(self.number.into())
    }
}

/// A rounding mode that overrides MXCSR's. With any, the operation raises no exception and sets no flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rounding {
    /// The first four are numbered as in MXCSR.
    Nearest,
    Down,
    Up,
    TowardZero,
    /// MXCSR's own mode.
    Current,
}

impl Rounding {
    pub const ALL: [Rounding; 5] =
        [Rounding::Nearest, Rounding::Down, Rounding::Up, Rounding::TowardZero, Rounding::Current];

    pub fn name(self) -> &'static str {
        ["rn-sae", "rd-sae", "ru-sae", "rz-sae", "sae"][self as usize]
    }
}

impl Op {
    /// The vector `dst`, if a mask keeps some of its lanes. It is then an input too, which cannot be renamed apart.
    #[inline]
    pub fn merged(&self) -> Option<Reg> {
        self.mask.filter(|mask| !mask.zeroing).and(self.dst.reg()).filter(|dst| dst.is_vector())
    }

    /// Whether only AVX-512 has an instruction for it, whichever vector registers it names.
    #[inline]
    pub fn needs_avx512(&self) -> bool {
        let Opcode::Vector(operation) = self.opcode else { return false };
        self.size == Size::V512
            || self.mask.is_some()
            || self.broadcast
            || self.rounding.is_some()
            || operation.is_avx512_only()
            || self.a == Operand::Memory && operation.form().shape == Shape::Shift
    }
}
