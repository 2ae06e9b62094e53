//! Lets [pending writes](super::Pending) make flags from the operands of the operation that would have made them.

use super::scalar::{Inputs, evaluate};
use super::{Bank, Opcode, Reg, Size};

/// Their flags depend on `a` and `b` alone, given that a shift's count is not 0.
const OPCODES: [Opcode; 6] =
    [Opcode::Add, Opcode::Sub, Opcode::And, Opcode::ShiftLeft, Opcode::ShiftRight, Opcode::ShiftRightSigned];

/// Says that `flags` gets the flags of an operation. It is written to [`Reg::OPERATION`] as its [code](Self::code).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlagsRecipe {
    flags: Reg,
    opcode: Opcode,
    size: Size,
}

impl FlagsRecipe {
    /// `opcode` must be a sum, a difference, `and` or a plain shift.
    pub fn new(flags: Reg, opcode: Opcode, size: Size) -> FlagsRecipe {
        assert!(flags.bank() == Bank::Flags && OPCODES.contains(&opcode) && size <= Size::B64);
        FlagsRecipe { flags, opcode, size }
    }

    /// A byte each for the size, the opcode and the register, from the lowest up.
    pub fn code(self) -> i32 {
        let opcode = OPCODES.iter().position(|&opcode| opcode == self.opcode).unwrap_or(0);
        i32::from_le_bytes([self.size as u8, opcode as u8, self.flags.number() as u8, 0])
    }

    pub(crate) fn from_code(code: u64) -> Option<FlagsRecipe> {
        let [size, opcode, flags, ..] = code.to_le_bytes().map(usize::from);
        Some(FlagsRecipe {
            flags: (flags < Bank::Flags.count()).then(|| Bank::Flags.reg(flags))?,
            opcode: *OPCODES.get(opcode)?,
            size: *Size::ALL.get(size).filter(|&&size| size <= Size::B64)?,
        })
    }

    /// The register, and the flags that it gets.
    pub(crate) fn apply(self, a: u64, b: u64) -> Option<(Reg, u64)> {
        Some((self.flags, evaluate(self.opcode, self.size, Inputs { a, b, c: 0, flags: 0 })?.flags))
    }
}
