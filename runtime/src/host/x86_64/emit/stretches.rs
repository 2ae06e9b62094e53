//! Lets guest registers change places during a long stretch of straight code.
//!
//! Unrolled code, as in a hash or a cipher, passes every register through every role, so whichever three stay in memory
//! are soon on its critical path. Within a stretch, a register that is wanted now takes the place of the one that will be
//! wanted last, as in Belady's algorithm. They all go home before the next exit.

use plait_frontend::ir::{Op, Reg, Size};

use super::Emitter;
use crate::host::x86_64::placement::{Placement, slot};

/// A shorter stretch does not pay for the way home.
const SHORTEST: usize = 32;
const LOOKAHEAD: usize = 96;
/// Changing places takes a store and a load, which one use does not repay.
const LEAST_USES: usize = 2;

/// The guest's general registers that `op` names, one bit each.
fn named(op: &Op) -> u16 {
    op.reads().chain(op.writes()).fold(0, |mask, reg| mask | bit(reg))
}

fn bit(reg: Reg) -> u16 {
    1u16.checked_shl(reg.index() as u32).unwrap_or(0)
}

/// How many operations come before the first that has an exit or a guard.
pub(super) fn straight_length(ops: &[Op]) -> usize {
    ops.iter().take_while(|op| op.exit.is_none() && op.guard.is_none()).count()
}

impl Emitter<'_> {
    /// Swaps in the registers of the first operation of `stretch`, where that pays.
    #[inline]
    pub(super) fn make_room_in(&mut self, stretch: &[Op]) {
        if stretch.len() >= SHORTEST {
            let op = &stretch[0];
            for reg in op.reads().chain(op.writes()).filter(|&reg| bit(reg) != 0 && reg != Reg::RSP) {
                if self.pinned(reg).is_none() {
                    self.swap_in(reg, &stretch[..stretch.len().min(LOOKAHEAD)]);
                }
            }
        }
    }

    fn swap_in(&mut self, wanted: Reg, ahead: &[Op]) {
        let movable = self.resting.pinned().filter(|&(reg, _)| Placement::may_move(reg) && reg != Reg::RSP);
        let mut idle = movable.fold(0, |mask, (reg, _)| mask | bit(reg));
        let mut uses = 0;
        for named in ahead.iter().map(named) {
            if idle & !named == 0 {
                break;
            }
            idle &= !named;
            uses += usize::from(named & bit(wanted) != 0);
        }
        if uses < LEAST_USES {
            return;
        }
        // One that is away from home would have had to move anyway.
        let candidates = self.resting.pinned().filter(|&(reg, _)| idle & bit(reg) != 0);
        let evicted = candidates.min_by_key(|&(reg, host)| self.home.integers.host(reg) == Some(host));
        let Some((evicted, host)) = evicted else { return };

        let op = &ahead[0];
        self.asm.store(Size::B64, slot(evicted), host);
        if op.may_fault() || op.reads().any(|reg| reg == wanted) {
            self.asm.load(Size::B64, host, slot(wanted));
        }
        self.resting.set(evicted, None);
        self.resting.set(wanted, Some(host));
        self.state.integers = self.resting;
    }

    #[inline]
    pub(super) fn end_stretch(&mut self) {
        self.resting = self.home.integers;
        self.rearrange(self.resting);
    }
}
