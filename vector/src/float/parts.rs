//! The operations of AVX-512 that take numbers apart, scale them and classify them, from which libraries build functions.

use super::format::{F64, Float, Number};
use super::mxcsr::{DIVIDE_BY_ZERO, INEXACT, INVALID, UNDERFLOW};
use super::{Fpu, Rounding};
use crate::lanes::{bit, bits};

impl Fpu {
    /// `⌊log₂|x|⌋`.
    pub fn exponent<F: Float>(&mut self, x: F) -> F {
        let x = self.operand(x);
        self.note_denormals(&[x]);
        match self.propagate_nan(&[x]) {
            Some(nan) => nan,
            _ if x.is_zero() || x.is_infinite() => F::infinity(x.is_zero()),
            _ => self.float(x.number().scale()),
        }
    }

    /// `x`, scaled by a power of two into the interval that the immediate chooses. That also says what becomes of its sign.
    pub fn mantissa<F: Float>(&mut self, x: F, immediate: u8) -> F {
        let (x, clears_sign, refuses_negatives) = (self.operand(x), bit(immediate, 2), bit(immediate, 3));
        let is_negative = x.is_negative() && !clears_sign;
        match self.propagate_nan(&[x]) {
            Some(nan) => return nan,
            _ if refuses_negatives && x.is_negative() && !x.is_zero() => return self.invalid(),
            _ if x.is_zero() || x.is_infinite() => return F::signed(is_negative, F::ONE),
            _ => self.note_denormals(&[x]),
        }
        let number = x.number().normalised();
        // For [1, 2), [½, 2), [½, 1) and [¾, 1½).
        let is_halved = [false, number.scale() % 2 != 0, true, bit(number.significand, 62)][usize::from(immediate & 3)];
        self.round(Number { is_negative, exponent: -63 - i32::from(is_halved), ..number })
    }

    /// `x × 2^⌊y⌋`.
    pub fn scale<F: Float>(&mut self, x: F, y: F) -> F {
        let (x, y) = (self.operand(x), self.operand(y));
        match self.propagate_nan(&[x, y]) {
            Some(_) if y.is_infinite() && !x.is_signalling() => return F::from_bits(extreme(y)),
            Some(nan) => return nan,
            _ if y.is_infinite() && if y.is_negative() { x.is_infinite() } else { x.is_zero() } => {
                return self.invalid();
            }
            _ if x.is_infinite() || x.is_zero() => return x,
            _ => self.note_denormals(&[x]),
        }
        if y.is_infinite() {
            return F::signed(x.is_negative(), extreme(y));
        }
        // A power beyond this takes every number out of range.
        const FAR: i32 = 1 << 16;
        let mut floor = Fpu { rounding: Rounding::Down, ..*self };
        let power = if y.number().scale() < 16 {
            floor.integer(y)
        } else if y.is_negative() {
            -FAR
        } else {
            FAR
        };
        self.round(Number { exponent: x.number().exponent + power, ..x.number() })
    }

    /// What is left of `x` when it has been rounded to so many binary places.
    pub fn reduce<F: Float>(&mut self, x: F, immediate: u8) -> F {
        if let Some(nan) = self.propagate_nan(&[x]) {
            return nan;
        }
        if x.is_infinite() {
            return F::zero(false);
        }
        let flushes_to_zero = self.flushes_to_zero && self.unmasked & UNDERFLOW == 0;
        let mut inner = Fpu { rounding: self.rounding_in(immediate), flushes_to_zero, unmasked: 0, raised: 0, ..*self };
        let rounded = inner.round_to_places(x, immediate >> 4, immediate | 8);
        let rest = inner.subtract(x, rounded);
        self.raise_if(!bit(immediate, 3), inner.raised & INEXACT);
        rest
    }

    /// The lesser or the greater, by value or by magnitude, with the sign that the immediate asks for.
    pub fn range<F: Float>(&mut self, x: F, y: F, immediate: u8) -> F {
        let (x, y) = (self.operand(x), self.operand(y));
        if let Some(nan) = [x, y].into_iter().find(|it| it.is_signalling()) {
            self.raised |= INVALID;
            return nan.quieted();
        }
        let chosen = if x.is_nan() || y.is_nan() {
            if y.is_nan() { x } else { y }
        } else {
            self.note_denormals(&[x, y]);
            let rank = |x: F| (if bit(immediate, 1) { x.magnitude() as i64 } else { x.rank() }, !x.is_negative());
            if (rank(x) < rank(y)) != bit(immediate, 0) { x } else { y }
        };
        let signs = [x.is_negative(), chosen.is_negative(), false, true];
        F::signed(signs[usize::from(immediate >> 2 & 3)], chosen.magnitude())
    }

    /// Whether `x` is in any of the classes that the immediate has a bit for.
    pub fn is_in_class<F: Float>(&mut self, x: F, immediate: u8) -> bool {
        let x = self.operand(x);
        let classes = [
            x.is_nan() && !x.is_signalling(),
            x.bits() == 0,
            x.bits() == F::SIGN,
            x.bits() == F::INFINITY,
            x.bits() == F::SIGN | F::INFINITY,
            x.is_denormal(),
            x.is_negative() && (x.is_normal() || x.is_denormal()),
            x.is_signalling(),
        ];
        bits(8, |class| classes[class]) & u64::from(immediate) != 0
    }

    /// `table` says, for each kind of `x`, what replaces `old`. The immediate says which kinds raise exceptions.
    pub fn fix_up<F: Float>(&mut self, old: F, x: F, table: F, immediate: u8) -> F {
        let x = self.operand(x);
        // The kind's place in the table, and the bits of the immediate for a division by zero and for an invalid operand.
        let (kind, divides_by_zero, is_invalid) = match x.bits() {
            _ if x.is_signalling() => (1, 0, 0x10),
            _ if x.is_nan() => (0, 0, 0),
            _ if x.is_zero() => (2, 0x01, 0x02),
            bits if bits == F::ONE => (3, 0x04, 0x08),
            bits if bits == F::INFINITY => (5, 0, 0x80),
            _ if x.is_infinite() => (4, 0, 0x20),
            _ if x.is_negative() => (6, 0, 0x40),
            _ => (7, 0, 0),
        };
        self.raise_if(immediate & divides_by_zero != 0, DIVIDE_BY_ZERO);
        self.raise_if(immediate & is_invalid != 0, INVALID);
        let constant = |value: f64| Fpu::detached().convert(F64(value.to_bits()));
        match table.bits() >> (4 * kind) & 15 {
            0 => old,
            1 => x,
            2 => F::from_bits(x.bits() | F::INFINITY).quieted(),
            3 => F::infinity(true).quieted(),
            4 => F::infinity(true),
            5 => F::infinity(false),
            6 => F::infinity(x.is_negative()),
            7 => F::zero(true),
            8 => F::zero(false),
            9 => constant(-1.0),
            10 => constant(1.0),
            11 => constant(0.5),
            12 => constant(90.0),
            13 => constant(std::f64::consts::FRAC_PI_2),
            response => F::signed(response == 15, F::INFINITY - 1),
        }
    }
}

/// The bits of two to an infinite power.
fn extreme<F: Float>(power: F) -> u64 {
    if power.is_negative() { 0 } else { F::INFINITY }
}
