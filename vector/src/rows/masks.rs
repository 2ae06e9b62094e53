//! The rows that make masks from integers' lanes, or work on masks.

use std::cmp::Ordering;

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::flag::{CARRY, ZERO};

use crate::lanes::{Inputs, Lane, Value, bit, bits};

pub fn evaluate(operation: VectorOp, v: &Inputs) -> Option<Value> {
    // These are for the rows whose sources are masks, and whose width is a scalar's.
    let width = 8 * v.bytes as u32;
    let all = !u64::MAX.unbounded_shl(width);
    let (a, b) = (v.a.lane::<u64>(0) & all, v.b.lane::<u64>(0) & all);
    let mask = |mask: u64| Value::of(mask & all);
    let flags_if_none = |zero: u64, carry: u64| Value::of(u64::from(zero == 0) * ZERO + u64::from(carry == 0) * CARRY);
    Some(match operation {
        Kmov => mask(b),
        Knot => mask(!b),
        Kand => mask(a & b),
        Kandn => mask(!a & b),
        Kor => mask(a | b),
        Kxor => mask(a ^ b),
        Kxnor => mask(!(a ^ b)),
        Kadd => mask(a.wrapping_add(b)),
        Kunpck => mask(a.unbounded_shl(width / 2) | b & all.unbounded_shr(width / 2)),
        Kshiftl => mask(b.unbounded_shl(v.immediate.into())),
        Kshiftr => mask(b.unbounded_shr(v.immediate.into())),
        Kortest => flags_if_none(a | b, (a | b) ^ all),
        Ktest => flags_if_none(a & b, !a & b),

        Vpmovm2b => v.each(|i| -i8::from(bit(b, i))),
        Vpmovm2w => v.each(|i| -i16::from(bit(b, i))),
        Vpmovm2d => v.each(|i| -i32::from(bit(b, i))),
        Vpmovm2q => v.each(|i| -i64::from(bit(b, i))),
        Vpbroadcastmb2q => v.each(|_| u64::from(b as u8)),
        Vpbroadcastmw2d => v.each(|_| u32::from(b as u16)),

        Vpcmpb => compare::<i8>(v),
        Vpcmpw => compare::<i16>(v),
        Vpcmpd => compare::<i32>(v),
        Vpcmpq => compare::<i64>(v),
        Vpcmpub => compare::<u8>(v),
        Vpcmpuw => compare::<u16>(v),
        Vpcmpud => compare::<u32>(v),
        Vpcmpuq => compare::<u64>(v),
        Vptestmb => test(v, |a: u8, b| a & b != 0),
        Vptestmw => test(v, |a: u16, b| a & b != 0),
        Vptestmd => test(v, |a: u32, b| a & b != 0),
        Vptestmq => test(v, |a: u64, b| a & b != 0),
        Vptestnmb => test(v, |a: u8, b| a & b == 0),
        Vptestnmw => test(v, |a: u16, b| a & b == 0),
        Vptestnmd => test(v, |a: u32, b| a & b == 0),
        Vptestnmq => test(v, |a: u64, b| a & b == 0),
        Vpshufbitqmb => Value::of(bits(v.bytes, |i| bit(v.a.lane::<u64>(i / 8), usize::from(v.b.lane::<u8>(i) % 64)))),
        Vp2intersectd => intersect::<u32>(v),
        Vp2intersectq => intersect::<u64>(v),
        _ => return None,
    })
}

#[inline(always)]
fn test<T: Lane>(v: &Inputs, holds: impl Fn(T, T) -> bool) -> Value {
    Value::of(bits(v.count::<T>(), |i| holds(v.a.lane(i), v.b.lane(i))))
}

/// The immediate chooses among equal, less, less or equal, and never, and may invert that.
fn compare<T: Lane + Ord>(v: &Inputs) -> Value {
    let (relation, inverts) = (v.field(2, 0), bit(v.immediate, 2));
    let (if_less, if_equal) = (matches!(relation, 1 | 2) != inverts, matches!(relation, 0 | 2) != inverts);
    test(v, |a: T, b| match a.cmp(&b) {
        Ordering::Less => if_less,
        Ordering::Equal => if_equal,
        Ordering::Greater => inverts,
    })
}

/// Two masks: the lanes of `a` that `b` has somewhere, and those of `b` that `a` has.
fn intersect<T: Lane + Eq>(v: &Inputs) -> Value {
    let count = v.count::<T>();
    let found = |x: &Value, y: &Value| bits(count, |i| (0..count).any(|j| x.lane::<T>(i) == y.lane(j)));
    Value::of(found(&v.a, &v.b)).with(1, found(&v.b, &v.a))
}
