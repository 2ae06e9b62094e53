//! The forms of [`Opcode::Note`] that write to a thread's log.

use super::{Op, Opcode};

/// The *log* is two lists: the number of each block that a thread begins, and the addresses that those blocks access. That
/// takes far less code and room than records do. This is the constant `b`, which is then negative.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogWrite {
    /// Adds a block, and makes room for so many addresses. It faults if the log is full.
    Block { block: u32, addresses: u32 },
    /// Stores the value of the operation's address in that room, so many places before its end.
    Address { from_end: u32 },
}

impl LogWrite {
    /// Stands for an access that was not made. No guest can access this address.
    pub const NO_ACCESS: u64 = u64::MAX;

    #[inline]
    pub fn of(op: &Op) -> Option<LogWrite> {
        let is_note = matches!(op.opcode, Opcode::Note | Opcode::NoteIf(_));
        let packed = !op.b.constant().filter(|&packed| is_note && packed < 0)?;
        Some(match (packed as u32, (packed >> u32::BITS) as u32) {
            (0, from_end) => LogWrite::Address { from_end },
            (block, addresses) => LogWrite::Block { block, addresses },
        })
    }

    /// Makes a note into this.
    pub(crate) fn apply(self, note: Op) -> Op {
        let (block, words) = match self {
            LogWrite::Block { block, addresses } => (block, addresses),
            LogWrite::Address { from_end } => (0, from_end),
        };
        note.b(!(i64::from(words) << u32::BITS | i64::from(block)))
    }
}
