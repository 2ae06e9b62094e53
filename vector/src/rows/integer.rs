//! The rows that do integer arithmetic and logic.

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::flag::{CARRY, ZERO};

use crate::lanes::{Inputs, Lane, Value};

pub fn evaluate(operation: VectorOp, v: &Inputs) -> Option<Value> {
    let Inputs { a, b, .. } = v;
    // The count of a shift that is the same for every lane.
    let count = limit(b.lane::<u64>(0));
    Some(match operation {
        Pand | Andps => v.binary(|a: u128, b| a & b),
        Pandn | Andnps => v.binary(|a: u128, b| !a & b),
        Por | Orps => v.binary(|a: u128, b| a | b),
        Pxor | Xorps => v.binary(|a: u128, b| a ^ b),

        Paddb => v.binary(u8::wrapping_add),
        Paddw => v.binary(u16::wrapping_add),
        Paddd => v.binary(u32::wrapping_add),
        Paddq => v.binary(u64::wrapping_add),
        Paddsb => v.binary(i8::saturating_add),
        Paddsw => v.binary(i16::saturating_add),
        Paddusb => v.binary(u8::saturating_add),
        Paddusw => v.binary(u16::saturating_add),
        Psubb => v.binary(u8::wrapping_sub),
        Psubw => v.binary(u16::wrapping_sub),
        Psubd => v.binary(u32::wrapping_sub),
        Psubq => v.binary(u64::wrapping_sub),
        Psubsb => v.binary(i8::saturating_sub),
        Psubsw => v.binary(i16::saturating_sub),
        Psubusb => v.binary(u8::saturating_sub),
        Psubusw => v.binary(u16::saturating_sub),
        Phaddw => horizontal(v, u16::wrapping_add),
        Phaddd => horizontal(v, u32::wrapping_add),
        Phaddsw => horizontal(v, i16::saturating_add),
        Phsubw => horizontal(v, u16::wrapping_sub),
        Phsubd => horizontal(v, u32::wrapping_sub),
        Phsubsw => horizontal(v, i16::saturating_sub),
        Pavgb => v.binary(|a: u8, b| (a | b) - (a ^ b) / 2),
        Pavgw => v.binary(|a: u16, b| (a | b) - (a ^ b) / 2),

        Pabsb => v.unary(i8::unsigned_abs),
        Pabsw => v.unary(i16::unsigned_abs),
        Pabsd => v.unary(i32::unsigned_abs),
        Psignb => v.binary(|a: i8, b| a.wrapping_mul(b.signum())),
        Psignw => v.binary(|a: i16, b| a.wrapping_mul(b.signum())),
        Psignd => v.binary(|a: i32, b| a.wrapping_mul(b.signum())),

        Pminsb => v.binary(i8::min),
        Pminsw => v.binary(i16::min),
        Pminsd => v.binary(i32::min),
        Pminub => v.binary(u8::min),
        Pminuw => v.binary(u16::min),
        Pminud => v.binary(u32::min),
        Pmaxsb => v.binary(i8::max),
        Pmaxsw => v.binary(i16::max),
        Pmaxsd => v.binary(i32::max),
        Pmaxub => v.binary(u8::max),
        Pmaxuw => v.binary(u16::max),
        Pmaxud => v.binary(u32::max),
        Phminposuw => {
            let (least, position) = (0..8).map(|i| (b.lane::<u16>(i), i as u16)).min()?;
            Value::of(least).with(1, position)
        }

        Pcmpeqb => v.binary(|a: i8, b| -i8::from(a == b)),
        Pcmpeqw => v.binary(|a: i16, b| -i16::from(a == b)),
        Pcmpeqd => v.binary(|a: i32, b| -i32::from(a == b)),
        Pcmpeqq => v.binary(|a: i64, b| -i64::from(a == b)),
        Pcmpgtb => v.binary(|a: i8, b| -i8::from(a > b)),
        Pcmpgtw => v.binary(|a: i16, b| -i16::from(a > b)),
        Pcmpgtd => v.binary(|a: i32, b| -i32::from(a > b)),
        Pcmpgtq => v.binary(|a: i64, b| -i64::from(a > b)),
        Pmovmskb => Value::of(b.signs(1, v.count::<u8>())),
        Movmskps => Value::of(b.signs(4, v.count::<u32>())),
        Movmskpd => Value::of(b.signs(8, v.count::<u64>())),
        Ptest => test(v, u64::MAX),
        Vtestps => test(v, 1 << 63 | 1 << 31),
        Vtestpd => test(v, 1 << 63),

        Psllw | ShiftLeft16 => v.binary(|a: u16, _| a.unbounded_shl(count)),
        Pslld | ShiftLeft32 => v.binary(|a: u32, _| a.unbounded_shl(count)),
        Psllq | ShiftLeft64 => v.binary(|a: u64, _| a.unbounded_shl(count)),
        Psrlw | ShiftRight16 => v.binary(|a: u16, _| a.unbounded_shr(count)),
        Psrld | ShiftRight32 => v.binary(|a: u32, _| a.unbounded_shr(count)),
        Psrlq | ShiftRight64 => v.binary(|a: u64, _| a.unbounded_shr(count)),
        Psraw | ShiftRightSigned16 => v.binary(|a: i16, _| a.unbounded_shr(count)),
        Psrad | ShiftRightSigned32 => v.binary(|a: i32, _| a.unbounded_shr(count)),
        Vpsllvd => v.binary(u32::unbounded_shl),
        Vpsllvq => v.binary(|a: u64, b| a.unbounded_shl(limit(b))),
        Vpsrlvd => v.binary(u32::unbounded_shr),
        Vpsrlvq => v.binary(|a: u64, b| a.unbounded_shr(limit(b))),
        Vpsravd => v.binary(|a: i32, b| a.unbounded_shr(b as u32)),

        Pmovsxbw => v.unary::<i8, _>(i16::from),
        Pmovsxbd => v.unary::<i8, _>(i32::from),
        Pmovsxbq => v.unary::<i8, _>(i64::from),
        Pmovsxwd => v.unary::<i16, _>(i32::from),
        Pmovsxwq => v.unary::<i16, _>(i64::from),
        Pmovsxdq => v.unary::<i32, _>(i64::from),
        Pmovzxbw => v.unary::<u8, _>(u16::from),
        Pmovzxbd => v.unary::<u8, _>(u32::from),
        Pmovzxbq => v.unary::<u8, _>(u64::from),
        Pmovzxwd => v.unary::<u16, _>(u32::from),
        Pmovzxwq => v.unary::<u16, _>(u64::from),
        Pmovzxdq => v.unary::<u32, _>(u64::from),
        Packsswb => pack(v, saturate::<i16, i8>),
        Packssdw => pack(v, saturate::<i32, i16>),
        Packuswb => pack(v, saturate::<i16, u8>),
        Packusdw => pack(v, saturate::<i32, u16>),

        Pmullw => v.binary(u16::wrapping_mul),
        Pmulld => v.binary(u32::wrapping_mul),
        Pmulhw => v.binary(|a: i16, b| ((i32::from(a) * i32::from(b)) >> 16) as i16),
        Pmulhuw => v.binary(|a: u16, b| ((u32::from(a) * u32::from(b)) >> 16) as u16),
        Pmulhrsw => v.binary(|a: i16, b| ((i32::from(a) * i32::from(b) + (1 << 14)) >> 15) as i16),
        Pmuldq => v.binary(|a: i64, b| i64::from(a as i32) * i64::from(b as i32)),
        Pmuludq => v.binary(|a: u64, b| u64::from(a as u32) * u64::from(b as u32)),
        Pmaddwd => v.each(|i| dot::<i16, i16>(a, b, i, 2) as i32),
        Pmaddubsw => v.each(|i| saturate::<_, i16>(dot::<u8, i8>(a, b, i, 2))),
        Psadbw => v.each(|i| u64::from(distance(a, 8 * i, b, 8 * i, 8))),
        Mpsadbw => v.each(|i| {
            let (start, choice) = (i / 8 * 16, usize::from(v.immediate) >> (i / 8 * 3));
            distance(a, start + (choice & 4) + i % 8, b, start + 4 * (choice & 3), 4)
        }),
        _ => return None,
    })
}

/// A count that shifts as far as this one does.
#[inline(always)]
fn limit(count: u64) -> u32 {
    count.min(64) as u32
}

trait Bounded: TryFrom<i128> {
    const BOUNDS: [Self; 2];
}

macro_rules! bounded {
    ($($integer:ident)*) => { $(impl Bounded for $integer { const BOUNDS: [Self; 2] = [Self::MIN, Self::MAX]; })* };
}

bounded!(i8 i16 i32 u8 u16 u32);

#[inline(always)]
fn saturate<T: Into<i128>, U: Bounded>(wide: T) -> U {
    let (wide, [least, greatest]) = (wide.into(), U::BOUNDS);
    U::try_from(wide).unwrap_or(if wide < 0 { least } else { greatest })
}

#[inline(always)]
fn horizontal<T: Lane>(v: &Inputs, combine: impl Fn(T, T) -> T) -> Value {
    v.each(|i| {
        let (first, second) = v.neighbours(i);
        combine(first, second)
    })
}

#[inline(always)]
fn pack<T: Lane, U: Lane>(v: &Inputs, narrow: impl Fn(T) -> U) -> Value {
    v.each(|i| {
        let (source, start, place) = v.half_of::<U>(i);
        narrow(source.lane(start / 2 + place))
    })
}

/// The sum of the products in one group of neighbouring lanes.
#[inline(always)]
fn dot<T: Lane + Into<i64>, U: Lane + Into<i64>>(x: &Value, y: &Value, group: usize, lanes: usize) -> i64 {
    (group * lanes..(group + 1) * lanes).map(|i| x.lane::<T>(i).into() * y.lane::<U>(i).into()).sum()
}

/// The sum of the absolute differences between two runs of bytes.
fn distance(x: &Value, x_start: usize, y: &Value, y_start: usize, bytes: usize) -> u16 {
    (0..bytes).map(|i| u16::from(x.lane::<u8>(x_start + i).abs_diff(y.lane(y_start + i)))).sum()
}

/// The flags of `ptest`, which looks at these bits of each quadword.
fn test(v: &Inputs, tested: u64) -> Value {
    let flag_if_none = |flag, invert: u64| {
        let is_clear = |i| (v.a.lane::<u64>(i) ^ invert) & v.b.lane::<u64>(i) & tested == 0;
        if (0..v.count::<u64>()).all(is_clear) { flag } else { 0 }
    };
    Value::of(flag_if_none(ZERO, 0) | flag_if_none(CARRY, u64::MAX))
}
