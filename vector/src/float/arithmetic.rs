//! The operations that round once. Each deals first with operands that are not normal, which are rare.

use super::format::{Float, Number};
use super::mxcsr::DIVIDE_BY_ZERO;
use super::{Fpu, Rounding};

/// An exact [`Number`], with room for a product. Its leading bit is bit 125 or 126, and its lowest 20 are zeros.
#[derive(Clone, Copy)]
struct Term {
    is_negative: bool,
    exponent: i32,
    significand: u128,
}

impl Term {
    /// Neither may be zero.
    #[inline(always)]
    fn product<F: Float>(x: F, y: F) -> Term {
        let (x, y) = (x.number().normalised(), y.number().normalised());
        Term {
            is_negative: x.is_negative != y.is_negative,
            exponent: x.exponent + y.exponent + 1,
            significand: u128::from(x.significand) * u128::from(y.significand >> 1),
        }
    }

    #[inline(always)]
    fn of<F: Float>(x: F) -> Term {
        let Number { is_negative, exponent, significand } = x.number().normalised();
        Term { is_negative, exponent: exponent - 63, significand: u128::from(significand) << 63 }
    }

    #[inline(always)]
    fn number(self) -> Number {
        let shift = self.significand.leading_zeros() % 128;
        let top = self.significand << shift;
        let significand = (top >> 64) as u64 | u64::from(top as u64 != 0);
        Number { is_negative: self.is_negative, exponent: self.exponent + 64 - shift as i32, significand }
    }
}

impl Fpu {
    #[inline]
    pub fn add<F: Float>(&mut self, x: F, y: F) -> F {
        if x.is_normal() && y.is_normal() { self.add_finite(x, y) } else { self.add_unusual(x, y) }
    }

    #[inline]
    pub fn subtract<F: Float>(&mut self, x: F, y: F) -> F {
        self.add(x, y.negated_if(true))
    }

    #[inline(never)]
    fn add_unusual<F: Float>(&mut self, x: F, y: F) -> F {
        let (x, y) = (self.operand(x), self.operand(y));
        if let Some(nan) = self.propagate_nan(&[x, y]) {
            return nan;
        }
        self.note_denormals(&[x, y]);
        match (x.is_infinite(), y.is_infinite()) {
            (true, true) if x.is_negative() != y.is_negative() => self.invalid(),
            (true, _) => x,
            (_, true) => y,
            _ => self.add_finite(x, y),
        }
    }

    #[inline(always)]
    fn add_finite<F: Float>(&mut self, x: F, y: F) -> F {
        let (large, small) = if x.magnitude() < y.magnitude() { (y, x) } else { (x, y) };
        let (large, small) = (large.number(), small.number());
        // One bit is left for a carry.
        let room = 62 - F::FRACTION_BITS;
        let distance = (large.exponent - small.exponent).min(63) as u32;
        let (augend, addend) = (large.significand << room, small.significand << room);
        let addend = addend >> distance | u64::from(addend.trailing_zeros() < distance);
        let cancels = large.is_negative != small.is_negative;
        let significand = if cancels { augend - addend } else { augend + addend };
        if cancels && significand == 0 {
            return self.cancelled();
        }
        self.round(Number { exponent: large.exponent - room as i32, significand, ..large })
    }

    /// The sum of opposites.
    fn cancelled<F: Float>(&self) -> F {
        F::zero(self.rounding == Rounding::Down)
    }

    #[inline]
    pub fn multiply<F: Float>(&mut self, x: F, y: F) -> F {
        if x.is_normal() && y.is_normal() {
            return self.round(Term::product(x, y).number());
        }
        // Adding this zero changes nothing, not even a zero's sign.
        self.multiply_add_unusual(x, y, F::zero(x.is_negative() != y.is_negative()))
    }

    /// `x × y + z`.
    #[inline]
    pub fn multiply_add<F: Float>(&mut self, x: F, y: F, z: F) -> F {
        if x.is_normal() && y.is_normal() && z.is_normal() {
            return self.add_terms(Term::product(x, y), Term::of(z));
        }
        self.multiply_add_unusual(x, y, z)
    }

    #[inline(never)]
    fn multiply_add_unusual<F: Float>(&mut self, x: F, y: F, z: F) -> F {
        let (x, y, z) = (self.operand(x), self.operand(y), self.operand(z));
        if let Some(nan) = self.propagate_nan(&[x, y, z]) {
            return nan;
        }
        let is_negative = x.is_negative() != y.is_negative();
        let (is_infinite, is_zero) = (x.is_infinite() || y.is_infinite(), x.is_zero() || y.is_zero());
        if is_infinite && (is_zero || z.is_infinite() && z.is_negative() != is_negative) {
            return self.invalid();
        }
        self.note_denormals(&[x, y, z]);
        match () {
            _ if is_infinite => F::infinity(is_negative),
            _ if z.is_infinite() => z,
            _ if is_zero => self.add_finite(F::zero(is_negative), z),
            _ if z.is_zero() => self.round(Term::product(x, y).number()),
            _ => self.add_terms(Term::product(x, y), Term::of(z)),
        }
    }

    #[inline(always)]
    fn add_terms<F: Float>(&mut self, x: Term, y: Term) -> F {
        let (high, low) = if x.exponent < y.exponent { (y, x) } else { (x, y) };
        // If any bit is lost here, the terms are too far apart to cancel more than one.
        let distance = (high.exponent - low.exponent).min(127) as u32;
        let addend = low.significand >> distance | u128::from(low.significand.trailing_zeros() < distance);
        let cancels = high.is_negative != low.is_negative;
        let significand = if cancels { high.significand.abs_diff(addend) } else { high.significand + addend };
        if significand == 0 {
            return self.cancelled();
        }
        let is_negative = if addend > high.significand { low.is_negative } else { high.is_negative };
        self.round(Term { is_negative, significand, ..high }.number())
    }

    pub fn divide<F: Float>(&mut self, x: F, y: F) -> F {
        let (x, y) = (self.operand(x), self.operand(y));
        let is_negative = x.is_negative() != y.is_negative();
        if !x.is_normal() || !y.is_normal() {
            if let Some(nan) = self.propagate_nan(&[x, y]) {
                return nan;
            }
            if x.is_infinite() && y.is_infinite() || x.is_zero() && y.is_zero() {
                return self.invalid();
            }
            if y.is_zero() {
                self.raise_if(!x.is_infinite(), DIVIDE_BY_ZERO);
                return F::infinity(is_negative);
            }
            self.note_denormals(&[x, y]);
            if x.is_infinite() || x.is_zero() || y.is_infinite() {
                return if x.is_infinite() { F::infinity(is_negative) } else { F::zero(is_negative) };
            }
        }
        let (x, y) = (x.number().normalised(), y.number().normalised());
        let (dividend, divisor) = (u128::from(x.significand) << 63, u128::from(y.significand));
        let quotient = dividend / divisor;
        let significand = quotient as u64 | u64::from(quotient * divisor != dividend);
        self.round(Number { is_negative, exponent: x.exponent - y.exponent - 63, significand })
    }

    pub fn square_root<F: Float>(&mut self, x: F) -> F {
        let x = self.operand(x);
        match self.propagate_nan(&[x]) {
            Some(nan) => return nan,
            _ if x.is_zero() || x.bits() == F::INFINITY => return x,
            _ if x.is_negative() => return self.invalid(),
            _ => self.note_denormals(&[x]),
        }
        let x = x.number().normalised();
        // The root has half of the square's bits, and half of its exponent, which must be even.
        let shift = if F::BITS > 32 { 64 } else { 0 } - (x.exponent & 1);
        let square = u128::from(x.significand >> 1) << (shift + 1);
        let root = u64::try_from(square).map_or_else(|_| square.isqrt(), |square| square.isqrt().into());
        let significand = root as u64 | u64::from(root * root != square);
        self.round(Number { is_negative: false, exponent: (x.exponent - shift) / 2, significand })
    }
}
