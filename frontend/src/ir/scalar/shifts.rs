//! Shifts and rotates. Each takes a value with no bits beyond its size, and gives the result and the flags.

use crate::ir::Size;
use crate::ir::flag::{CARRY, OVERFLOW};

use super::arithmetic::{bit_if, result_flags, sign_extend, top_bit};

/// Masks the count. What is left of it must not be zero for anything to change.
#[inline(always)]
fn with_masked_count(
    size: Size,
    count: u64,
    unchanged: (u64, u64),
    shift: impl FnOnce(u32) -> (u64, u64),
) -> (u64, u64) {
    match count as u32 & if size == Size::B64 { 63 } else { 31 } {
        0 => unchanged,
        count => shift(count),
    }
}

#[inline(always)]
fn carry_and_overflow(carry: bool, overflow: bool) -> u64 {
    bit_if(carry, CARRY) | bit_if(overflow, OVERFLOW)
}

/// The flags after a move to the left, of which `carry` was the last bit out.
#[inline(always)]
fn leftward(size: Size, result: u64, carry: bool) -> u64 {
    carry_and_overflow(carry, top_bit(size, result) != carry)
}

#[inline(always)]
fn rightward(size: Size, result: u64, carry: bool) -> u64 {
    carry_and_overflow(carry, top_bit(size, result ^ result << 1))
}

#[inline(always)]
pub(super) fn left(size: Size, value: u64, fill: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let unused = 64 - size.bits();
        let result = value << count | fill << unused >> (64 - count);
        let carry = top_bit(size, value << (count - 1));
        (result, result_flags(size, result) | leftward(size, result, carry))
    })
}

#[inline(always)]
pub(super) fn right(size: Size, value: u64, fill: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let result = value >> count | fill << size.bits().saturating_sub(count);
        (result, result_flags(size, result) | rightward(size, result, value >> (count - 1) & 1 == 1))
    })
}

#[inline(always)]
pub(super) fn right_signed(size: Size, value: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let all_but_one = sign_extend(size, value) >> (count - 1);
        let result = (all_but_one >> 1) as u64;
        (result, result_flags(size, result) | bit_if(all_but_one & 1 == 1, CARRY))
    })
}

/// Rotates the low `width` bits to the left by at most `width`.
#[inline(always)]
fn rotated(value: u128, width: u32, count: u32) -> u128 {
    value << count | value >> (width - count)
}

#[inline(always)]
pub(super) fn rotate_left(size: Size, value: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let result = rotated(value.into(), size.bits(), count & (size.bits() - 1)) as u64;
        (result, flags & !(CARRY | OVERFLOW) | leftward(size, result, result & 1 == 1))
    })
}

#[inline(always)]
pub(super) fn rotate_right(size: Size, value: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let result = rotated(value.into(), size.bits(), count.wrapping_neg() & (size.bits() - 1)) as u64;
        (result, flags & !(CARRY | OVERFLOW) | rightward(size, result, top_bit(size, result)))
    })
}

/// Rotates the value and the carry to the left as one ring.
fn through_carry(size: Size, value: u64, flags: u64, count: u32) -> (u64, bool) {
    let ring = rotated(u128::from(flags & CARRY) << size.bits() | u128::from(value), size.bits() + 1, count);
    (ring as u64, ring >> size.bits() & 1 == 1)
}

pub(super) fn rotate_carry_left(size: Size, value: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let (result, carry) = through_carry(size, value, flags, count % (size.bits() + 1));
        (result, flags & !(CARRY | OVERFLOW) | leftward(size, result, carry))
    })
}

pub(super) fn rotate_carry_right(size: Size, value: u64, count: u64, flags: u64) -> (u64, u64) {
    with_masked_count(size, count, (value, flags), |count| {
        let width = size.bits() + 1;
        let (result, carry) = through_carry(size, value, flags, width - count % width);
        (result, flags & !(CARRY | OVERFLOW) | rightward(size, result, carry))
    })
}
