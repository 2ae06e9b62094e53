//! The forms of `safepoint` that may stop the thread, because something that the optimiser has assumed does not hold.

use super::{Op, Opcode, Reg};

/// The thread stops before the guard's instruction, which is then blamed as for failed speculation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Guard {
    /// `safepoint 0`.
    Always,
    /// `safepoint pointer, stack, offset` stops if `pointer + offset` is in the window just below `stack`. It may also
    /// stop for an address that is a multiple of 2 to the 44th away from there.
    BelowStack { pointer: Reg, stack: Reg, offset: i32 },
}

impl Guard {
    pub const WINDOW_BYTES: i64 = 4096;

    pub fn of(op: &Op) -> Option<Guard> {
        let offset = op.c.constant().filter(|_| op.opcode == Opcode::SafePoint)? as i32;
        Some(match (op.a.reg(), op.b.reg()) {
            (Some(pointer), Some(stack)) => Guard::BelowStack { pointer, stack, offset },
            _ => Guard::Always,
        })
    }

    pub fn stops(self, read: impl Fn(Reg) -> u64) -> bool {
        let Guard::BelowStack { pointer, stack, offset } = self else { return true };
        let address = read(pointer).wrapping_add_signed(offset.into());
        read(stack).wrapping_sub(address).wrapping_sub(1) < Guard::WINDOW_BYTES as u64
    }
}
