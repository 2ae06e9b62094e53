//! What each scalar integer operation computes, as a function of its inputs.

mod arithmetic;
mod shifts;

use crate::ir::flag::{CARRY, OVERFLOW, STATUS, ZERO};
use crate::ir::{Class, Effect, Opcode, Shift, Size};

pub use arithmetic::Outputs;
use arithmetic::{bit_if, merge, sign_extend};

/// The values of an operation's sources. Those that it lacks are 0.
#[derive(Clone, Copy, Debug)]
pub struct Inputs {
    pub a: u64,
    pub b: u64,
    pub c: u64,
    pub flags: u64,
}

/// Whether [`evaluate`] knows the opcode.
#[inline]
pub fn can_evaluate(opcode: Opcode) -> bool {
    let properties = opcode.properties();
    !matches!(
        opcode,
        Opcode::Vector(_) | Opcode::LaneShiftXor(_) | Opcode::X87(_) | Opcode::Prefetch | Opcode::SafePoint
    ) && matches!(properties.effect, Effect::Pure | Effect::Traps)
        && properties.class != Class::System
}

/// `None` if the operation traps. `Lea` takes its address as `b`, and `Multiply` always multiplies `b` by `c`.
///
/// It is inlined so that a caller which ignores the flags does not pay for them.
#[inline(always)]
pub fn evaluate(opcode: Opcode, size: Size, Inputs { a, b, c, flags }: Inputs) -> Option<Outputs> {
    let mask = size.mask();
    let (x, y) = (a & mask, b & mask);
    let carry = flags & CARRY;
    let with_flags = |value: u64, flags: u64| Outputs { first: merge(size, a, value), second: 0, flags };
    let plain = |value: u64| with_flags(value, flags);
    let whole = |first: u64, flags: u64| Outputs { first, second: 0, flags };
    let sized = |(value, flags): (u64, u64)| with_flags(value, flags);
    let keeping = |kept: u64, (value, made): (u64, u64)| with_flags(value, made & !kept | flags & kept);
    let logical = |value: u64, more: u64| with_flags(value, arithmetic::result_flags(size, value) | more);
    let counted = |count: u32| with_flags(count.into(), bit_if(y == 0, CARRY) | bit_if(count == 0, ZERO));
    let bit = 1 << (b & u64::from(size.bits() - 1));
    let tested = |value: u64| with_flags(value, flags & !CARRY | bit_if(a & bit != 0, CARRY));

    Some(match opcode {
        Opcode::Move | Opcode::Lea => plain(b),
        Opcode::ZeroExtend(from) => plain(b & from.mask()),
        Opcode::SignExtend(from) => plain(sign_extend(from, b) as u64),
        Opcode::SignFill => plain((sign_extend(size, b) >> 63) as u64),
        Opcode::HighByte => plain(b >> 8 & 0xff),
        Opcode::SetHighByte => whole(a & !0xff00 | (b & 0xff) << 8, flags),
        Opcode::ByteSwap => plain(a.swap_bytes() >> (64 - size.bits())),

        Opcode::Add => sized(arithmetic::add(size, x, y, 0)),
        Opcode::AddWithCarry => sized(arithmetic::add(size, x, y, carry)),
        Opcode::Sub | Opcode::Compare => sized(arithmetic::subtract(size, x, y, 0)),
        Opcode::SubWithBorrow => sized(arithmetic::subtract(size, x, y, carry)),
        Opcode::And | Opcode::Test => logical(x & y, 0),
        Opcode::Or => logical(x | y, 0),
        Opcode::Xor => logical(x ^ y, 0),
        Opcode::Increment => keeping(CARRY, arithmetic::add(size, x, 1, 0)),
        Opcode::Decrement => keeping(CARRY, arithmetic::subtract(size, x, 1, 0)),
        Opcode::Negate => sized(arithmetic::subtract(size, 0, x, 0)),
        Opcode::Not => plain(!a),
        Opcode::AddThroughCarry => keeping(!CARRY, arithmetic::add(size, x, y, carry)),
        Opcode::AddThroughOverflow => {
            let (sum, made) = arithmetic::add(size, x, y, u64::from(flags & OVERFLOW != 0));
            keeping(!OVERFLOW, (sum, bit_if(made & CARRY != 0, OVERFLOW)))
        }

        Opcode::ShiftLeft => sized(shifts::left(size, x, 0, b, flags)),
        Opcode::ShiftRight => sized(shifts::right(size, x, 0, b, flags)),
        Opcode::ShiftRightSigned => sized(shifts::right_signed(size, x, b, flags)),
        Opcode::RotateLeft => sized(shifts::rotate_left(size, x, b, flags)),
        Opcode::RotateRight => sized(shifts::rotate_right(size, x, b, flags)),
        Opcode::RotateCarryLeft => sized(shifts::rotate_carry_left(size, x, b, flags)),
        Opcode::RotateCarryRight => sized(shifts::rotate_carry_right(size, x, b, flags)),
        Opcode::DoubleShiftLeft => sized(shifts::left(size, x, y, c, flags)),
        Opcode::DoubleShiftRight => sized(shifts::right(size, x, y, c, flags)),
        Opcode::ShiftXor(Shift::Left) => logical(shifts::left(size, x, 0, c, 0).0 ^ y, 0),
        Opcode::ShiftXor(Shift::Right) => logical(shifts::right(size, x, 0, c, 0).0 ^ y, 0),
        Opcode::ShiftXor(Shift::RightSigned) => logical(shifts::right_signed(size, x, c, 0).0 ^ y, 0),

        Opcode::Multiply => {
            let (low, _, flags) = arithmetic::multiply_signed(size, b, c);
            with_flags(low, flags)
        }
        Opcode::MultiplyWide => arithmetic::pair(size, a, c, arithmetic::multiply(size, x, y)),
        Opcode::MultiplyWideSigned => arithmetic::pair(size, a, c, arithmetic::multiply_signed(size, x, y)),
        Opcode::Divide | Opcode::DivideSigned => {
            let divide = if opcode == Opcode::Divide { arithmetic::divide } else { arithmetic::divide_signed };
            let (quotient, remainder) = divide(size, a, c, y)?;
            arithmetic::pair(size, a, c, (quotient, remainder, flags))
        }

        Opcode::BitTest => tested(a),
        Opcode::BitSet => tested(a | bit),
        Opcode::BitReset => tested(a & !bit),
        Opcode::BitComplement => tested(a ^ bit),
        Opcode::ScanForward | Opcode::ScanReverse if y == 0 => whole(a, ZERO),
        Opcode::ScanForward => with_flags(y.trailing_zeros().into(), 0),
        Opcode::ScanReverse => with_flags(y.ilog2().into(), 0),
        Opcode::TrailingZeros => counted(y.trailing_zeros().min(size.bits())),
        Opcode::LeadingZeros => counted(y.leading_zeros() - (64 - size.bits())),
        Opcode::PopulationCount => with_flags(y.count_ones().into(), bit_if(y == 0, ZERO)),
        Opcode::AndNot => logical(!x & y, 0),
        Opcode::ExtractField => logical(y.checked_shr(a as u8 as u32).unwrap_or(0) & low_bits((a >> 8) as u8), 0),
        Opcode::ZeroHighBits => logical(y & low_bits(a as u8), bit_if(a as u8 as u32 >= size.bits(), CARRY)),
        Opcode::IsolateLowestBit => logical(y & y.wrapping_neg(), bit_if(y != 0, CARRY)),
        Opcode::MaskToLowestBit => logical(y ^ y.wrapping_sub(1), bit_if(y == 0, CARRY)),
        Opcode::ResetLowestBit => logical(y & y.wrapping_sub(1), bit_if(y == 0, CARRY)),
        Opcode::DepositBits => plain(set_bits(y).map(|(nth, position)| (x >> nth & 1) << position).sum()),
        Opcode::ExtractBits => plain(set_bits(y).map(|(nth, position)| (x >> position & 1) << nth).sum()),
        Opcode::Crc32 => whole(crc32c(a as u32, y, size), flags),

        Opcode::Set(condition) => plain(condition.holds(flags).into()),
        Opcode::Select(condition) => plain(if condition.holds(flags) { b } else { a }),
        Opcode::ReadFlags => plain(flags & STATUS),
        Opcode::WriteFlags => whole(0, b & STATUS),
        Opcode::ClearCarry => whole(0, flags & !CARRY),
        Opcode::SetCarry => whole(0, flags | CARRY),
        Opcode::ComplementCarry => whole(0, flags ^ CARRY),

        Opcode::Exchange => Outputs { second: merge(size, b, a), ..plain(b) },
        Opcode::ExchangeAdd => Outputs { second: merge(size, b, a), ..sized(arithmetic::add(size, x, y, 0)) },
        Opcode::CompareExchange => match arithmetic::subtract(size, c & mask, x, 0) {
            (0, flags) => Outputs { second: c, ..with_flags(b, flags) },
            (_, flags) => Outputs { second: merge(size, c, a), ..whole(a, flags) },
        },
        _ => unreachable!("{opcode} is not a scalar operation"),
    })
}

fn low_bits(count: u8) -> u64 {
    !u64::MAX.checked_shl(count.into()).unwrap_or(0)
}

/// The positions of the set bits, numbered from the lowest.
fn set_bits(mask: u64) -> impl Iterator<Item = (usize, u32)> {
    (0..64).filter(move |position| mask >> position & 1 == 1).enumerate()
}

fn crc32c(previous: u32, data: u64, size: Size) -> u64 {
    const POLYNOMIAL: u64 = 0x82f6_3b78;
    (0..size.bits()).fold(u64::from(previous) ^ data, |crc, _| crc >> 1 ^ bit_if(crc & 1 == 1, POLYNOMIAL))
}
