//! Where IR registers live on the host.

use std::arch::x86_64::{_mm_cmpeq_epi16, _mm_loadu_si128, _mm_movemask_epi8, _mm_packs_epi16, _mm_set1_epi16};
use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use plait_frontend::ir::{Bank, Reg};
use plait_frontend::state::Vector;

use super::assembler::Rm;
use super::registers::{Gpr, R8, R9, R10, R12, R13, R14, R15, RAX, RBP, RBX, RDI, RDX, RSI, Xmm};
use crate::cpu::Cpu;

/// The register that each of the host's general registers holds. One that is in none is in its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Placement([u16; 16]);

/// No register has this index.
const FREE: u16 = u16::MAX;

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
        let mut owners = [FREE; 16];
        let mut number = 0;
        while number < hosts.len() {
            if let Some(Gpr(host)) = hosts[number] {
                owners[host as usize] = number as u16;
            }
            number += 1;
        }
        Placement(owners)
    }

    pub fn guest_registers() -> impl Iterator<Item = Reg> {
        (0..16).map(|number| Bank::Integer.reg(number))
    }

    /// Multiplication and division find RAX and RDX in their own registers, and the stack pointer is in most addresses.
    pub fn may_move(reg: Reg) -> bool {
        ![Reg::RAX, Reg::RDX, Reg::RSP].contains(&reg)
    }

    /// Every operand asks this, so all sixteen are compared at once.
    #[inline]
    pub fn host(&self, reg: Reg) -> Option<Gpr> {
        // SAFETY: every x86-64 CPU has these instructions, and the loads are of the array's two halves.
        let matches = unsafe {
            let wanted = _mm_set1_epi16(reg.index() as i16);
            let [low, high] =
                [0, 8].map(|first| _mm_cmpeq_epi16(_mm_loadu_si128(self.0[first..].as_ptr().cast()), wanted));
            _mm_movemask_epi8(_mm_packs_epi16(low, high))
        };
        (matches != 0).then(|| Gpr(matches.trailing_zeros() as u8))
    }

    pub fn pinned(self) -> impl Iterator<Item = (Reg, Gpr)> {
        (0..16).map(Gpr).filter_map(move |host| Some((self.owner(host)?, host)))
    }

    #[inline]
    pub fn owner(&self, host: Gpr) -> Option<Reg> {
        let owner = self.0[usize::from(host.0)];
        (owner != FREE).then(|| Reg::from_index(owner.into()))
    }

    /// Whatever was in that host register no longer is.
    pub fn set(&mut self, reg: Reg, host: Option<Gpr>) {
        if let Some(old) = self.host(reg) {
            self.0[usize::from(old.0)] = FREE;
        }
        if let Some(Gpr(new)) = host {
            self.0[usize::from(new)] = reg.index() as u16;
        }
    }

    #[inline]
    pub fn filtered(self, keeps: impl Fn(Reg) -> bool) -> Placement {
        Placement(self.0.map(|owner| if owner != FREE && keeps(Reg::from_index(owner.into())) { owner } else { FREE }))
    }
}

/// The same for the host's vector registers, by the numbers of their owners.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct VectorPlacement([u8; Xmm::COUNT]);

impl VectorPlacement {
    const FREE: u8 = u8::MAX;
    pub const NOTHING_PINNED: VectorPlacement = VectorPlacement([VectorPlacement::FREE; Xmm::COUNT]);
    /// The convention between regions. A guest register is never in another host register than this.
    pub const SHARED: VectorPlacement = VectorPlacement([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);

    #[inline]
    pub fn host(&self, reg: Reg) -> Option<Xmm> {
        let number = VectorPlacement::number(reg);
        match self.0.get(usize::from(number)) {
            Some(&owner) => (owner == number).then_some(Xmm(number)),
            None => Xmm::all().find(|host| self.0[usize::from(host.0)] == number),
        }
    }

    #[inline]
    pub fn owner(&self, host: Xmm) -> Option<Reg> {
        let owner = self.0[usize::from(host.0)];
        (owner != VectorPlacement::FREE).then(|| Reg::from_index(Reg::SCALARS + usize::from(owner)))
    }

    pub fn set(&mut self, host: Xmm, owner: Option<Reg>) {
        self.0[usize::from(host.0)] = owner.map_or(VectorPlacement::FREE, VectorPlacement::number);
    }

    /// Upper halves are numbered after the vectors.
    #[inline]
    fn number(reg: Reg) -> u8 {
        (reg.index() - Reg::SCALARS) as u8
    }

    pub fn pinned(self) -> impl Iterator<Item = (Reg, Xmm)> {
        Xmm::all().filter_map(move |host| Some((self.owner(host)?, host)))
    }

    /// Without the temporaries that are not `live`.
    #[inline]
    pub fn filtered(mut self, live: impl Fn(Reg) -> bool) -> VectorPlacement {
        if self != VectorPlacement::SHARED {
            self.pinned().filter(|&(reg, _)| !reg.is_guest() && !live(reg)).for_each(|(_, host)| self.set(host, None));
        }
        self
    }
}

/// The offset of a register's slot in the thread's [`Cpu`].
pub fn slot_offset(reg: Reg) -> i32 {
    (match reg.bank() {
        Bank::Vector => offset_of!(Cpu, regs.vectors) + size_of::<Vector>() * reg.number(),
        Bank::Upper => offset_of!(Cpu, regs.upper_halves) + size_of::<Vector>() * reg.number(),
        Bank::Mask => offset_of!(Cpu, regs.masks) + 8 * reg.number(),
        _ => offset_of!(Cpu, regs.scalars) + 8 * reg.index(),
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

/// A field of the thread's [`Cpu`], as an operand.
macro_rules! field {
    ($($path:ident).+) => {
        $crate::host::x86_64::assembler::Rm::Context(std::mem::offset_of!($crate::cpu::Cpu, $($path).+) as i32)
    };
}
pub(crate) use field;
