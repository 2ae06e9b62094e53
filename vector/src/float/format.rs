//! The binary formats, and the numbers that their bits stand for.

use crate::lanes::{Lane, Value};

/// `±significand × 2^exponent`. If it is not exact, the significand is odd and has at least two bits more than the format
/// that it is for, which is enough to round it correctly.
#[derive(Clone, Copy)]
pub struct Number {
    pub is_negative: bool,
    pub exponent: i32,
    pub significand: u64,
}

impl Number {
    /// The same number, which must not be zero, with the significand's top bit set.
    #[inline(always)]
    pub fn normalised(self) -> Number {
        let shift = self.significand.leading_zeros();
        Number { exponent: self.exponent - shift as i32, significand: self.significand << shift, ..self }
    }

    /// The exponent of its leading bit.
    pub fn scale(self) -> i32 {
        self.exponent + 63 - self.significand.leading_zeros() as i32
    }
}

pub trait Float: Lane {
    const FRACTION_BITS: u32;
    const FRACTION: u64 = (1 << Self::FRACTION_BITS) - 1;
    const QUIET: u64 = 1 << (Self::FRACTION_BITS - 1);
    const SIGN: u64 = 1 << (Self::BITS - 1);
    const INFINITY: u64 = Self::SIGN - 1 - Self::FRACTION;
    const BIAS: i32 = (Self::INFINITY >> (Self::FRACTION_BITS + 1)) as i32;
    const ONE: u64 = (Self::BIAS as u64) << Self::FRACTION_BITS;

    fn from_bits(bits: u64) -> Self;
    fn bits(self) -> u64;

    #[inline(always)]
    fn signed(is_negative: bool, magnitude: u64) -> Self {
        Self::from_bits(u64::from(is_negative) << (Self::BITS - 1) | magnitude)
    }

    #[inline(always)]
    fn zero(is_negative: bool) -> Self {
        Self::signed(is_negative, 0)
    }

    #[inline(always)]
    fn infinity(is_negative: bool) -> Self {
        Self::signed(is_negative, Self::INFINITY)
    }

    /// All ones or all zeros, as a comparison gives.
    #[inline(always)]
    fn truth(holds: bool) -> Self {
        Self::from_bits(if holds { u64::MAX } else { 0 })
    }

    #[inline(always)]
    fn magnitude(self) -> u64 {
        self.bits() & !Self::SIGN
    }

    #[inline(always)]
    fn is_negative(self) -> bool {
        self.bits() & Self::SIGN != 0
    }

    #[inline(always)]
    fn is_zero(self) -> bool {
        self.magnitude() == 0
    }

    #[inline(always)]
    fn is_denormal(self) -> bool {
        self.magnitude().wrapping_sub(1) < Self::FRACTION
    }

    #[inline(always)]
    fn is_normal(self) -> bool {
        self.magnitude() > Self::FRACTION && self.magnitude() < Self::INFINITY
    }

    #[inline(always)]
    fn is_infinite(self) -> bool {
        self.magnitude() == Self::INFINITY
    }

    #[inline(always)]
    fn is_nan(self) -> bool {
        self.magnitude() > Self::INFINITY
    }

    #[inline(always)]
    fn is_signalling(self) -> bool {
        self.is_nan() && self.bits() & Self::QUIET == 0
    }

    #[inline(always)]
    fn quieted(self) -> Self {
        Self::from_bits(self.bits() | Self::QUIET)
    }

    /// Arithmetic leaves a NaN's sign alone.
    #[inline(always)]
    fn negated_if(self, negates: bool) -> Self {
        if negates && !self.is_nan() { Self::from_bits(self.bits() ^ Self::SIGN) } else { self }
    }

    /// An integer that orders numbers as their values do.
    #[inline(always)]
    fn rank(self) -> i64 {
        if self.is_negative() { -(self.magnitude() as i64) } else { self.magnitude() as i64 }
    }

    /// It must be finite.
    #[inline(always)]
    fn number(self) -> Number {
        let biased = (self.magnitude() >> Self::FRACTION_BITS) as i32;
        Number {
            is_negative: self.is_negative(),
            exponent: biased.max(1) - Self::BIAS - Self::FRACTION_BITS as i32,
            significand: self.bits() & Self::FRACTION | u64::from(biased != 0) << Self::FRACTION_BITS,
        }
    }
}

macro_rules! formats {
    ($($format:ident($bits:ty) $fraction_bits:literal,)*) => {$(
        #[derive(Clone, Copy)]
        pub struct $format(pub $bits);

        impl Lane for $format {
            #[inline(always)]
            fn get(vector: &Value, index: usize) -> Self {
                $format(vector.lane(index))
            }

            #[inline(always)]
            fn set(self, vector: &mut Value, index: usize) {
                self.0.set(vector, index);
            }
        }

        impl Float for $format {
            const FRACTION_BITS: u32 = $fraction_bits;

            #[inline(always)]
            fn from_bits(bits: u64) -> Self {
                $format(bits as $bits)
            }

            #[inline(always)]
            fn bits(self) -> u64 {
                self.0.into()
            }
        }
    )*};
}

formats! {
    F16(u16) 10,
    F32(u32) 23,
    F64(u64) 52,
}
