//! Sized addition, multiplication and division, with the flags that x86 gives them.

use crate::ir::Size;
use crate::ir::flag::{ADJUST, CARRY, OVERFLOW, PARITY, SIGN, ZERO};

/// The values for an operation's `dst`, `dst2` and `flags_out`.
#[derive(Clone, Copy, Debug)]
pub struct Outputs {
    pub first: u64,
    pub second: u64,
    pub flags: u64,
}

#[inline(always)]
pub(super) fn bit_if(condition: bool, bits: u64) -> u64 {
    u64::from(condition) * bits
}

#[inline(always)]
pub(super) fn sign_extend(size: Size, value: u64) -> i64 {
    let unused = 64 - size.bits();
    (value << unused) as i64 >> unused
}

#[inline(always)]
pub(super) fn top_bit(size: Size, value: u64) -> bool {
    value >> (size.bits() - 1) & 1 == 1
}

/// What a register that held `old` holds after `value` is written to it at `size`.
#[inline(always)]
pub(super) fn merge(size: Size, old: u64, value: u64) -> u64 {
    value & size.mask() | old & bit_if(size.merges(), !size.mask())
}

/// The flags that depend on the result alone.
#[inline(always)]
pub(super) fn result_flags(size: Size, result: u64) -> u64 {
    const EVEN_NIBBLES: u64 = 0x9669;
    let is_even = EVEN_NIBBLES >> ((result ^ result >> 4) & 0xf) & 1 == 1;
    bit_if(result & size.mask() == 0, ZERO) | bit_if(top_bit(size, result), SIGN) | bit_if(is_even, PARITY)
}

/// `carries` has a bit set for each position that carried or borrowed out.
#[inline(always)]
fn with_carries(size: Size, result: u64, carries: u64) -> (u64, u64) {
    let overflow = bit_if(top_bit(size, carries ^ carries << 1), OVERFLOW);
    let carry = bit_if(top_bit(size, carries), CARRY) | carries << 1 & ADJUST;
    (result & size.mask(), result_flags(size, result) | overflow | carry)
}

#[inline(always)]
pub(super) fn add(size: Size, x: u64, y: u64, carry: u64) -> (u64, u64) {
    let sum = x.wrapping_add(y).wrapping_add(carry);
    with_carries(size, sum, x & y | (x | y) & !sum)
}

#[inline(always)]
pub(super) fn subtract(size: Size, x: u64, y: u64, borrow: u64) -> (u64, u64) {
    let difference = x.wrapping_sub(y).wrapping_sub(borrow);
    with_carries(size, difference, !x & y | (!x | y) & difference)
}

/// The low half, the high half and the flags.
#[inline(always)]
pub(super) fn multiply(size: Size, x: u64, y: u64) -> (u64, u64, u64) {
    let product = u128::from(x) * u128::from(y);
    let high = (product >> size.bits()) as u64;
    (product as u64, high, bit_if(high != 0, CARRY | OVERFLOW))
}

#[inline(always)]
pub(super) fn multiply_signed(size: Size, x: u64, y: u64) -> (u64, u64, u64) {
    let product = i128::from(sign_extend(size, x)) * i128::from(sign_extend(size, y));
    let fits = product == sign_extend(size, product as u64).into();
    (product as u64, (product >> size.bits()) as u64, bit_if(!fits, CARRY | OVERFLOW))
}

/// The halves of a dividend, which at 8 bits share one register.
fn dividend_halves(size: Size, low: u64, high: u64) -> (u64, u64) {
    (low & size.mask(), if size == Size::B8 { low >> 8 } else { high })
}

/// The quotient and remainder of `high:low`, unless the divisor is zero or the quotient does not fit.
pub(super) fn divide(size: Size, low: u64, high: u64, divisor: u64) -> Option<(u64, u64)> {
    let (low, high) = dividend_halves(size, low, high);
    let dividend = u128::from(high & size.mask()) << size.bits() | u128::from(low);
    let quotient = u64::try_from(dividend.checked_div(divisor.into())?).ok()?;
    (quotient <= size.mask()).then(|| (quotient, low.wrapping_sub(quotient.wrapping_mul(divisor))))
}

pub(super) fn divide_signed(size: Size, low: u64, high: u64, divisor: u64) -> Option<(u64, u64)> {
    let (low, high) = dividend_halves(size, low, high);
    let dividend = i128::from(sign_extend(size, high)) << size.bits() | i128::from(low);
    let divisor = i128::from(sign_extend(size, divisor));
    let quotient = dividend.checked_div(divisor)?;
    let fits = quotient == sign_extend(size, quotient as u64).into();
    fits.then(|| (quotient as u64, (dividend - quotient * divisor) as u64))
}

/// Places a result of two halves, which at 8 bits share one register.
#[inline(always)]
pub(super) fn pair(size: Size, a: u64, c: u64, (low, high, flags): (u64, u64, u64)) -> Outputs {
    match size {
        Size::B8 => Outputs { first: merge(Size::B16, a, high << 8 | low & 0xff), second: 0, flags },
        _ => Outputs { first: merge(size, a, low), second: merge(size, c, high), flags },
    }
}
