//! What each operation does about the NaT bits of its sources.

use plait_frontend::ir::{Op, Opcode, Reg};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NatUse {
    /// It gives them to its results.
    Passes,
    /// It raises SIGILL if one is set.
    Refuses,
    /// It refuses a NaT only in its guard.
    Examines,
}

pub(crate) fn nat_use(op: &Op) -> NatUse {
    match op.opcode {
        Opcode::CheckNat | Opcode::CheckAlat | Opcode::TestNat => NatUse::Examines,
        Opcode::CheckValue if op.b.reg().is_some() => NatUse::Examines,
        _ if op.may_fault() || op.exit.is_some() => NatUse::Refuses,
        _ => NatUse::Passes,
    }
}

impl NatUse {
    /// The sources of `op` whose NaT bits it passes or refuses.
    pub fn sources(self, op: &Op) -> impl Iterator<Item = Reg> + use<> {
        let guard = op.guard;
        op.reads().filter(move |&reg| self != NatUse::Examines || Some(reg) == guard)
    }
}
