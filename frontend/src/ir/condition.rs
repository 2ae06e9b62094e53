//! Status flags and the conditions that test them.

/// Bits of RFLAGS.
pub mod flag {
    pub const CARRY: u64 = 1;
    pub const PARITY: u64 = 1 << 2;
    pub const ADJUST: u64 = 1 << 4;
    pub const ZERO: u64 = 1 << 6;
    pub const SIGN: u64 = 1 << 7;
    pub const TRAP: u64 = 1 << 8;
    pub const DIRECTION: u64 = 1 << 10;
    pub const OVERFLOW: u64 = 1 << 11;
    pub const NESTED_TASK: u64 = 1 << 14;
    pub const ALIGNMENT_CHECK: u64 = 1 << 18;
    const IDENTIFICATION: u64 = 1 << 21;

    pub const STATUS: u64 = CARRY | PARITY | ADJUST | ZERO | SIGN | OVERFLOW;
    pub const CONTROL: u64 = TRAP | DIRECTION | NESTED_TASK | ALIGNMENT_CHECK | IDENTIFICATION;
    /// Bit 1 and the interrupt flag, which a user program always sees set.
    pub const ALWAYS_SET: u64 = 0x202;
}

/// A test of the status flags. Each even one is followed by its opposite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    Overflow,
    NoOverflow,
    Below,
    AboveOrEqual,
    Equal,
    NotEqual,
    BelowOrEqual,
    Above,
    Sign,
    NoSign,
    Parity,
    NoParity,
    Less,
    GreaterOrEqual,
    LessOrEqual,
    Greater,
}

impl Condition {
    #[rustfmt::skip]
    pub const ALL: [Condition; 16] = {
        use Condition::*;
        [
            Overflow, NoOverflow, Below, AboveOrEqual, Equal, NotEqual, BelowOrEqual, Above,
            Sign, NoSign, Parity, NoParity, Less, GreaterOrEqual, LessOrEqual, Greater,
        ]
    };

    pub fn name(self) -> &'static str {
        ["o", "no", "b", "ae", "e", "ne", "be", "a", "s", "ns", "p", "np", "l", "ge", "le", "g"][self as usize]
    }

    pub fn opposite(self) -> Condition {
        Condition::ALL[self as usize ^ 1]
    }

    pub fn holds(self, flags: u64) -> bool {
        let any = |mask: u64| flags & mask != 0;
        let less = any(flag::SIGN) != any(flag::OVERFLOW);
        let even_holds = match self as u8 / 2 {
            0 => any(flag::OVERFLOW),
            1 => any(flag::CARRY),
            2 => any(flag::ZERO),
            3 => any(flag::CARRY | flag::ZERO),
            4 => any(flag::SIGN),
            5 => any(flag::PARITY),
            6 => less,
            _ => less || any(flag::ZERO),
        };
        even_holds != (self as u8 & 1 == 1)
    }
}
