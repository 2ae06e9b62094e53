//! The floating-point rows, apart from the [fused](super::fused) ones.

use plait_frontend::ir::VectorOp::{self, *};

use crate::float::{F32, F64, Float, Fpu};
use crate::lanes::{Inputs, Lane, Value, bit};

/// An operation's sources, with the unit that works on them.
pub struct Operands<'a> {
    pub v: &'a Inputs,
    pub fpu: &'a mut Fpu,
}

impl Operands<'_> {
    /// Makes each of `count` lanes from its index.
    #[inline(always)]
    pub fn each<T: Lane>(self, count: usize, lane: impl Fn(&mut Fpu, usize) -> T) -> Value {
        Value::from_fn(count, |index| lane(self.fpu, index))
    }

    /// `f(b)`, for as many lanes as there are of the wider type.
    #[inline(always)]
    fn unary<T: Lane, U: Lane>(self, f: impl Fn(&mut Fpu, T) -> U) -> Value {
        let v = self.v;
        self.each(v.count::<T>().min(v.count::<U>()), |fpu, index| f(fpu, v.b.lane(index)))
    }

    #[inline(always)]
    fn binary<T: Lane>(self, f: impl Fn(&mut Fpu, T, T) -> T) -> Value {
        let v = self.v;
        self.each(v.count::<T>(), |fpu, index| f(fpu, v.a.lane(index), v.b.lane(index)))
    }

    #[inline(always)]
    fn horizontal<T: Lane>(self, f: impl Fn(&mut Fpu, T, T) -> T) -> Value {
        let v = self.v;
        self.each(v.count::<T>(), |fpu, index| {
            let (first, second) = v.neighbours(index);
            f(fpu, first, second)
        })
    }

    /// `a`'s lowest block, with `f(b)` in its lowest lane.
    #[inline(always)]
    pub fn unary_x1<T: Lane, U: Lane>(self, f: impl Fn(&mut Fpu, T) -> U) -> Value {
        self.v.a.lowest_block().with(0, f(self.fpu, self.v.b.lane(0)))
    }

    #[inline(always)]
    fn binary_x1<T: Lane>(self, f: impl Fn(&mut Fpu, T, T) -> T) -> Value {
        let a = self.v.a.lane(0);
        self.unary_x1(|fpu, b| f(fpu, a, b))
    }

    fn flags<F: Float>(self, signals: bool) -> Value {
        Value::of(self.fpu.compare_to_flags::<F>(self.v.a.lane(0), self.v.b.lane(0), signals))
    }

    fn subtract_and_add<F: Float>(self) -> Value {
        let v = self.v;
        self.each(v.count::<F>(), |fpu, i| fpu.add(v.a.lane(i), v.b.lane::<F>(i).negated_if(i % 2 == 0)))
    }

    /// In each block, the immediate's upper half chooses the products, and its lower half the lanes that get their sum.
    fn dot<F: Float>(self) -> Value {
        let Operands { v, fpu } = self;
        let (zero, is_chosen) = (F::zero(false), |i, half: usize| bit(v.immediate, 4 * half + i % F::PER_BLOCK));
        let mut sums = v.each(|i| if is_chosen(i, 1) { fpu.multiply(v.a.lane(i), v.b.lane(i)) } else { zero });
        fpu.end_step();
        for distance in (0..F::PER_BLOCK.ilog2()).map(|level| 1 << level) {
            sums = v.each(|i| fpu.add::<F>(sums.lane(i & !distance), sums.lane(i | distance)));
            fpu.end_step();
        }
        v.each(|i| if is_chosen(i, 0) { sums.lane(i) } else { zero })
    }
}

pub fn evaluate(operation: VectorOp, v: &Inputs, fpu: &mut Fpu) -> Option<Value> {
    let immediate = v.immediate;
    let v = Operands { v, fpu };
    Some(match operation {
        Addps => v.binary(Fpu::add::<F32>),
        Addpd => v.binary(Fpu::add::<F64>),
        Addss => v.binary_x1(Fpu::add::<F32>),
        Addsd => v.binary_x1(Fpu::add::<F64>),
        Subps => v.binary(Fpu::subtract::<F32>),
        Subpd => v.binary(Fpu::subtract::<F64>),
        Subss => v.binary_x1(Fpu::subtract::<F32>),
        Subsd => v.binary_x1(Fpu::subtract::<F64>),
        Mulps => v.binary(Fpu::multiply::<F32>),
        Mulpd => v.binary(Fpu::multiply::<F64>),
        Mulss => v.binary_x1(Fpu::multiply::<F32>),
        Mulsd => v.binary_x1(Fpu::multiply::<F64>),
        Divps => v.binary(Fpu::divide::<F32>),
        Divpd => v.binary(Fpu::divide::<F64>),
        Divss => v.binary_x1(Fpu::divide::<F32>),
        Divsd => v.binary_x1(Fpu::divide::<F64>),
        Sqrtps => v.unary(Fpu::square_root::<F32>),
        Sqrtpd => v.unary(Fpu::square_root::<F64>),
        Sqrtss => v.unary_x1(Fpu::square_root::<F32>),
        Sqrtsd => v.unary_x1(Fpu::square_root::<F64>),
        Haddps => v.horizontal(Fpu::add::<F32>),
        Haddpd => v.horizontal(Fpu::add::<F64>),
        Hsubps => v.horizontal(Fpu::subtract::<F32>),
        Hsubpd => v.horizontal(Fpu::subtract::<F64>),
        Addsubps => v.subtract_and_add::<F32>(),
        Addsubpd => v.subtract_and_add::<F64>(),
        Dpps => v.dot::<F32>(),
        Dppd => v.dot::<F64>(),

        Minps => v.binary(Fpu::minimum::<F32>),
        Minpd => v.binary(Fpu::minimum::<F64>),
        Minss => v.binary_x1(Fpu::minimum::<F32>),
        Minsd => v.binary_x1(Fpu::minimum::<F64>),
        Maxps => v.binary(Fpu::maximum::<F32>),
        Maxpd => v.binary(Fpu::maximum::<F64>),
        Maxss => v.binary_x1(Fpu::maximum::<F32>),
        Maxsd => v.binary_x1(Fpu::maximum::<F64>),
        Cmpps => v.binary(|fpu, a, b| F32::truth(fpu.holds(immediate, a, b))),
        Cmppd => v.binary(|fpu, a, b| F64::truth(fpu.holds(immediate, a, b))),
        Cmpss => v.binary_x1(|fpu, a, b| F32::truth(fpu.holds(immediate, a, b))),
        Cmpsd => v.binary_x1(|fpu, a, b| F64::truth(fpu.holds(immediate, a, b))),
        Comiss => v.flags::<F32>(true),
        Comisd => v.flags::<F64>(true),
        Ucomiss => v.flags::<F32>(false),
        Ucomisd => v.flags::<F64>(false),

        Roundps => v.unary(|fpu, b: F32| fpu.round_to_places(b, 0, immediate)),
        Roundpd => v.unary(|fpu, b: F64| fpu.round_to_places(b, 0, immediate)),
        Roundss => v.unary_x1(|fpu, b: F32| fpu.round_to_places(b, 0, immediate)),
        Roundsd => v.unary_x1(|fpu, b: F64| fpu.round_to_places(b, 0, immediate)),

        Cvtps2pd => v.unary(Fpu::convert::<F32, F64>),
        Cvtpd2ps => v.unary(Fpu::convert::<F64, F32>),
        Cvtss2sd => v.unary_x1(Fpu::convert::<F32, F64>),
        Cvtsd2ss => v.unary_x1(Fpu::convert::<F64, F32>),
        Vcvtph2ps => v.unary(Fpu::widen_half),
        Vcvtps2ph => v.unary(|fpu, b| fpu.narrow_to_half(b, immediate)),

        Cvtdq2ps => v.unary(Fpu::float::<i32, F32>),
        Cvtdq2pd => v.unary(Fpu::float::<i32, F64>),
        Cvtsi2ss => v.unary_x1(Fpu::float::<i32, F32>),
        Cvtsi2ss64 => v.unary_x1(Fpu::float::<i64, F32>),
        Cvtsi2sd => v.unary_x1(Fpu::float::<i32, F64>),
        Cvtsi2sd64 => v.unary_x1(Fpu::float::<i64, F64>),

        Cvtps2dq => v.unary(Fpu::integer::<F32, i32>),
        Cvtpd2dq => v.unary(Fpu::integer::<F64, i32>),
        Cvttps2dq => v.unary(Fpu::truncate::<F32, i32>),
        Cvttpd2dq => v.unary(Fpu::truncate::<F64, i32>),
        // These have no `a`, so the rest of the result is zero.
        Cvtss2si => v.unary_x1(Fpu::integer::<F32, i32>),
        Cvtss2si64 => v.unary_x1(Fpu::integer::<F32, i64>),
        Cvtsd2si => v.unary_x1(Fpu::integer::<F64, i32>),
        Cvtsd2si64 => v.unary_x1(Fpu::integer::<F64, i64>),
        Cvttss2si => v.unary_x1(Fpu::truncate::<F32, i32>),
        Cvttss2si64 => v.unary_x1(Fpu::truncate::<F32, i64>),
        Cvttsd2si => v.unary_x1(Fpu::truncate::<F64, i32>),
        Cvttsd2si64 => v.unary_x1(Fpu::truncate::<F64, i64>),

        Rcpps => v.unary(|_, b| reciprocal(b)),
        Rcpss => v.unary_x1(|_, b| reciprocal(b)),
        Rsqrtps => v.unary(|_, b| reciprocal_root(b)),
        Rsqrtss => v.unary_x1(|_, b| reciprocal_root(b)),
        _ => return None,
    })
}

/// The unit of the operations that ignore MXCSR: it rounds to nearest, has no denormals, and never traps.
fn detached() -> Fpu {
    Fpu::new(0x9fc0)
}

/// Only 11 bits of this and the next are specified.
fn reciprocal(x: F32) -> F32 {
    detached().divide(F32::from_bits(F32::ONE), x)
}

fn reciprocal_root(x: F32) -> F32 {
    reciprocal(detached().square_root(x))
}
