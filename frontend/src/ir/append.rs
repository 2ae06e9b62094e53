//! The constants of an operation that appends a record to the thread's buffer.

use std::ops::Range;

use super::{LogWrite, Op, Opcode, Operand};

/// What operands `b` and `c` of an [`Opcode::Note`] or [`Opcode::NoteIf`] say.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Append {
    pub tag: u32,
    /// How many instructions of the block come after this one. The clock has counted them already, and the record
    /// must not.
    pub later_instructions: u32,
    /// The values of `a` for which no record is made: fewer than 2^31, and only at a block's last instruction.
    pub unless_within: Option<Range<u64>>,
}

impl Append {
    pub fn of(op: &Op) -> Option<Append> {
        if !matches!(op.opcode, Opcode::Note | Opcode::NoteIf(_)) || LogWrite::of(op).is_some() {
            return None;
        }
        let packed = op.b.constant().unwrap_or(0) as u64;
        let tag = packed as u32;
        let count = packed >> u32::BITS;
        Some(match op.c.constant().map(|start| start as u64) {
            Some(start) => Append { tag, later_instructions: 0, unless_within: Some(start..start.wrapping_add(count)) },
            None => Append { tag, later_instructions: count as u32, unless_within: None },
        })
    }

    /// Gives `op` these constants.
    pub(crate) fn apply(self, op: Op) -> Op {
        let (count, start) = match self.unless_within {
            Some(values) => (values.end - values.start, Operand::Constant(values.start as i64)),
            None => (self.later_instructions.into(), Operand::None),
        };
        op.b((count << u32::BITS | u64::from(self.tag)) as i64).c(start)
    }
}
