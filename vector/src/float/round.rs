//! Rounds a number into a format, with all that follows from overflow and underflow.

use super::Fpu;
use super::format::{Float, Number};
use super::mxcsr::{INEXACT, OVERFLOW, UNDERFLOW};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rounding {
    Nearest,
    Down,
    Up,
    TowardZero,
}

impl Rounding {
    /// The one that the low two bits stand for, in MXCSR and in immediates.
    #[inline(always)]
    pub fn numbered(bits: u32) -> Rounding {
        [Rounding::Nearest, Rounding::Down, Rounding::Up, Rounding::TowardZero][bits as usize & 3]
    }

    #[inline(always)]
    fn is_away_from_zero(self, is_negative: bool) -> bool {
        self == if is_negative { Rounding::Down } else { Rounding::Up }
    }

    /// Drops so many of the significand's bits, at least one. Gives the rest, rounded, and whether that is inexact.
    #[inline(always)]
    pub(super) fn shorten(self, number: Number, dropped: u32) -> (u64, bool) {
        const HALF: u64 = 1 << 63;
        let (kept, fraction) = match dropped {
            ..64 => (number.significand >> dropped, number.significand << (64 - dropped)),
            64 => (0, number.significand),
            _ => (0, u64::from(number.significand != 0)),
        };
        let goes_up = match self {
            Rounding::Nearest => fraction > HALF - (kept & 1),
            _ => fraction != 0 && self.is_away_from_zero(number.is_negative),
        };
        (kept + u64::from(goes_up), fraction != 0)
    }
}

impl Fpu {
    #[inline(always)]
    pub(super) fn round<F: Float>(&mut self, number: Number) -> F {
        if number.significand == 0 {
            return F::zero(number.is_negative);
        }
        let number = number.normalised();
        let (significand, is_inexact) = self.rounding.shorten(number, 63 - F::FRACTION_BITS);
        // Rounding may have carried into the next exponent. x86 looks for underflow only after that.
        let biased = number.exponent + 63 + F::BIAS + (significand >> (F::FRACTION_BITS + 1)) as i32;
        if !(1..=2 * F::BIAS).contains(&biased) {
            return if biased > 0 { self.overflow(number, is_inexact) } else { self.underflow(number, is_inexact) };
        }
        self.raise_if(is_inexact, INEXACT);
        F::signed(number.is_negative, (biased as u64) << F::FRACTION_BITS | significand & F::FRACTION)
    }

    /// Here and in an underflow, `is_inexact` is for an exponent without limits, which is what a trap reports.
    #[cold]
    fn overflow<F: Float>(&mut self, number: Number, is_inexact: bool) -> F {
        self.raised |= OVERFLOW;
        self.raise_if(is_inexact || self.unmasked & OVERFLOW == 0, INEXACT);
        let is_infinite = self.rounding == Rounding::Nearest || self.rounding.is_away_from_zero(number.is_negative);
        F::signed(number.is_negative, F::INFINITY - u64::from(!is_infinite))
    }

    #[cold]
    fn underflow<F: Float>(&mut self, number: Number, is_inexact: bool) -> F {
        let traps = self.unmasked & UNDERFLOW != 0;
        if traps || self.flushes_to_zero {
            self.raised |= UNDERFLOW;
            self.raise_if(is_inexact || !traps, INEXACT);
            return F::zero(number.is_negative);
        }
        let least_exponent = 1 - F::BIAS - F::FRACTION_BITS as i32;
        let (magnitude, is_inexact) = self.rounding.shorten(number, (least_exponent - number.exponent) as u32);
        self.raise_if(is_inexact, UNDERFLOW | INEXACT);
        F::signed(number.is_negative, magnitude)
    }
}
