//! The host's registers, one type for each kind.

use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::Size;

/// A general register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gpr(pub u8);

pub const RAX: Gpr = Gpr(0);
pub const RCX: Gpr = Gpr(1);
pub const RDX: Gpr = Gpr(2);
pub const RBX: Gpr = Gpr(3);
pub const RSP: Gpr = Gpr(4);
pub const RBP: Gpr = Gpr(5);
pub const RSI: Gpr = Gpr(6);
pub const RDI: Gpr = Gpr(7);
pub const R8: Gpr = Gpr(8);
pub const R9: Gpr = Gpr(9);
pub const R10: Gpr = Gpr(10);
pub const R11: Gpr = Gpr(11);
pub const R12: Gpr = Gpr(12);
pub const R13: Gpr = Gpr(13);
pub const R14: Gpr = Gpr(14);
pub const R15: Gpr = Gpr(15);

impl Gpr {
    /// Its bit in a set of general registers.
    #[inline]
    pub fn bit(self) -> u16 {
        1 << self.0
    }

    pub fn high_byte(self) -> Option<HighByte> {
        (self.0 < 4).then_some(HighByte(self.0 + 4))
    }

    /// Whether its low byte has the number of a [`HighByte`], and so can be named only with a REX prefix.
    #[inline]
    pub fn low_byte_needs_rex(self) -> bool {
        self.0 >= 4
    }
}

/// AH, CH, DH or BH, by its number in an instruction that has no REX prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HighByte(pub u8);

pub const CH: HighByte = HighByte(5);

/// A vector register, of any [`VectorWidth`]. Those from [`Xmm::COUNT`] up are AVX-512's, and are never allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Xmm(pub u8);

pub const XMM0: Xmm = Xmm(0);

impl Xmm {
    pub const COUNT: usize = 16;

    #[inline]
    pub fn all() -> impl DoubleEndedIterator<Item = Xmm> {
        (0..Xmm::COUNT as u8).map(Xmm)
    }

    /// Its bit in a set of vector registers.
    #[inline]
    pub fn bit(self) -> u16 {
        1 << self.0
    }
}

/// How much of its vector registers an instruction works on. The value is that of VEX.L, or of EVEX.L'L.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum VectorWidth {
    Xmm = 0,
    Ymm = 1,
    Zmm = 2,
}

impl VectorWidth {
    #[inline]
    pub fn widest(host: Features) -> VectorWidth {
        match (host.has(Feature::Avx512F), host.has(Feature::Avx)) {
            (true, _) => VectorWidth::Zmm,
            (_, true) => VectorWidth::Ymm,
            _ => VectorWidth::Xmm,
        }
    }

    #[inline]
    pub fn of(size: Size) -> VectorWidth {
        match size {
            Size::V512 => VectorWidth::Zmm,
            Size::V256 => VectorWidth::Ymm,
            _ => VectorWidth::Xmm,
        }
    }

    #[inline]
    pub fn bytes(self) -> u8 {
        16 << self as u8
    }
}

/// One of AVX-512's mask registers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Opmask(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mmx(pub u8);
