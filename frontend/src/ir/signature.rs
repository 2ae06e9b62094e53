//! Which operands each opcode takes. The verifier and the translator's assembler share this table.

use super::renamed_x87::RenamedX87;
use super::speculation::StoreBufferUse;
use super::{Access, Bank, Effect, FlagUse, Form, Op, Opcode, Operand, Place, Reg, Shape, Size, VectorOp, X87Op};

/// What an operand may be: a set of the bits below.
type Kinds = u8;

const ABSENT: Kinds = 1;
const SCALAR: Kinds = 2;
const VECTOR: Kinds = 4;
const CONSTANT: Kinds = 8;
const MEMORY: Kinds = 16;
const MASK: Kinds = 32;

const VALUE: Kinds = SCALAR | CONSTANT;
const SOURCE: Kinds = VALUE | MEMORY;
const RESULT: Kinds = SCALAR | MEMORY | ABSENT;
const REGISTER: Kinds = SCALAR | ABSENT;
/// The old value of the destination, which only a narrow result needs.
const OLD: Kinds = VALUE | ABSENT;
const ANY: Kinds = !MASK;

/// The kinds of `dst`, `dst2`, `a`, `b` and `c`.
pub struct Signature([Kinds; 5]);

impl Signature {
    pub fn of(opcode: Opcode, size: Size) -> Signature {
        Signature(operand_kinds(opcode, size))
    }

    /// Whether these may be `dst` and `dst2`.
    pub fn accepts_results(&self, results: [Operand; 2]) -> bool {
        accepts(&self.0[..2], &results)
    }

    /// Whether these may be `a`, `b` and `c`.
    pub fn accepts_sources(&self, sources: [Operand; 3]) -> bool {
        accepts(&self.0[2..], &sources)
    }
}

fn accepts(kinds: &[Kinds], operands: &[Operand]) -> bool {
    kinds.iter().zip(operands).all(|(kinds, &operand)| kind(operand) & kinds != 0)
}

fn operand_kinds(opcode: Opcode, size: Size) -> [Kinds; 5] {
    use Opcode::*;
    const NO: Kinds = ABSENT;
    match opcode {
        Move => [SCALAR | MEMORY, NO, OLD, SOURCE, NO],
        HighByte => [SCALAR, NO, NO, VALUE, NO],
        ZeroExtend(_) | SignExtend(_) | SignFill | TrailingZeros | LeadingZeros | PopulationCount
        | IsolateLowestBit | MaskToLowestBit | ResetLowestBit => [REGISTER, NO, OLD, SOURCE, NO],
        Lea | ReadFlags | Random | RandomSeed => [REGISTER, NO, OLD, NO, NO],
        Set(_) if size == Size::B8 => [SCALAR | MEMORY, NO, OLD, NO, NO],
        Set(_) => [SCALAR, NO, OLD, NO, NO],
        ByteSwap => [SCALAR, NO, VALUE, NO, NO],
        Increment | Decrement | Negate | Not => [RESULT, NO, SOURCE, NO, NO],
        Compare | Test | BitTest => [NO, NO, SOURCE, SOURCE, NO],
        Add | AddWithCarry | Sub | SubWithBorrow | And | Or | Xor => [RESULT, NO, SOURCE, SOURCE, NO],
        ShiftLeft | ShiftRight | ShiftRightSigned | RotateLeft | RotateRight | RotateCarryLeft | RotateCarryRight
        | BitSet | BitReset | BitComplement => [RESULT, NO, SOURCE, VALUE, NO],
        SetHighByte | AddThroughCarry | AddThroughOverflow | ScanForward | ScanReverse | AndNot | ExtractField
        | ZeroHighBits | DepositBits | ExtractBits | Crc32 | Select(_) => [REGISTER, NO, VALUE, SOURCE, NO],
        DoubleShiftLeft | DoubleShiftRight => [RESULT, NO, SOURCE, VALUE, VALUE],
        ShiftXor(_) => [REGISTER, NO, SCALAR, SCALAR, CONSTANT],
        Packed(_) => [SCALAR, SCALAR, VALUE, VALUE, VALUE],
        LaneShiftXor(_) => [VECTOR, NO, VECTOR, VECTOR, CONSTANT],
        Multiply => [REGISTER, NO, OLD, SOURCE, CONSTANT | ABSENT],
        MultiplyWide | MultiplyWideSigned | Divide | DivideSigned if size == Size::B8 => {
            [REGISTER, NO, VALUE, SOURCE, NO]
        }
        MultiplyWide | MultiplyWideSigned => [REGISTER, REGISTER, VALUE, SOURCE, OLD],
        Divide | DivideSigned => [REGISTER, REGISTER, VALUE, SOURCE, VALUE],
        Exchange | ExchangeAdd => [MEMORY, REGISTER, MEMORY, VALUE, NO],
        CompareExchange => [SCALAR | MEMORY, REGISTER, SCALAR | MEMORY, VALUE, VALUE],
        CompareExchangePair => [MEMORY, NO, MEMORY, NO, NO],
        WriteFlags => [NO, NO, NO, VALUE, NO],
        Jump => [NO, NO, NO, SOURCE | ABSENT, NO],
        BranchIfEqual | BranchIfDifferent => [NO, NO, SOURCE, CONSTANT, NO],
        Tally => [NO, NO, VALUE | ABSENT, CONSTANT | ABSENT, CONSTANT | ABSENT],
        Note | NoteIf(_) => [NO, NO, VALUE | ABSENT, CONSTANT, CONSTANT | ABSENT],
        SafePoint => [NO, NO, REGISTER, REGISTER, CONSTANT | ABSENT],
        CountDown => [NO, NO, NO, CONSTANT, NO],
        CheckNat | CheckAlat => [NO, NO, SCALAR | VECTOR, NO, NO],
        CheckValue => [NO, NO, SCALAR, VALUE, NO],
        TestNat => [SCALAR, NO, SCALAR | VECTOR | ABSENT, NO, NO],
        CountedLoop => [SCALAR, NO, SCALAR, NO, NO],
        CountedKernel => [REGISTER, REGISTER, VALUE, VALUE, CONSTANT],
        WhileKernel => [NO, SCALAR, SCALAR, SCALAR, CONSTANT],
        Allocate => [NO, NO, CONSTANT, CONSTANT, NO],
        ClearCarry
        | SetCarry
        | ComplementCarry
        | String(_)
        | Fence
        | LoadFence
        | StoreFence
        | Pause
        | Prefetch
        | ReadClock
        | ReadClockAndProcessor
        | Branch(_)
        | CallFrame
        | ReturnFrame => [NO; 5],
        Vector(operation) => vector_operand_kinds(operation, size),
        X87(X87Op::Mmx(operation)) if operation.form().shape == Shape::Extract => [ANY, NO, ANY, ANY & !ABSENT, ANY],
        X87(X87Op::Mmx(VectorOp::Maskmovdqu)) => [MEMORY, NO, CONSTANT, CONSTANT, NO],
        X87(X87Op::Fnstsw) => [SCALAR | MEMORY, NO, OLD, NO, NO],
        X87(X87Op::Mmx(_)) => [ANY, NO, ANY, ANY, ANY],
        X87(_) => [ANY, NO, ANY, ANY, VECTOR | ABSENT],
    }
}

fn vector_operand_kinds(operation: VectorOp, size: Size) -> [Kinds; 5] {
    const NO: Kinds = ABSENT;
    let Form { shape, place, has_immediate } = operation.form();
    let flexible = match place {
        Place::Vector => VECTOR,
        Place::Memory => MEMORY,
        Place::Either => VECTOR | MEMORY,
        Place::Integer => SCALAR | MEMORY,
        Place::Mask => MASK,
    };
    let upper_half = if size == Size::Low128 { VECTOR | ABSENT } else { ABSENT };
    let immediate = if has_immediate { CONSTANT } else { ABSENT };
    match shape {
        Shape::Move => [flexible, NO, upper_half, flexible, NO],
        Shape::Unary => [VECTOR, NO, upper_half, flexible, immediate],
        Shape::Binary => [VECTOR, NO, VECTOR, flexible, immediate],
        Shape::Selected => [VECTOR, NO, VECTOR, flexible, VECTOR],
        Shape::Fused => [VECTOR, NO, VECTOR, VECTOR, flexible],
        Shape::Shift => [VECTOR, NO, VECTOR | MEMORY, CONSTANT, NO],
        Shape::Extract => [flexible, NO, upper_half, VECTOR, immediate],
        Shape::ToInteger => [SCALAR, NO, NO, flexible, NO],
        Shape::Compare if operation == VectorOp::Pcmpistri => [SCALAR, NO, VECTOR, flexible, immediate],
        Shape::Compare if place == Place::Mask => [NO, NO, MASK, MASK, NO],
        Shape::Compare => [NO, NO, VECTOR, flexible, immediate],
        Shape::MaskedStore => [MEMORY, NO, VECTOR, VECTOR, NO],
        Shape::Gather => [VECTOR, VECTOR | MASK, VECTOR, MEMORY, VECTOR | ABSENT],
        Shape::Scatter => [MEMORY, MASK, NO, VECTOR, NO],
        Shape::ToMask if matches!(operation, VectorOp::Vp2intersectd | VectorOp::Vp2intersectq) => {
            [MASK, MASK, VECTOR, flexible, NO]
        }
        Shape::ToMask => [MASK, NO, VECTOR, flexible, immediate],
        Shape::Classify => [MASK, NO, NO, flexible, immediate],
        Shape::Mask if operation == VectorOp::Kmov => [MASK | SCALAR | MEMORY, NO, NO, MASK | SCALAR | MEMORY, NO],
        Shape::Mask if operation == VectorOp::Knot || has_immediate => [MASK, NO, NO, MASK, immediate],
        Shape::Mask => [MASK, NO, MASK, MASK, NO],
        Shape::Control if operation == VectorOp::Stmxcsr => [MEMORY, NO, NO, NO, NO],
        Shape::Control if operation == VectorOp::Ldmxcsr => [NO, NO, NO, MEMORY, NO],
        Shape::Control => [NO; 5],
    }
}

fn kind(operand: Operand) -> Kinds {
    match operand {
        Operand::None => ABSENT,
        Operand::Reg(reg) if reg.is_vector() => VECTOR,
        Operand::Reg(reg) if reg.is_mask() => MASK,
        Operand::Reg(_) => SCALAR,
        Operand::Constant(_) => CONSTANT,
        Operand::Memory => MEMORY,
    }
}

/// What is wrong with an operation whose operands are each of a right kind.
pub fn problem(op: &Op) -> Option<&'static str> {
    use Opcode::*;
    let is_scalar = !matches!(op.opcode, Vector(_) | LaneShiftXor(_) | X87(_));
    let memory_sources = [op.a, op.b, op.c].iter().filter(|&&source| source == Operand::Memory).count();
    let is_update = op.stores() && op.a == Operand::Memory;
    let is_gather =
        matches!(op.opcode, Vector(operation) if matches!(operation.form().shape, Shape::Gather | Shape::Scatter));
    let is_deferred_float = op.access == Access::Speculative && op.is_float_arithmetic();
    let is_speculative =
        !matches!(op.access, Access::Plain | Access::Locked) && !is_deferred_float && StoreBufferUse::of(op).is_none();
    let is_harmless = op.effect() == Effect::Pure || RenamedX87::of(op) == Some(RenamedX87::Value);
    let has_size = match op.opcode {
        Vector(operation) if operation.is_mask_operation() => op.size <= Size::B64,
        Vector(_) => op.size > Size::B64,
        LaneShiftXor(_) => op.size > Size::B64 && op.size < Size::V512,
        X87(_) => true,
        _ if op.size > Size::B64 => false,
        ZeroExtend(from) | SignExtend(from) => from <= op.size && op.size != Size::B8,
        Set(_) => op.size != Size::B16,
        HighByte | ReadFlags | Packed(_) => op.size >= Size::B32,
        SetHighByte | TestNat | CountedLoop | CountedKernel | WhileKernel | Jump => op.size == Size::B64,
        AddThroughCarry | AddThroughOverflow | AndNot | ExtractField | ZeroHighBits | IsolateLowestBit
        | MaskToLowestBit | ResetLowestBit | DepositBits | ExtractBits | CompareExchangePair | ShiftXor(_) => {
            op.size >= Size::B32
        }
        Lea | ByteSwap | SignFill | DoubleShiftLeft | DoubleShiftRight | Multiply | BitTest | BitSet | BitReset
        | BitComplement | ScanForward | ScanReverse | TrailingZeros | LeadingZeros | PopulationCount | Select(_)
        | Random | RandomSeed => op.size >= Size::B16,
        _ => true,
    };
    let needs_old_value = op.size.merges() && op.dst.reg().is_some_and(|dst| is_scalar || dst.is_vector());
    let values = [op.dst.reg(), op.dst2, op.a.reg(), op.b.reg(), op.c.reg(), op.address.base, op.address.index];
    let flags_as_values = values.iter().flatten().filter(|reg| reg.bank() == Bank::Flags).count();
    let most_flags_as_values = match op.opcode {
        Move if op.size == Size::B64 && !op.accesses_memory() && op.a == Operand::None => 2,
        CheckNat | CheckAlat | TestNat => usize::from(op.a.reg().is_some_and(|reg| reg.bank() == Bank::Flags)),
        _ => 0,
    };
    let count = if matches!(op.opcode, DoubleShiftLeft | DoubleShiftRight) { op.c } else { op.b };
    let keeps_flags = match op.opcode {
        AddWithCarry | SubWithBorrow | AddThroughCarry | AddThroughOverflow | RotateCarryLeft | RotateCarryRight => {
            true
        }
        _ if op.flags_out.is_none() => false,
        ShiftLeft | ShiftRight | ShiftRightSigned | DoubleShiftLeft | DoubleShiftRight => {
            count.constant().is_none_or(|count| count & op.size.shift_count_mask() == 0)
        }
        _ => op.opcode.properties().flags == FlagUse::Updates,
    };
    let is_wide = |constant: i64| op.size == Size::B64 && i32::try_from(constant).is_err();
    let problems = [
        (flags_as_values > most_flags_as_values, "cannot use flags as a number"),
        (!has_size, "does not come in that size"),
        (
            memory_sources > 1 || op.loads() && op.stores() && !is_update,
            "can read and write memory only as `[m] = [m]`",
        ),
        (is_scalar && op.stores() && !is_update && !matches!(op.opcode, Move | Set(_)), "cannot just store"),
        (needs_old_value && op.a == Operand::None, "needs the old value of a narrow result as its first source"),
        (op.opcode == Multiply && op.a == Operand::None && op.c == Operand::None, "needs two factors"),
        (op.opcode.properties().flags == FlagUse::Reads && op.flags_in.is_none(), "needs flags as its last source"),
        (keeps_flags && op.flags_in.is_none(), "needs the old flags as its last source"),
        (op.opcode == Multiply && op.c.constant().is_some_and(is_wide), "needs a constant that fits in 32 bits"),
        (op.address.base.is_some_and(Reg::is_vector), "cannot have a vector as its base"),
        (op.address.index.is_some_and(Reg::is_vector) != is_gather, "has the wrong kind of index"),
        (op.access == Access::Locked && !is_update, "can be locked only if it reads and writes memory"),
        (is_speculative && !(op.loads() && op.dst.reg().is_some()), "is not a load, so it cannot be speculative"),
        (is_speculative && !is_harmless, "has side effects, so it cannot be speculative"),
    ];
    problems
        .into_iter()
        .find_map(|(applies, problem)| applies.then_some(problem))
        .or_else(|| super::masking::problem(op))
}
