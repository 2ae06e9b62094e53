//! The mask and the rounding mode that AVX-512 may give an operation.

use super::{Bank, Op, Opcode, Operand, Place, Reg, RoundingUse, Shape, Size, VectorOp};

/// Selects the lanes that a vector operation computes. The others raise no exception, and are not stored.
///
/// In a vector result they are zero, or else keep the value that `dst` had. In a mask result they are always zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mask {
    /// A byte, and not a [`Reg`], so that an [`Op`] fits in two cache lines.
    number: u8,
    /// How many bytes of the result each bit covers. For a mask result, how many bytes of the sources.
    pub lane: u8,
    pub zeroing: bool,
}

impl Mask {
    /// `reg` must be a mask register.
    pub fn new(reg: Reg, lane: u8, zeroing: bool) -> Mask {
        assert!(reg.is_mask());
        Mask { number: reg.number() as u8, lane, zeroing }
    }

    #[inline]
    pub fn reg(self) -> Reg {
        Bank::Mask.reg(self.number.into())
    }
}

/// A rounding mode that overrides MXCSR's. With any, the operation raises no exception and sets no flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rounding {
    /// The first four are numbered as in MXCSR.
    Nearest,
    Down,
    Up,
    TowardZero,
    /// MXCSR's own mode.
    Current,
}

impl Rounding {
    pub const ALL: [Rounding; 5] =
        [Rounding::Nearest, Rounding::Down, Rounding::Up, Rounding::TowardZero, Rounding::Current];

    pub fn name(self) -> &'static str {
        ["nearest", "down", "up", "zero", "current"][self as usize]
    }
}

impl Op {
    /// The vector `dst`, if a mask keeps some of its lanes. It is then an input too, which cannot be renamed apart.
    #[inline]
    pub fn merged(&self) -> Option<Reg> {
        self.mask.filter(|mask| !mask.zeroing).and(self.dst.reg()).filter(|dst| dst.is_vector())
    }

    #[inline]
    pub fn names_mask(&self) -> bool {
        matches!(self.opcode, Opcode::Vector(_)) && self.reads().chain(self.writes()).any(Reg::is_mask)
    }

    /// Whether only AVX-512 has an instruction for it, whichever vector registers it names.
    #[inline]
    pub fn needs_avx512(&self) -> bool {
        let Opcode::Vector(operation) = self.opcode else { return false };
        self.size == Size::V512
            || self.mask.is_some()
            || self.broadcast
            || self.rounding.is_some()
            || operation.is_avx512_only()
            || self.a == Operand::Memory && operation.form().shape == Shape::Shift
    }
}

/// What is wrong with the way that an operation uses AVX-512. Its operands are each of a right kind.
pub(super) fn problem(op: &Op) -> Option<&'static str> {
    use VectorOp::*;
    let named = || op.reads().chain(op.writes());
    if named().any(|reg| reg.bank() == Bank::Upper || reg.is_mask() && !reg.is_guest()) {
        return Some("names a register that only the JIT may");
    }
    let Opcode::Vector(operation) = op.opcode else {
        let is_plain = op.mask.is_none() && !op.broadcast && op.rounding.is_none() && !named().any(Reg::is_mask);
        return (!is_plain).then_some("takes no mask, broadcast or rounding");
    };
    let (shape, place) = (operation.form().shape, operation.form().place);
    let is_indexed = matches!(shape, Shape::Gather | Shape::Scatter);
    if is_indexed && (op.c == Operand::None) != op.mask.is_some() {
        return Some("needs either a mask or a vector that selects its lanes");
    }
    if is_indexed && op.dst2.filter(|reg| reg.is_mask()) != op.mask.map(Mask::reg) {
        return Some("must have its mask as its second result");
    }
    if !op.needs_avx512() {
        return None;
    }
    let Some(form) = operation.evex_form() else {
        let is_plain = op.mask.is_none() && !op.broadcast && op.rounding.is_none();
        return match operation {
            _ if !operation.is_mask_operation() || !is_plain => Some("has no such form in AVX-512"),
            Kmov if !named().any(Reg::is_mask) => Some("must move to or from a mask"),
            Kunpck if op.size == Size::B8 => Some("does not come in that size"),
            _ => None,
        };
    };
    let rounds_so = |rounding| match form.rounding {
        RoundingUse::Never => false,
        RoundingUse::Suppresses => rounding == Rounding::Current,
        RoundingUse::Rounds => rounding != Rounding::Current,
    };
    let is_among = |widths: u8, bytes: u8| bytes.is_power_of_two() && widths & bytes != 0;
    let must_zero = matches!(shape, Shape::ToMask | Shape::Classify);
    let cannot_zero = op.stores() || is_indexed;
    let pair = op.dst.reg().zip(op.dst2).filter(|_| shape == Shape::ToMask);
    let is_narrow = |reg: Reg| reg.is_vector() && reg.upper_half().is_none();
    let problems = [
        (op.size == Size::Low128 || form.is_scalar && op.size != Size::V128, "does not come in that size"),
        (op.size == Size::V512 && named().any(is_narrow), "has 512 bits, which only v0 to v47 hold"),
        (op.mask.is_some_and(|mask| !is_among(form.mask_lanes, mask.lane)), "takes no mask with such lanes"),
        (op.mask.is_some_and(|mask| mask.number == 0), "cannot have k0 as its mask"),
        (op.mask.is_some_and(|mask| mask.zeroing && cannot_zero), "cannot have a mask that zeroes"),
        (op.mask.is_some_and(|mask| !mask.zeroing && must_zero), "can only have a mask that zeroes"),
        (op.mask.is_none() && matches!(operation, Expand | Compress), "needs a mask"),
        (op.broadcast && !(op.loads() && is_among(form.broadcasts, op.address.bytes)), "cannot broadcast that"),
        (
            op.broadcast
                && op.mask.is_some_and(|mask| !form.broadcasts.is_power_of_two() && mask.lane != op.address.bytes),
            "must broadcast one of its lanes",
        ),
        (op.rounding.is_some_and(|rounding| !rounds_so(rounding)), "cannot round so"),
        (op.rounding.is_some() && op.accesses_memory(), "cannot both round and use memory"),
        (op.rounding.is_some() && !form.is_scalar && op.size != Size::V512, "can round only at 512 bits"),
        (shape == Shape::Unary && place == Place::Integer && op.loads(), "needs a register as its source"),
        (
            pair.is_some_and(|(even, odd)| even.number() % 2 == 1 || odd.number() != even.number() + 1),
            "needs an even mask and the next as its results",
        ),
    ];
    problems.into_iter().find_map(|(applies, problem)| applies.then_some(problem))
}
