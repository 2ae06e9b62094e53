//! Where IR registers live on the host.

use std::mem::offset_of;

use plait_frontend::ir::{Bank, Reg};

use super::assembler::Rm;
use super::registers::{Gpr, R8, R9, R10, R12, R13, R14, R15, RAX, RBP, RBX, RDI, RDX, RSI, RSP, Xmm};
use crate::cpu::Cpu;

/// Which host register holds each of the guest's sixteen general registers, four bits each. One that is not pinned is
/// in its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement(u64);

/// The host's RSP never holds a guest register.
const UNPINNED: u64 = RSP.0 as u64;

/// Where code that advances the clock keeps it. In memory, each addition to it would wait for the one before.
pub const CLOCK: Gpr = R15;

impl Placement {
    pub const NOTHING_PINNED: Placement = Placement::of([None; 16]);

    /// The convention between regions. RCX and R11 are scratch and RSP is the return stack, so three guest registers
    /// stay in memory: R9, R10 and R11, which compilers reach for last. The guest's RCX and RSP take their places.
    #[rustfmt::skip]
    pub const SHARED: Placement = Placement::of([
        /* RAX */ Some(RAX), /* RCX */ Some(R10), /* RDX */ Some(RDX), /* RBX */ Some(RBX),
        /* RSP */ Some(R9),  /* RBP */ Some(RBP), /* RSI */ Some(RSI), /* RDI */ Some(RDI),
        /* R8  */ Some(R8),  /* R9  */ None,      /* R10 */ None,      /* R11 */ None,
        /* R12 */ Some(R12), /* R13 */ Some(R13), /* R14 */ Some(R14), /* R15 */ Some(R15),
    ]);

    /// The same for code that also leaves R8 in memory, to make room for the [`CLOCK`].
    #[rustfmt::skip]
    pub const WITH_CLOCK: Placement = Placement::of([
        /* RAX */ Some(RAX), /* RCX */ Some(R10), /* RDX */ Some(RDX), /* RBX */ Some(RBX),
        /* RSP */ Some(R9),  /* RBP */ Some(RBP), /* RSI */ Some(RSI), /* RDI */ Some(RDI),
        /* R8  */ None,      /* R9  */ None,      /* R10 */ None,      /* R11 */ None,
        /* R12 */ Some(R12), /* R13 */ Some(R13), /* R14 */ Some(R14), /* R15 */ Some(R8),
    ]);

    /// From the host register of each guest register, in order.
    const fn of(hosts: [Option<Gpr>; 16]) -> Placement {
        let mut placement = Placement(0);
        let mut number = 0;
        while number < hosts.len() {
            placement.set(Bank::Integer.reg(number), hosts[number]);
            number += 1;
        }
        placement
    }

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

    pub const fn set(&mut self, reg: Reg, host: Option<Gpr>) {
        let shift = 4 * reg.index();
        let host = match host {
            Some(Gpr(number)) => number as u64,
            None => UNPINNED,
        };
        self.0 = self.0 & !(15 << shift) | host << shift;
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

/// The guest's vector register that a host register holds, when it holds one.
#[inline]
pub fn guest_vector(host: Xmm) -> Reg {
    Bank::Vector.reg(host.0.into())
}

/// Each of the host's vector registers, with the slot of the guest's that it holds.
pub fn vector_slots() -> impl Iterator<Item = (Xmm, Rm)> {
    Xmm::all().map(|host| (host, slot(guest_vector(host))))
}

/// A field of the thread's [`Cpu`], as an operand.
macro_rules! field {
    ($($path:ident).+) => {
        $crate::host::x86_64::assembler::Rm::Context(std::mem::offset_of!($crate::cpu::Cpu, $($path).+) as i32)
    };
}
pub(crate) use field;
