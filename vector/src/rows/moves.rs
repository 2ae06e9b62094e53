//! The rows that move lanes without changing them.

use plait_frontend::ir::VectorOp::{self, *};

use crate::lanes::{BLOCK, Inputs, Lane, Value, bit};

pub fn evaluate(operation: VectorOp, v: &Inputs) -> Option<Value> {
    let Inputs { a, b, c, immediate, .. } = v;
    let chosen = usize::from(*immediate);
    Some(match operation {
        Move | MoveAligned | Movntps | Vpblendm => v.binary(|_, b: u64| b),
        From32 | To32 | LoadScalar32 | StoreScalar32 => Value::of(b.lane::<u32>(0)),
        From64 | To64 | Movq | LoadScalar64 | StoreScalar64 => Value::of(b.lane::<u64>(0)),
        StoreHigh => Value::of(b.lane::<u64>(1)),
        Compress => v.selected.compress(b),
        Expand => v.selected.expand(b),

        Pextrb => Value::of(b.lane::<u8>(chosen % 16)),
        Pextrw => Value::of(b.lane::<u16>(chosen % 8)),
        Pextrd => Value::of(b.lane::<u32>(chosen % 4)),
        Pextrq => Value::of(b.lane::<u64>(chosen % 2)),
        Vextractf128 => Value::of(b.lane::<u128>(chosen % v.count::<u128>())),
        Vextractf256 => Value::from_fn(2, |i| b.lane::<u128>(chosen % 2 * 2 + i)),

        Pinsrb => insert::<u8>(v, chosen, 0),
        Pinsrw => insert::<u16>(v, chosen, 0),
        Pinsrd => insert::<u32>(v, chosen, 0),
        Pinsrq => insert::<u64>(v, chosen, 0),
        Movss => insert::<u32>(v, 0, 0),
        Movsd | Movlps => insert::<u64>(v, 0, 0),
        Movhps => insert::<u64>(v, 1, 0),
        Movhlps => insert::<u64>(v, 0, 1),
        Insertps => {
            let inserted = insert::<u32>(v, v.field(2, 2), v.field(2, 3));
            Value::from_fn(4, |i| if bit(*immediate, i) { 0 } else { inserted.lane::<u32>(i) })
        }
        Vinsertf128 => v.each(|i| if i == chosen % v.count::<u128>() { b.lane::<u128>(0) } else { a.lane(i) }),
        Vinsertf256 => v.each(|i| if i / 2 == chosen % 2 { b.lane::<u128>(i % 2) } else { a.lane(i) }),

        Vpbroadcastb | Splat8 => permute::<u8>(v, |_| 0),
        Vpbroadcastw | Splat16 => permute::<u16>(v, |_| 0),
        Vpbroadcastd | Vbroadcastss | Splat32 => permute::<u32>(v, |_| 0),
        Vpbroadcastq | Vbroadcastsd | Splat64 => permute::<u64>(v, |_| 0),
        Vbroadcastf128 => permute::<u128>(v, |_| 0),
        Vbroadcastf256 => permute::<u128>(v, |i| i % 2),
        Movddup => permute::<u64>(v, |i| i & !1),
        Movsldup => permute::<u32>(v, |i| i & !1),
        Movshdup => permute::<u32>(v, |i| i | 1),
        Pshufd | ShuffleF32 => permute::<u32>(v, |i| i & !3 | v.field(2, i)),
        Pshuflw => permute::<u16>(v, |i| if i & 4 == 0 { i & !3 | v.field(2, i) } else { i }),
        Pshufhw => permute::<u16>(v, |i| if i & 4 != 0 { i & !3 | v.field(2, i) } else { i }),
        ShuffleF64 => permute::<u64>(v, |i| i & !1 | v.field(1, i)),
        Vpermq | Vpermpd => permute::<u64>(v, |i| i & !3 | v.field(2, i)),

        Vpermb => look_up::<u8>(v, a, [b, b]),
        Vpermw => look_up::<u16>(v, a, [b, b]),
        Vpermd | Vpermps => look_up::<u32>(v, a, [b, b]),
        PermuteEach64 => look_up::<u64>(v, a, [b, b]),
        Vpermi2b => look_up::<u8>(v, a, [b, c]),
        Vpermi2w => look_up::<u16>(v, a, [b, c]),
        Vpermi2d => look_up::<u32>(v, a, [b, c]),
        Vpermi2q => look_up::<u64>(v, a, [b, c]),
        Vpermt2b => look_up::<u8>(v, b, [a, c]),
        Vpermt2w => look_up::<u16>(v, b, [a, c]),
        Vpermt2d => look_up::<u32>(v, b, [a, c]),
        Vpermt2q => look_up::<u64>(v, b, [a, c]),

        Pshufb => v.each(|i| if b.lane::<i8>(i) < 0 { 0 } else { a.lane::<u8>(i & !15 | index::<u8>(b, i) & 15) }),
        Vpermilps => v.each(|i| a.lane::<u32>(i & !3 | index::<u32>(b, i) & 3)),
        Vpermilpd => v.each(|i| a.lane::<u64>(i & !1 | index::<u64>(b, i) >> 1 & 1)),
        Shufps => shuffle_two::<u32>(v, 2),
        Shufpd => shuffle_two::<u64>(v, 1),
        Vshuff32x4 => {
            let half = v.count::<u128>() / 2;
            v.each(|i| if i < half { a } else { b }.lane::<u128>(v.field(half, i)))
        }
        Vperm2f128 => v.each(|i| match v.field(4, i) {
            8.. => 0,
            field => [a, b][field >> 1 & 1].lane::<u128>(field & 1),
        }),

        Punpcklbw => zip::<u8>(v, 0),
        Punpcklwd => zip::<u16>(v, 0),
        Punpckldq | Unpcklps => zip::<u32>(v, 0),
        Punpcklqdq | Unpcklpd => zip::<u64>(v, 0),
        Punpckhbw => zip::<u8>(v, 8),
        Punpckhwd => zip::<u16>(v, 4),
        Punpckhdq | Unpckhps => zip::<u32>(v, 2),
        Punpckhqdq | Unpckhpd => zip::<u64>(v, 1),

        Pslldq => v.each(|i| a.lane::<u128>(i).unbounded_shl(8 * b.lane::<u32>(0))),
        Psrldq => v.each(|i| a.lane::<u128>(i).unbounded_shr(8 * b.lane::<u32>(0))),
        Palignr => v.each(|i| {
            let place = i % BLOCK + chosen;
            [b, a].get(place / BLOCK).map_or(0, |source| source.lane::<u8>(i - i % BLOCK + place % BLOCK))
        }),
        Valignd => align::<u32>(v),
        Valignq => align::<u64>(v),

        Pblendw => blend::<u16>(v, |i| v.field(1, i) == 1),
        Vpblendd | Blendps => blend::<u32>(v, |i| v.field(1, i) == 1),
        Blendpd => blend::<u64>(v, |i| v.field(1, i) == 1),
        Pblendvb => blend::<u8>(v, |i| c.lane::<i8>(i) < 0),
        Blendvps => blend::<u32>(v, |i| c.lane::<i32>(i) < 0),
        Blendvpd => blend::<u64>(v, |i| c.lane::<i64>(i) < 0),
        _ => return None,
    })
}

/// The low byte of a lane, which is all that an index can use.
#[inline(always)]
fn index<T: Lane>(indices: &Value, lane: usize) -> usize {
    indices.lane::<u8>(lane * T::BYTES).into()
}

/// `a`'s lowest block, with one lane from `b`.
fn insert<T: Lane>(v: &Inputs, to: usize, from: usize) -> Value {
    v.a.lowest_block().with(to % T::PER_BLOCK, v.b.lane::<T>(from))
}

/// Each lane is the lane of `b` that `source` names.
#[inline(always)]
fn permute<T: Lane>(v: &Inputs, source: impl Fn(usize) -> usize) -> Value {
    v.each(|i| v.b.lane::<T>(source(i)))
}

/// Each lane is the one that its index names, in two tables that lie end to end.
fn look_up<T: Lane>(v: &Inputs, indices: &Value, tables: [&Value; 2]) -> Value {
    let count = v.count::<T>();
    v.each(|i| {
        let index = index::<T>(indices, i);
        tables[usize::from(index & count != 0)].lane::<T>(index & (count - 1))
    })
}

/// `b` and then `a`, from the lane that the immediate names.
fn align<T: Lane>(v: &Inputs) -> Value {
    let count = v.count::<T>();
    v.each(|i| match i + usize::from(v.immediate) % count {
        place if place < count => v.b.lane::<T>(place),
        place => v.a.lane(place - count),
    })
}

fn shuffle_two<T: Lane>(v: &Inputs, field_width: usize) -> Value {
    v.each(|i| {
        let (source, start, _) = v.half_of::<T>(i);
        source.lane::<T>(start + v.field(field_width, i))
    })
}

/// Takes lanes from `a` and `b` by turns, from `first` on in each block.
fn zip<T: Lane>(v: &Inputs, first: usize) -> Value {
    v.each(|i| {
        let place = i % T::PER_BLOCK;
        [&v.a, &v.b][i % 2].lane::<T>(i - place + first + place / 2)
    })
}

#[inline(always)]
fn blend<T: Lane>(v: &Inputs, takes_b: impl Fn(usize) -> bool) -> Value {
    v.each(|i| if takes_b(i) { v.b.lane::<T>(i) } else { v.a.lane(i) })
}
