//! The ways in which a floating-point function of lanes becomes one of vectors. A lane that the mask leaves out is not
//! computed, so that it raises nothing.

use crate::float::{Float, Fpu};
use crate::lanes::{Inputs, Lane, Value, bit, bits};

pub struct FloatLanes<'a> {
    pub inputs: &'a Inputs,
    pub fpu: &'a mut Fpu,
}

impl FloatLanes<'_> {
    /// Makes each of `count` lanes from its index.
    #[inline(always)]
    pub fn each<T: Lane>(self, count: usize, lane: impl Fn(&mut Fpu, usize) -> T) -> Value {
        let mut result = Value::ZERO;
        for index in 0..count {
            if self.inputs.selected.has(index) {
                lane(self.fpu, index).set(&mut result, index);
            }
        }
        result
    }

    /// `f(b)`, for as many lanes as there are of the wider type.
    #[inline(always)]
    pub fn unary<T: Lane, U: Lane>(self, f: impl Fn(&mut Fpu, T) -> U) -> Value {
        let v = self.inputs;
        self.each(v.count::<T>().min(v.count::<U>()), |fpu, index| f(fpu, v.b.lane(index)))
    }

    #[inline(always)]
    pub fn binary<T: Lane>(self, f: impl Fn(&mut Fpu, T, T) -> T) -> Value {
        let v = self.inputs;
        self.each(v.count::<T>(), |fpu, index| f(fpu, v.a.lane(index), v.b.lane(index)))
    }

    #[inline(always)]
    pub fn horizontal<T: Lane>(self, f: impl Fn(&mut Fpu, T, T) -> T) -> Value {
        let v = self.inputs;
        self.each(v.count::<T>(), |fpu, index| {
            let (first, second) = v.neighbours(index);
            f(fpu, first, second)
        })
    }

    /// The lowest block of `rest`, with a new lowest lane.
    #[inline(always)]
    pub fn lowest<T: Lane>(self, rest: &Value, lane: impl Fn(&mut Fpu) -> T) -> Value {
        if self.inputs.selected.has(0) { rest.lowest_block().with(0, lane(self.fpu)) } else { rest.lowest_block() }
    }

    #[inline(always)]
    pub fn unary_x1<T: Lane, U: Lane>(self, f: impl Fn(&mut Fpu, T) -> U) -> Value {
        let v = self.inputs;
        self.lowest(&v.a, |fpu| f(fpu, v.b.lane(0)))
    }

    #[inline(always)]
    pub fn binary_x1<T: Lane>(self, f: impl Fn(&mut Fpu, T, T) -> T) -> Value {
        let v = self.inputs;
        self.lowest(&v.a, |fpu| f(fpu, v.a.lane(0), v.b.lane(0)))
    }

    /// The lanes for which `holds(a, b)`.
    #[inline(always)]
    pub fn mask<T: Lane>(self, holds: impl Fn(&mut Fpu, T, T) -> bool) -> Value {
        let v = self.inputs;
        Value::of(bits(v.count::<T>(), |i| v.selected.has(i) && holds(self.fpu, v.a.lane(i), v.b.lane(i))))
    }

    #[inline(always)]
    pub fn mask_x1<T: Lane>(self, holds: impl Fn(&mut Fpu, T, T) -> bool) -> Value {
        let v = self.inputs;
        self.lowest(&Value::ZERO, |fpu| u64::from(holds(fpu, v.a.lane(0), v.b.lane(0))))
    }

    pub fn flags<F: Float>(self, signals: bool) -> Value {
        Value::of(self.fpu.compare_to_flags::<F>(self.inputs.a.lane(0), self.inputs.b.lane(0), signals))
    }

    pub fn subtract_and_add<F: Float>(self) -> Value {
        let v = self.inputs;
        self.each(v.count::<F>(), |fpu, i| fpu.add(v.a.lane(i), v.b.lane::<F>(i).negated_if(i % 2 == 0)))
    }

    /// In each block, the immediate's upper half chooses the products, and its lower half the lanes that get their sum.
    pub fn dot<F: Float>(self) -> Value {
        let FloatLanes { inputs: v, fpu } = self;
        let (count, zero) = (v.count::<F>(), F::zero(false));
        let is_chosen = |i, half: usize| bit(v.immediate, 4 * half + i % F::PER_BLOCK);
        let mut sums =
            Value::from_fn(count, |i| if is_chosen(i, 1) { fpu.multiply(v.a.lane(i), v.b.lane(i)) } else { zero });
        fpu.end_step();
        for distance in (0..F::PER_BLOCK.ilog2()).map(|level| 1 << level) {
            sums = Value::from_fn(count, |i| fpu.add::<F>(sums.lane(i & !distance), sums.lane(i | distance)));
            fpu.end_step();
        }
        v.each(|i| if is_chosen(i, 0) { sums.lane(i) } else { zero })
    }
}
