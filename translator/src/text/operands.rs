//! Which operands each opcode takes. Text lists only those that are present, so this says where they go.

use plait_frontend::ir::{
    Access, Bank, Effect, FlagUse, Form, Op, Opcode, Operand, Place, Reg, Shape, Size, VectorOp, X87Op,
};

/// What an operand may be: a set of the bits below.
type Kinds = u8;

const ABSENT: Kinds = 1;
const SCALAR: Kinds = 2;
const VECTOR: Kinds = 4;
const CONSTANT: Kinds = 8;
const MEMORY: Kinds = 16;

const VALUE: Kinds = SCALAR | CONSTANT;
const SOURCE: Kinds = VALUE | MEMORY;
const RESULT: Kinds = SCALAR | MEMORY | ABSENT;
const REGISTER: Kinds = SCALAR | ABSENT;
/// The old value of the destination, which only a narrow result needs.
const OLD: Kinds = VALUE | ABSENT;
const ANY: Kinds = Kinds::MAX;

/// The kinds of `dst`, `dst2`, `a`, `b` and `c`.
type Signature = [Kinds; 5];

fn signature(opcode: Opcode, size: Size) -> Signature {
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
        // Only the runtime may count, so these take no operands at all, not even absent ones.
        Tally | Note | NoteIf(_) => [0; 5],
        CountDown => [NO, NO, NO, CONSTANT, NO],
        CheckNat | CheckAlat => [NO, NO, SCALAR | VECTOR, NO, NO],
        CheckValue => [NO, NO, SCALAR, CONSTANT, NO],
        TestNat => [SCALAR, NO, SCALAR | VECTOR, NO, NO],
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
        | SafePoint
        | Prefetch
        | ReadClock
        | ReadClockAndProcessor
        | Branch(_)
        | CallFrame
        | ReturnFrame => [NO; 5],
        Vector(operation) => vector_signature(operation, size),
        X87(X87Op::Mmx(operation)) if operation.form().shape == Shape::Extract => [ANY, NO, ANY, !ABSENT, ANY],
        X87(X87Op::Mmx(VectorOp::Maskmovdqu)) => [MEMORY, NO, CONSTANT, CONSTANT, NO],
        X87(X87Op::Fnstsw) => [SCALAR | MEMORY, NO, OLD, NO, NO],
        X87(X87Op::Mmx(_)) => [ANY, NO, ANY, ANY, ANY],
        X87(_) => [ANY, NO, ANY, ANY, NO],
    }
}

fn vector_signature(operation: VectorOp, size: Size) -> Signature {
    const NO: Kinds = ABSENT;
    let Form { shape, place, has_immediate } = operation.form();
    let placed = match place {
        Place::Vector => VECTOR,
        Place::Memory => MEMORY,
        Place::Either => VECTOR | MEMORY,
        Place::Integer => SCALAR | MEMORY,
    };
    let upper_half = if size == Size::Low128 { VECTOR | ABSENT } else { ABSENT };
    let immediate = if has_immediate { CONSTANT } else { ABSENT };
    match shape {
        Shape::Move => [placed, NO, upper_half, placed, NO],
        Shape::Unary => [VECTOR, NO, upper_half, placed, immediate],
        Shape::Binary => [VECTOR, NO, VECTOR, placed, immediate],
        Shape::Selected => [VECTOR, NO, VECTOR, placed, VECTOR],
        Shape::Fused => [VECTOR, NO, VECTOR, VECTOR, placed],
        Shape::Shift => [VECTOR, NO, VECTOR, CONSTANT, NO],
        Shape::Extract => [placed, NO, upper_half, VECTOR, immediate],
        Shape::ToInteger => [SCALAR, NO, NO, placed, NO],
        Shape::Compare if operation == VectorOp::Pcmpistri => [SCALAR, NO, VECTOR, placed, immediate],
        Shape::Compare => [NO, NO, VECTOR, placed, immediate],
        Shape::MaskedStore => [MEMORY, NO, VECTOR, VECTOR, NO],
        Shape::Gather => [VECTOR, VECTOR, VECTOR, MEMORY, VECTOR],
        Shape::Control if operation == VectorOp::Stmxcsr => [MEMORY, NO, NO, NO, NO],
        Shape::Control if operation == VectorOp::Ldmxcsr => [NO, NO, NO, MEMORY, NO],
        Shape::Control => [NO; 5],
    }
}

fn kind(operand: Operand) -> Kinds {
    match operand {
        Operand::None => ABSENT,
        Operand::Reg(reg) if reg.is_vector() => VECTOR,
        Operand::Reg(_) => SCALAR,
        Operand::Constant(_) => CONSTANT,
        Operand::Memory => MEMORY,
    }
}

/// Spreads `given` over the places in the first of `layouts` that suits.
fn spread<const N: usize>(given: &[Operand], kinds: &[Kinds], layouts: &[[bool; N]]) -> Option<[Operand; N]> {
    layouts.iter().find_map(|layout| {
        let mut given = given.iter().copied();
        let placed = layout.map(|is_filled| if is_filled { given.next() } else { Some(Operand::None) });
        let suits = placed.iter().zip(kinds).all(|(operand, kinds)| operand.is_some_and(|it| kind(it) & kinds != 0));
        (suits && given.next().is_none()).then(|| placed.map(Option::unwrap_or_default))
    })
}

/// Gives `op` its results and sources, flags included.
pub(super) fn assign(op: &mut Op, mut results: Vec<Operand>, mut sources: Vec<Operand>) -> Result<(), String> {
    const Y: bool = true;
    const N: bool = false;
    let flags = op.opcode.properties().flags;
    let take_flags = |operands: &mut Vec<Operand>, is_used: bool| {
        operands.pop_if(|last| is_used && last.reg().is_some_and(|reg| reg.bank() == Bank::Flags))?.reg()
    };
    op.flags_out = take_flags(&mut results, matches!(flags, FlagUse::Writes | FlagUse::Updates));
    op.flags_in = take_flags(&mut sources, matches!(flags, FlagUse::Reads | FlagUse::Updates));

    let (name, kinds) = (op.opcode, signature(op.opcode, op.size));
    let results = spread(&results, &kinds[..2], &[[N, N], [Y, N], [N, Y], [Y, Y]]);
    let [dst, dst2] = results.ok_or_else(|| format!("`{name}` does not have such results"))?;
    // A constant comes last, and an operation that writes a register or memory has no use for `a` before `b`.
    let prefers_last = matches!(name, Opcode::Multiply) || matches!(name, Opcode::X87(_)) && dst != Operand::None;
    let is_tail = prefers_last && matches!(sources[..], [first, Operand::Constant(_)] if !is_vector(first));
    let pair = if is_tail { [[N, Y, Y], [Y, Y, N]] } else { [[Y, Y, N], [N, Y, Y]] };
    let sources = spread(&sources, &kinds[2..], &[[N, N, N], [N, Y, N], [Y, N, N], pair[0], pair[1], [Y, Y, Y]]);
    [op.a, op.b, op.c] = sources.ok_or_else(|| format!("`{name}` does not take such sources"))?;
    (op.dst, op.dst2) = (dst, dst2.reg());
    problem(op).map_or(Ok(()), |problem| Err(format!("`{name}` {problem}")))
}

fn is_vector(operand: Operand) -> bool {
    operand.reg().is_some_and(Reg::is_vector)
}

/// What is wrong with an operation whose operands are each of a right kind.
fn problem(op: &Op) -> Option<&'static str> {
    use Opcode::*;
    let is_scalar = !matches!(op.opcode, Vector(_) | LaneShiftXor(_) | X87(_));
    let memory_sources = [op.a, op.b, op.c].iter().filter(|&&source| source == Operand::Memory).count();
    let is_update = op.stores() && op.a == Operand::Memory;
    let is_gather = matches!(op.opcode, Vector(operation) if operation.form().shape == Shape::Gather);
    let is_deferred_float = op.access == Access::Speculative && op.is_float_arithmetic();
    let is_speculative = !matches!(op.access, Access::Plain | Access::Locked) && !is_deferred_float;
    let has_size = match op.opcode {
        Vector(_) | LaneShiftXor(_) => op.size > Size::B64,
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
            count.constant().is_none_or(|count| count & if op.size == Size::B64 { 63 } else { 31 } == 0)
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
        (is_speculative && op.effect() != Effect::Pure, "has side effects, so it cannot be speculative"),
    ];
    problems.into_iter().find_map(|(applies, problem)| applies.then_some(problem))
}
