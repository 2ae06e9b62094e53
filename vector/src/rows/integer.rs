//! The rows that do integer arithmetic and logic.

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::flag::{CARRY, ZERO};

use crate::lanes::{Inputs, Lane, Value, bit, bits};

pub fn evaluate(operation: VectorOp, v: &Inputs) -> Option<Value> {
    let Inputs { a, b, c, .. } = v;
    // The count of a shift that is the same for every lane.
    let count = limit(b.lane::<u64>(0));
    let immediate = u64::from(v.immediate);
    Some(match operation {
        Pand | Andps => v.binary(|a: u64, b| a & b),
        Pandn | Andnps => v.binary(|a: u64, b| !a & b),
        Por | Orps => v.binary(|a: u64, b| a | b),
        Pxor | Xorps => v.binary(|a: u64, b| a ^ b),
        Vpternlog => v.ternary(|a, b, c| look_up_bits(v.immediate, [c, b, a])),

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
        Vpabsq => v.unary(i64::unsigned_abs),
        Psignb => v.binary(|a: i8, b| a.wrapping_mul(b.signum())),
        Psignw => v.binary(|a: i16, b| a.wrapping_mul(b.signum())),
        Psignd => v.binary(|a: i32, b| a.wrapping_mul(b.signum())),

        Pminsb => v.binary(i8::min),
        Pminsw => v.binary(i16::min),
        Pminsd => v.binary(i32::min),
        Vpminsq => v.binary(i64::min),
        Pminub => v.binary(u8::min),
        Pminuw => v.binary(u16::min),
        Pminud => v.binary(u32::min),
        Vpminuq => v.binary(u64::min),
        Pmaxsb => v.binary(i8::max),
        Pmaxsw => v.binary(i16::max),
        Pmaxsd => v.binary(i32::max),
        Vpmaxsq => v.binary(i64::max),
        Pmaxub => v.binary(u8::max),
        Pmaxuw => v.binary(u16::max),
        Pmaxud => v.binary(u32::max),
        Vpmaxuq => v.binary(u64::max),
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
        Pmovmskb | Vpmovb2m => Value::of(b.signs(1, v.count::<u8>())),
        Vpmovw2m => Value::of(b.signs(2, v.count::<u16>())),
        Movmskps | Vpmovd2m => Value::of(b.signs(4, v.count::<u32>())),
        Movmskpd | Vpmovq2m => Value::of(b.signs(8, v.count::<u64>())),
        Ptest => test(v, u64::MAX),
        Vtestps => test(v, 1 << 63 | 1 << 31),
        Vtestpd => test(v, 1 << 63),
        Vpconflictd => v.each(|i| bits(i, |j| b.lane::<u32>(j) == b.lane(i)) as u32),
        Vpconflictq => v.each(|i| bits(i, |j| b.lane::<u64>(j) == b.lane(i))),

        Vpopcntb => v.unary(|b: u8| b.count_ones() as u8),
        Vpopcntw => v.unary(|b: u16| b.count_ones() as u16),
        Vpopcntd => v.unary(u32::count_ones),
        Vpopcntq => v.unary(|b: u64| u64::from(b.count_ones())),
        Vplzcntd => v.unary(u32::leading_zeros),
        Vplzcntq => v.unary(|b: u64| u64::from(b.leading_zeros())),

        Psllw | ShiftLeft16 => v.binary(|a: u16, _| a.unbounded_shl(count)),
        Pslld | ShiftLeft32 => v.binary(|a: u32, _| a.unbounded_shl(count)),
        Psllq | ShiftLeft64 => v.binary(|a: u64, _| a.unbounded_shl(count)),
        Psrlw | ShiftRight16 => v.binary(|a: u16, _| a.unbounded_shr(count)),
        Psrld | ShiftRight32 => v.binary(|a: u32, _| a.unbounded_shr(count)),
        Psrlq | ShiftRight64 => v.binary(|a: u64, _| a.unbounded_shr(count)),
        Psraw | ShiftRightSigned16 => v.binary(|a: i16, _| a.unbounded_shr(count)),
        Psrad | ShiftRightSigned32 => v.binary(|a: i32, _| a.unbounded_shr(count)),
        Vpsraq | ShiftRightSigned64 => v.binary(|a: i64, _| a.unbounded_shr(count)),
        Vpsllvw => v.binary(|a: u16, b| a.unbounded_shl(b.into())),
        Vpsllvd => v.binary(u32::unbounded_shl),
        Vpsllvq => v.binary(|a: u64, b| a.unbounded_shl(limit(b))),
        Vpsrlvw => v.binary(|a: u16, b| a.unbounded_shr(b.into())),
        Vpsrlvd => v.binary(u32::unbounded_shr),
        Vpsrlvq => v.binary(|a: u64, b| a.unbounded_shr(limit(b))),
        Vpsravw => v.binary(|a: i16, b| a.unbounded_shr(b as u32)),
        Vpsravd => v.binary(|a: i32, b| a.unbounded_shr(b as u32)),
        Vpsravq => v.binary(|a: i64, b| a.unbounded_shr(limit(b as u64))),
        Vprold => v.binary(|a: u32, _| a.rotate_left(b.lane(0))),
        Vprolq => v.binary(|a: u64, _| a.rotate_left(b.lane(0))),
        Vprord => v.binary(|a: u32, _| a.rotate_right(b.lane(0))),
        Vprorq => v.binary(|a: u64, _| a.rotate_right(b.lane(0))),
        Vprolvd => v.binary(u32::rotate_left),
        Vprolvq => v.binary(|a: u64, b| a.rotate_left(b as u32)),
        Vprorvd => v.binary(u32::rotate_right),
        Vprorvq => v.binary(|a: u64, b| a.rotate_right(b as u32)),
        Vpshldw => v.binary(|a: u16, b| funnel_left(a, b, immediate) as u16),
        Vpshldd => v.binary(|a: u32, b| funnel_left(a, b, immediate) as u32),
        Vpshldq => v.binary(|a: u64, b| funnel_left(a, b, immediate) as u64),
        Vpshrdw => v.binary(|a: u16, b| funnel_right(b, a, immediate) as u16),
        Vpshrdd => v.binary(|a: u32, b| funnel_right(b, a, immediate) as u32),
        Vpshrdq => v.binary(|a: u64, b| funnel_right(b, a, immediate) as u64),
        Vpshldvw => v.ternary(|a: u16, b, c| funnel_left(a, b, c) as u16),
        Vpshldvd => v.ternary(|a: u32, b, c| funnel_left(a, b, c) as u32),
        Vpshldvq => v.ternary(|a: u64, b, c| funnel_left(a, b, c) as u64),
        Vpshrdvw => v.ternary(|a: u16, b, c| funnel_right(b, a, c) as u16),
        Vpshrdvd => v.ternary(|a: u32, b, c| funnel_right(b, a, c) as u32),
        Vpshrdvq => v.ternary(|a: u64, b, c| funnel_right(b, a, c) as u64),
        Vpmultishiftqb => v.each(|i| b.lane::<u64>(i / 8).rotate_right(a.lane::<u8>(i).into()) as u8),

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
        Vpmovwb => v.unary(|b: u16| b as u8),
        Vpmovdb => v.unary(|b: u32| b as u8),
        Vpmovqb => v.unary(|b: u64| b as u8),
        Vpmovdw => v.unary(|b: u32| b as u16),
        Vpmovqw => v.unary(|b: u64| b as u16),
        Vpmovqd => v.unary(|b: u64| b as u32),
        Vpmovswb => v.unary(saturate::<i16, i8>),
        Vpmovsdb => v.unary(saturate::<i32, i8>),
        Vpmovsqb => v.unary(saturate::<i64, i8>),
        Vpmovsdw => v.unary(saturate::<i32, i16>),
        Vpmovsqw => v.unary(saturate::<i64, i16>),
        Vpmovsqd => v.unary(saturate::<i64, i32>),
        Vpmovuswb => v.unary(saturate::<u16, u8>),
        Vpmovusdb => v.unary(saturate::<u32, u8>),
        Vpmovusqb => v.unary(saturate::<u64, u8>),
        Vpmovusdw => v.unary(saturate::<u32, u16>),
        Vpmovusqw => v.unary(saturate::<u64, u16>),
        Vpmovusqd => v.unary(saturate::<u64, u32>),
        Packsswb => pack(v, saturate::<i16, i8>),
        Packssdw => pack(v, saturate::<i32, i16>),
        Packuswb => pack(v, saturate::<i16, u8>),
        Packusdw => pack(v, saturate::<i32, u16>),

        Pmullw => v.binary(u16::wrapping_mul),
        Pmulld => v.binary(u32::wrapping_mul),
        Vpmullq => v.binary(u64::wrapping_mul),
        Pmulhw => v.binary(|a: i16, b| ((i32::from(a) * i32::from(b)) >> 16) as i16),
        Pmulhuw => v.binary(|a: u16, b| ((u32::from(a) * u32::from(b)) >> 16) as u16),
        Pmulhrsw => v.binary(|a: i16, b| ((i32::from(a) * i32::from(b) + (1 << 14)) >> 15) as i16),
        Pmuldq => v.binary(|a: i64, b| i64::from(a as i32) * i64::from(b as i32)),
        Pmuludq => v.binary(|a: u64, b| u64::from(a as u32) * u64::from(b as u32)),
        Vpmadd52luq => v.ternary(|a: u64, b, c| a.wrapping_add(product_of_52_bits(b, c)[0])),
        Vpmadd52huq => v.ternary(|a: u64, b, c| a.wrapping_add(product_of_52_bits(b, c)[1])),
        Pmaddwd => v.each(|i| dot::<i16, i16>(a, b, i, 2) as i32),
        Pmaddubsw => v.each(|i| saturate::<_, i16>(dot::<u8, i8>(a, b, i, 2))),
        Vpdpbusd => v.each(|i| (i64::from(a.lane::<i32>(i)) + dot::<u8, i8>(b, c, i, 4)) as i32),
        Vpdpwssd => v.each(|i| (i64::from(a.lane::<i32>(i)) + dot::<i16, i16>(b, c, i, 2)) as i32),
        Vpdpbusds => v.each(|i| saturate::<_, i32>(i64::from(a.lane::<i32>(i)) + dot::<u8, i8>(b, c, i, 4))),
        Vpdpwssds => v.each(|i| saturate::<_, i32>(i64::from(a.lane::<i32>(i)) + dot::<i16, i16>(b, c, i, 2))),
        Psadbw => v.each(|i| u64::from(distance(a, 8 * i, b, 8 * i, 8))),
        Mpsadbw => v.each(|i| {
            let (start, choice) = (i / 8 * 16, usize::from(v.immediate) >> (i / 8 * 3));
            distance(a, start + (choice & 4) + i % 8, b, start + 4 * (choice & 3), 4)
        }),
        Vdbpsadbw => {
            let shuffled = v.each(|i| b.lane::<u32>(i & !3 | v.field(2, i)));
            v.each(|i| distance(a, i / 2 * 4, &shuffled, i / 4 * 8 + i % 4, 4))
        }
        _ => return None,
    })
}

/// A count that shifts as far as this one does.
#[inline(always)]
fn limit(count: u64) -> u32 {
    count.min(64) as u32
}

/// The upper half of `high:low`, shifted left.
#[inline(always)]
fn funnel_left<T: Lane + Into<u128>>(high: T, low: T, count: impl Into<u64>) -> u128 {
    (high.into() << T::BITS | low.into()) << (count.into() as u32 % T::BITS) >> T::BITS
}

/// `high:low`, shifted right.
#[inline(always)]
fn funnel_right<T: Lane + Into<u128>>(high: T, low: T, count: impl Into<u64>) -> u128 {
    (high.into() << T::BITS | low.into()) >> (count.into() as u32 % T::BITS)
}

/// Each bit is the entry of `table` whose index has the sources' bits in that place, from the lowest up.
fn look_up_bits(table: u8, sources: [u64; 3]) -> u64 {
    let matching = |entry: u8| (0..3).fold(!0, |all, i| all & if bit(entry, i) { sources[i] } else { !sources[i] });
    (0..8).filter(|&entry| bit(table, entry.into())).fold(0, |any, entry| any | matching(entry))
}

/// Its lower and upper halves.
fn product_of_52_bits(x: u64, y: u64) -> [u64; 2] {
    const LOW: u64 = (1 << 52) - 1;
    let product = u128::from(x & LOW) * u128::from(y & LOW);
    [product as u64 & LOW, (product >> 52) as u64]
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
