//! The form of [`Opcode::Tally`] that turns a thread's counters on and off.

use super::{Op, Opcode, Reg, Size};

/// A thread's counters can be made to count only in a *scope*: one call, with all that it calls. The scope is known by the
/// address of that call's return address. This is the constant `c` of a [`Opcode::Tally`], whose `a` is the stack pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScopeEdge {
    /// Opens a scope at `a`, unless one is open.
    Open,
    /// Closes the scope, if it is at `a`.
    Close,
}

impl ScopeEdge {
    #[inline]
    pub fn of(op: &Op) -> Option<ScopeEdge> {
        let edge = op.c.constant().filter(|_| op.opcode == Opcode::Tally)?;
        Some(if edge == ScopeEdge::Open as i64 { ScopeEdge::Open } else { ScopeEdge::Close })
    }

    pub(crate) fn op(self) -> Op {
        Op::new(Opcode::Tally, Size::B64).a(Reg::RSP).c(self as i64)
    }
}
