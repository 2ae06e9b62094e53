//! Where IR registers live on the host.

use std::mem::offset_of;

use plait_frontend::ir::{Bank, Reg};

use super::assembler::{Gpr, RSP, Rm};
use crate::cpu::Cpu;

/// Which host register holds each of the guest's sixteen general registers, four bits each. One that is not pinned is
/// in its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement(u64);

/// The host's RSP never holds a guest register.
const UNPINNED: u64 = RSP.0 as u64;

/// Where code that advances the clock keeps it. In memory, each addition to it would wait for the one before.
pub const CLOCK: Gpr = Gpr(15);

impl Placement {
    pub const NOTHING_PINNED: Placement = Placement(UNPINNED * 0x1111_1111_1111_1111);

    /// The convention between regions. RCX and R11 are scratch and RSP is the return stack, so three guest registers
    /// stay in memory: R9, R10 and R11, which compilers reach for last. The guest's RCX and RSP take their places.
    pub const SHARED: Placement = Placement(0xfedc_4448_7659_32a0);

    /// The same for code that gives up one more, to make room for the [`CLOCK`].
    pub const WITH_CLOCK: Placement = Placement(0x8edc_4444_7659_32a0);

    pub fn guest_registers() -> impl Iterator<Item = Reg> {
        (0..16).map(|number| Bank::Integer.reg(number))
    }

    /// Multiplication and division find RAX and RDX in their own registers.
    pub fn may_move(reg: Reg) -> bool {
        reg != Reg::RAX && reg != Reg::RDX
    }

    #[inline]
    pub fn host(self, reg: Reg) -> Option<Gpr> {
        let host = self.0.checked_shr(4 * reg.index() as u32)? & 15;
        (host != UNPINNED).then_some(Gpr(host as u8))
    }

    pub fn pinned(self) -> impl Iterator<Item = (Reg, Gpr)> {
        Placement::guest_registers().filter_map(move |reg| Some((reg, self.host(reg)?)))
    }

    pub fn owner(self, host: Gpr) -> Option<Reg> {
        Placement::guest_registers().find(|&reg| self.host(reg) == Some(host))
    }

    pub fn set(&mut self, reg: Reg, host: Option<Gpr>) {
        let shift = 4 * reg.index();
        self.0 = self.0 & !(15 << shift) | host.map_or(UNPINNED, |host| host.0.into()) << shift;
    }
}

/// The offset of a register's slot in the thread's [`Cpu`].
pub fn slot_offset(reg: Reg) -> i32 {
    (match reg.index().checked_sub(Reg::SCALARS) {
        None => offset_of!(Cpu, regs.scalars) + 8 * reg.index(),
        Some(number) => offset_of!(Cpu, regs.vectors) + size_of::<plait_frontend::state::Vector>() * number,
    }) as i32
}

pub fn slot(reg: Reg) -> Rm {
    Rm::Context(slot_offset(reg))
}

/// Each of the host's vector registers, with the slot of the guest's that it holds.
pub fn vector_slots() -> impl Iterator<Item = (u8, Rm)> {
    (0..16).map(|number| (number, slot(Bank::Vector.reg(number.into()))))
}

/// A field of the thread's [`Cpu`], as an operand.
macro_rules! field {
    ($($path:ident).+) => {
        $crate::host::x86_64::assembler::Rm::Context(std::mem::offset_of!($crate::cpu::Cpu, $($path).+) as i32)
    };
}
pub(crate) use field;
