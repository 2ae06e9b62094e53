//! What an [`Opcode::Note`] says, and how its operands say it.

use std::ops::Range;

use crate::ir::{Address, Op, Opcode, Reg, Size};

/// An instruction that may lead to another function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Passage {
    /// The address of its last byte.
    pub source: u64,
    /// If it has none, the note's value is the target.
    pub target: Option<u64>,
}

/// Those that have a target for their value are odd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Call = 0,
    IndirectCall = 1,
    Jump = 2,
    IndirectJump = 3,
    /// A string instruction is about to run again.
    Repeat = 4,
    Return = 5,
    /// A run has begun.
    Run = 6,
}

/// A [`Kind`], and the number of a [`Passage`]. For a repeat or a run, the number is that of the run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Subject(pub u32);

impl Subject {
    const KINDS: u32 = 8;

    pub fn new(kind: Kind, number: u32) -> Subject {
        Subject(number * Subject::KINDS + kind as u32)
    }

    pub fn of(note: &Op) -> Subject {
        Subject(note.b.constant().unwrap_or(0) as u32)
    }

    #[inline]
    pub fn is(self, kind: Kind) -> bool {
        self.0 % Subject::KINDS == kind as u32
    }

    #[inline]
    pub fn is_call(self) -> bool {
        self.is(Kind::Call) || self.is(Kind::IndirectCall)
    }

    #[inline]
    pub fn has_target_value(self) -> bool {
        self.0 % 2 == 1
    }

    #[inline]
    pub fn number(self) -> u32 {
        self.0 / Subject::KINDS
    }

    pub(super) fn note(self) -> Op {
        Op::new(Opcode::Note, Size::B64).b(i64::from(self.0)).at(Address::new(Reg::RSP, 0, 0))
    }

    pub(super) fn note_unless_within(self, values: Range<u64>) -> Op {
        self.note().b(((values.end - values.start) << 32) as i64 | i64::from(self.0)).c(values.start as i64)
    }
}

/// The values of which `note` says nothing, if there are any. There are fewer than 2^31.
pub fn unnoted_values(note: &Op) -> Option<Range<u64>> {
    let (start, count) = (note.c.constant()? as u64, note.b.constant()? as u64 >> 32);
    Some(start..start + count)
}
