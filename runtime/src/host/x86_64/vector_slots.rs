//! Moves vectors and masks between the host's registers and their slots.
//!
//! Code that uses AVX-512 keeps the guest's masks, and its vectors from the sixteenth on, in the host's registers of the same
//! numbers. These *fixed* registers never move, so no snapshot says where they are.

use plait_frontend::ir::{Bank, Reg};

use super::assembler::{Assembler, Evex, RegField, Rm};
use super::encodings::{KMOVQ_K_RM, KMOVQ_M_K, VEXTRACTF64X4, VINSERTF64X4};
use super::placement::slot;
use super::registers::{Opmask, VectorWidth, Xmm};

pub fn is_fixed(reg: Reg) -> bool {
    reg.is_guest() && (reg.is_mask() || reg.bank() == Bank::Vector && reg.number() >= Xmm::COUNT)
}

pub fn fixed_registers() -> impl Iterator<Item = Reg> {
    let guests = |bank: Bank| (0..bank.first_temporary()).map(move |number| bank.reg(number));
    guests(Bank::Vector).skip(Xmm::COUNT).chain(guests(Bank::Mask))
}

/// Loads a vector from its slot. The upper half of 512 bits has a slot of its own.
#[inline]
pub fn fill(asm: &mut Assembler, width: VectorWidth, host: Xmm, reg: Reg) {
    if width != VectorWidth::Zmm {
        return asm.load_vector(width, host, slot(reg));
    }
    asm.load_vector(VectorWidth::Ymm, host, slot(reg));
    if let Some(upper) = reg.upper_half() {
        asm.evex(VINSERTF64X4.with_byte(1), Evex::plain(width), host, host, slot(upper));
    }
}

/// The reverse.
#[inline]
pub fn spill(asm: &mut Assembler, width: VectorWidth, reg: Reg, host: Xmm) {
    if width != VectorWidth::Zmm {
        return asm.store_vector(width, slot(reg), host);
    }
    asm.store_vector(VectorWidth::Ymm, slot(reg), host);
    if let Some(upper) = reg.upper_half() {
        asm.evex(VEXTRACTF64X4.with_byte(1), Evex::plain(width), host, RegField::UNUSED, slot(upper));
    }
}

pub fn load_mask(asm: &mut Assembler, host: Opmask, source: Rm) {
    asm.vex_scalar(KMOVQ_K_RM, host, RegField::UNUSED, source);
}

pub fn store_mask(asm: &mut Assembler, dst: Rm, host: Opmask) {
    asm.vex_scalar(KMOVQ_M_K, host, RegField::UNUSED, dst);
}

pub fn fill_fixed(asm: &mut Assembler, reg: Reg) {
    let number = reg.number() as u8;
    if reg.is_mask() {
        load_mask(asm, Opmask(number), slot(reg))
    } else {
        fill(asm, VectorWidth::Zmm, Xmm(number), reg)
    }
}

pub fn spill_fixed(asm: &mut Assembler, reg: Reg) {
    let number = reg.number() as u8;
    if reg.is_mask() {
        store_mask(asm, slot(reg), Opmask(number))
    } else {
        spill(asm, VectorWidth::Zmm, reg, Xmm(number))
    }
}
