//! Conversions among the formats, and to and from integers.

use super::format::{F16, F32, Float, Number};
use super::mxcsr::{INEXACT, INVALID};
use super::{Fpu, Rounding};
use crate::lanes::{Lane, bit};

pub trait Integer: Lane + Into<i128> + TryFrom<i128> {
    /// What a conversion gives if its result does not fit.
    const INDEFINITE: Self;
}

macro_rules! integers {
    ($($integer:ident $indefinite:ident,)*) => {
        $(impl Integer for $integer { const INDEFINITE: Self = $integer::$indefinite; })*
    };
}

integers!(i32 MIN, i64 MIN, u32 MAX, u64 MAX,);

impl Fpu {
    #[inline]
    pub fn convert<F: Float, G: Float>(&mut self, x: F) -> G {
        let x = self.operand(x);
        if let Some(nan) = self.propagate_nan(&[x]) {
            let payload = nan.bits() << (64 - F::FRACTION_BITS) >> (64 - G::FRACTION_BITS);
            return G::signed(x.is_negative(), G::INFINITY | payload);
        }
        self.note_denormals(&[x]);
        if x.is_infinite() { G::infinity(x.is_negative()) } else { self.round(x.number()) }
    }

    /// Denormal halves are numbers like any other, here and as results.
    pub fn widen_half(&mut self, x: F16) -> F32 {
        if x.is_denormal() { self.round(x.number()) } else { self.convert(x) }
    }

    pub fn narrow_to_half(&mut self, x: F32, immediate: u8) -> F16 {
        (self.rounding, self.flushes_to_zero) = (self.rounding_in(immediate), false);
        self.convert(x)
    }

    #[inline]
    pub fn float<I: Integer, F: Float>(&mut self, integer: I) -> F {
        let integer: i128 = integer.into();
        self.round(Number { is_negative: integer < 0, exponent: 0, significand: integer.unsigned_abs() as u64 })
    }

    #[inline]
    pub fn integer<F: Float, I: Integer>(&mut self, x: F) -> I {
        self.integer_by(self.rounding, x)
    }

    #[inline]
    pub fn truncate<F: Float, I: Integer>(&mut self, x: F) -> I {
        self.integer_by(Rounding::TowardZero, x)
    }

    #[inline]
    fn integer_by<F: Float, I: Integer>(&mut self, rounding: Rounding, x: F) -> I {
        // An infinity or a NaN passes for a number that is too large.
        let number = self.operand(x).number();
        let (magnitude, is_inexact) = if number.exponent < 0 {
            let (magnitude, is_inexact) = rounding.shorten(number, number.exponent.unsigned_abs());
            (magnitude.into(), is_inexact)
        } else {
            (i128::from(number.significand) << number.exponent.min(64), false)
        };
        let integer = I::try_from(if number.is_negative { -magnitude } else { magnitude }).ok();
        self.raise_if(integer.is_none(), INVALID);
        self.raise_if(integer.is_some() && is_inexact, INEXACT);
        integer.unwrap_or(I::INDEFINITE)
    }

    /// Rounds to so many binary places, as the low half of the immediate says.
    pub fn round_to_places<F: Float>(&mut self, x: F, places: u8, immediate: u8) -> F {
        let x = self.operand(x);
        if let Some(nan) = self.propagate_nan(&[x]) {
            return nan;
        }
        let (number, exponent) = (x.number(), -i32::from(places));
        if number.exponent >= exponent {
            return x;
        }
        let (significand, is_inexact) =
            self.rounding_in(immediate).shorten(number, (exponent - number.exponent) as u32);
        self.raise_if(is_inexact && !bit(immediate, 3), INEXACT);
        self.round(Number { exponent, significand, ..number })
    }

    /// An immediate has a rounding in its low two bits, unless the next one defers to MXCSR.
    pub(super) fn rounding_in(&self, immediate: u8) -> Rounding {
        if bit(immediate, 2) { self.rounding } else { Rounding::numbered(immediate.into()) }
    }
}
