//! The table of operations.
//!
//! Operands follow one convention, so that an x86 instruction is nearly always one operation: `a` is the old value of
//! the destination, `b` the source and `c` a third input. An 8- or 16-bit result takes its upper bits from `a`; a 32-bit
//! result is zero-extended. Flags are those of the x86 instruction of the same name.

use super::{Condition, LaneShift, Pair, Shift, Size, VectorOp, X87Op};

/// What a machine description prices: a kind of work, with a unit and a latency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    Alu,
    Compare,
    Shift,
    BitCount,
    Multiply,
    Divide,
    Load,
    Store,
    Check,
    Branch,
    VectorAlu,
    VectorMultiply,
    FloatAdd,
    FloatMultiply,
    FloatDivide,
    System,
    /// Two integer steps in one operation.
    Combined,
}

/// How far an operation may move, leaving aside any memory operand that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Its result depends on its operands alone.
    Pure,
    /// It may fault.
    Traps,
    /// It may fault, and uses MXCSR or the x87 state. Such operations stay in order, unless they are speculative.
    Floating,
    /// It may leave the trace through its exit.
    Control,
    /// It may use any guest register by name, and any memory. Nothing crosses it, and no write is pending at it.
    Barrier,
}

/// How an operation uses the status flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlagUse {
    Ignores,
    Reads,
    /// Every flag is written or left undefined.
    Writes,
    /// Some flags are read or kept, and others written.
    Updates,
}

/// One row of the table.
#[derive(Clone, Copy, Debug)]
pub struct Properties {
    pub name: &'static str,
    pub class: Class,
    pub flags: FlagUse,
    pub effect: Effect,
}

impl Opcode {
    /// The branch that is taken when this one is not.
    pub fn inverted(self) -> Option<Opcode> {
        match self {
            Opcode::Branch(condition) => Some(Opcode::Branch(condition.opposite())),
            Opcode::BranchIfEqual => Some(Opcode::BranchIfDifferent),
            Opcode::BranchIfDifferent => Some(Opcode::BranchIfEqual),
            _ => None,
        }
    }
}

/// A repeated string instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Repeat {
    Copy,
    Fill,
    CompareWhileEqual,
    CompareWhileDifferent,
    ScanWhileEqual,
    ScanWhileDifferent,
}

impl Repeat {
    pub const ALL: [Repeat; 6] = {
        use Repeat::*;
        [Copy, Fill, CompareWhileEqual, CompareWhileDifferent, ScanWhileEqual, ScanWhileDifferent]
    };

    pub fn name(self) -> &'static str {
        ["movs", "stos", "cmpse", "cmpsne", "scase", "scasne"][self as usize]
    }
}

macro_rules! opcodes {
    ($($(#[$doc:meta])* $opcode:ident $(($detail:ident))? $name:literal $class:ident $flags:ident $effect:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Opcode {
            $($(#[$doc])* $opcode $(($detail))?,)*
            Vector(VectorOp),
            X87(X87Op),
        }

        impl Opcode {
            // Callers want one field, and a call would copy them all.
            #[inline(always)]
            pub fn properties(self) -> Properties {
                enum Row {
                    $($opcode,)*
                }
                const ROWS: &[Properties] = &[
                    $(Properties { name: $name, class: Class::$class, flags: FlagUse::$flags, effect: Effect::$effect },)*
                ];
                let row = match self {
                    $(Opcode::$opcode { .. } => Row::$opcode,)*
                    Opcode::Vector(operation) => return operation.properties(),
                    Opcode::X87(operation) => return operation.properties(),
                };
                ROWS[row as usize]
            }

            /// Whether it uses its address as a number, and not to reach memory.
            pub fn has_bare_address(self) -> bool {
                matches!(self, Opcode::Lea | Opcode::Prefetch | Opcode::Packed(_))
            }

            /// Every opcode, with every value of its detail.
            pub fn all() -> Vec<Opcode> {
                let mut all = Vec::new();
                $(all.extend(opcodes!(@each $opcode $($detail)?));)*
                all.extend(opcodes!(@each Vector VectorOp));
                all.extend(opcodes!(@each X87 X87Op));
                all
            }
        }
    };
    (@each $opcode:ident) => { [Opcode::$opcode] };
    (@each $opcode:ident $detail:ident) => { $detail::ALL.iter().map(|&detail| Opcode::$opcode(detail)) };
}

opcodes! {
    /// `b`: a move, constant, load or store. At 64 bits it copies a register of any scalar bank.
    Move "mov" Alu Ignores Pure,
    /// `b`, extended from the given size.
    ZeroExtend(Size) "zext" Alu Ignores Pure,
    SignExtend(Size) "sext" Alu Ignores Pure,
    /// The value of the operation's address. No operand is memory.
    Lea "lea" Alu Ignores Pure,
    /// Every bit is the sign of `b`.
    SignFill "signfill" Shift Ignores Pure,
    /// Bits 8 to 15 of `b`.
    HighByte "highbyte" Shift Ignores Pure,
    /// `a`, with the low byte of `b` in bits 8 to 15.
    SetHighByte "sethighbyte" Shift Ignores Pure,
    /// `a`, with its bytes reversed.
    ByteSwap "bswap" Shift Ignores Pure,

    Add "add" Alu Writes Pure,
    AddWithCarry "adc" Alu Updates Pure,
    Sub "sub" Alu Writes Pure,
    SubWithBorrow "sbb" Alu Updates Pure,
    And "and" Alu Writes Pure,
    Or "or" Alu Writes Pure,
    Xor "xor" Alu Writes Pure,
    Compare "cmp" Compare Writes Pure,
    Test "test" Compare Writes Pure,
    Increment "inc" Alu Updates Pure,
    Decrement "dec" Alu Updates Pure,
    Negate "neg" Alu Writes Pure,
    Not "not" Alu Ignores Pure,
    AddThroughCarry "adcx" Alu Updates Pure,
    AddThroughOverflow "adox" Alu Updates Pure,

    /// `a` by `b`, masked as x86 does. A shift by a constant other than zero needs no incoming flags.
    ShiftLeft "shl" Shift Updates Pure,
    ShiftRight "shr" Shift Updates Pure,
    ShiftRightSigned "sar" Shift Updates Pure,
    RotateLeft "rol" Shift Updates Pure,
    RotateRight "ror" Shift Updates Pure,
    RotateCarryLeft "rcl" Shift Updates Pure,
    RotateCarryRight "rcr" Shift Updates Pure,
    /// `a` by `c`, filled from `b`.
    DoubleShiftLeft "shld" Shift Updates Pure,
    DoubleShiftRight "shrd" Shift Updates Pure,
    /// `a` by the constant `c`, XORed with the register `b`, at 32 or 64 bits. The flags are the XOR's.
    ShiftXor(Shift) "xor" Combined Writes Pure,
    /// The same in each lane of a vector.
    LaneShiftXor(LaneShift) "vxor" VectorAlu Ignores Pure,
    /// Two operations at 32 or 64 bits: `dst` from `a` and `b`, and `dst2` from `c` and the value of the address. They
    /// are tried in slices of one ALU, and replayed at full width if a source or a result does not fit.
    Packed(Pair) "pack" Alu Ignores Pure,

    /// `a × b`, or `b × c` when `c` is a constant.
    Multiply "imul" Multiply Writes Pure,
    /// `a × b`: the low half in `dst` and the high in `dst2`, which at 16 bits takes its upper bits from `c`. At 8 bits
    /// the product is the low 16 bits of `dst`. If both name one register, it gets the high half.
    MultiplyWide "mulw" Multiply Writes Pure,
    MultiplyWideSigned "imulw" Multiply Writes Pure,
    /// `c:a ÷ b`: the quotient in `dst` and the remainder in `dst2`. At 8 bits both halves are in `a` and `dst`.
    Divide "div" Divide Writes Traps,
    DivideSigned "idiv" Divide Writes Traps,

    /// Bit `b` of `a`, modulo the size. If `a` is memory, a register `b` must be less than the size.
    BitTest "bt" Compare Updates Pure,
    BitSet "bts" Shift Updates Pure,
    BitReset "btr" Shift Updates Pure,
    BitComplement "btc" Shift Updates Pure,
    /// The position of a set bit of `b`, or all 64 bits of `a` if there is none.
    ScanForward "bsf" BitCount Writes Pure,
    ScanReverse "bsr" BitCount Writes Pure,
    TrailingZeros "tzcnt" BitCount Writes Pure,
    LeadingZeros "lzcnt" BitCount Writes Pure,
    PopulationCount "popcnt" BitCount Writes Pure,
    /// `!a & b`.
    AndNot "andn" Alu Writes Pure,
    /// The field of `b` that `a` describes.
    ExtractField "bextr" Shift Writes Pure,
    /// `b`, cleared from bit `a` up.
    ZeroHighBits "bzhi" Shift Writes Pure,
    IsolateLowestBit "blsi" Alu Writes Pure,
    MaskToLowestBit "blsmsk" Alu Writes Pure,
    ResetLowestBit "blsr" Alu Writes Pure,
    /// `a` under the mask `b`.
    DepositBits "pdep" BitCount Ignores Pure,
    ExtractBits "pext" BitCount Ignores Pure,
    /// The CRC-32C of `b`, which has the operation's size, continued from `a`. The result has 32 bits.
    Crc32 "crc32" BitCount Ignores Pure,

    /// 1 if the condition holds, otherwise 0.
    Set(Condition) "set" Alu Reads Pure,
    /// `b` if the condition holds, otherwise `a`.
    Select(Condition) "select" Alu Reads Pure,
    /// The status flags as an integer.
    ReadFlags "getflags" Alu Reads Pure,
    /// The status flags from the integer `b`.
    WriteFlags "setflags" Alu Writes Pure,
    ClearCarry "clc" Alu Updates Pure,
    SetCarry "stc" Alu Updates Pure,
    ComplementCarry "cmc" Alu Updates Pure,

    /// Memory (`dst` and `a`) becomes `b`; `dst2` gets its old value, with upper bits from `b`.
    Exchange "xchg" Alu Ignores Pure,
    /// The same, but memory becomes `a + b`.
    ExchangeAdd "xadd" Alu Writes Pure,
    /// If `a` equals `c`, `dst` gets `b` and `dst2` all 64 bits of `c`. If not, `dst` is all of `a` and `dst2` gets `a`,
    /// with upper bits from `c`.
    CompareExchange "cmpxchg" Alu Writes Pure,
    /// `cmpxchg8b` at 32 bits and `cmpxchg16b` at 64, on memory and the guest's RAX, RDX, RBX and RCX.
    CompareExchangePair "cmpxchg2" System Updates Barrier,
    /// Works on the guest's RAX, RCX, RSI and RDI, which show its progress if it faults.
    String(Repeat) "rep" System Updates Barrier,
    Fence "mfence" System Ignores Barrier,
    LoadFence "lfence" System Ignores Barrier,
    StoreFence "sfence" System Ignores Barrier,
    Pause "pause" System Ignores Barrier,
    /// Hints that the operation's address will be read. No operand is memory.
    Prefetch "prefetch" Load Ignores Pure,
    /// The time-stamp counter, in the guest's RDX and RAX.
    ReadClock "rdtsc" System Ignores Barrier,
    /// The same, and the processor's number in RCX.
    ReadClockAndProcessor "rdtscp" System Ignores Barrier,
    Random "rdrand" System Writes Barrier,
    RandomSeed "rdseed" System Writes Barrier,

    /// Takes the exit. For an indirect exit, `b` is the address.
    Jump "br" Branch Ignores Control,
    /// Takes the exit if the condition holds.
    Branch(Condition) "br" Branch Reads Control,
    /// Takes the exit if `a` equals the constant `b`.
    BranchIfEqual "br.same" Branch Ignores Control,
    BranchIfDifferent "br.differs" Branch Ignores Control,
    /// Decrements the 32-bit counter at the constant address `b`, and takes the exit if it was 0.
    CountDown "br.countdown" Branch Ignores Control,
    /// Adds one to the thread's counter `a`, and adds `b` to its clock. Each is a constant, or is absent. It stops the
    /// thread, as a fault would, if the clock would pass its deadline. See [`instrument`](crate::instrument). With a `c` it
    /// is a [`ScopeEdge`](super::ScopeEdge).
    Tally "tally" Alu Ignores Traps,
    /// Appends a record to the thread's buffer: a tag, `a`, the value of the operation's address, and the clock. It faults
    /// if the buffer is full. [`Append`](super::Append) reads the constants `b` and `c`, unless this is a
    /// [`LogWrite`](super::LogWrite).
    Note "note" Alu Ignores Traps,
    /// The same, if the condition holds.
    NoteIf(Condition) "note" Alu Reads Traps,
    /// Takes the exit, to recovery code, if `a` has its NaT bit set. Its site names the guest load that it checks.
    CheckNat "chk.s" Check Ignores Control,
    /// The same, if `a` has no entry in the ALAT.
    CheckAlat "chk.a" Check Ignores Control,
    /// The same, if `a` is not the value `b` that was predicted for it.
    CheckValue "chk.v" Check Ignores Control,
    /// Counts as a possible fault, so that a signal can stop a loop that has no other. With operands it is a
    /// [`Guard`](super::Guard).
    SafePoint "safepoint" Alu Ignores Traps,
    /// 1 if `a` has its NaT bit set, otherwise 0. The result has none.
    TestNat "tnat" Check Ignores Pure,

    /// Unless the count `a` is 0, puts one less in `dst` and takes the exit. In these three, a count that does not go
    /// down is copied to its destination.
    CountedLoop "br.cloop" Branch Ignores Control,
    /// Ends the kernel of a pipelined loop, where `c` is a [`Rotation`](super::Rotation). While the count `a` is not 0,
    /// it goes down into `dst`, the registers rotate with a stage predicate of 1, and the exit is taken. Then, while the
    /// count of stages to drain, `b`, is not 0, it goes down into `dst2`, the registers rotate with a stage predicate of
    /// 0, and the exit is taken if stages remain.
    CountedKernel "br.ctop" Branch Ignores Control,
    /// The same, but it goes on while the predicate `a` is 1, the stage predicate is always 0, and there is no `dst`.
    WhileKernel "br.wtop" Branch Ignores Control,

    /// Sizes the frame of stacked registers, which starts at r32: `a` inputs and locals, and then `b` outputs.
    Allocate "alloc" System Ignores Traps,
    /// Takes the exit with a new frame, made of the caller's outputs. It must end its trace.
    CallFrame "br.call" Branch Ignores Control,
    /// Restores the caller's frame and goes to the trace after its call. With no caller, it takes the exit.
    ReturnFrame "br.ret" Branch Ignores Control,
}
