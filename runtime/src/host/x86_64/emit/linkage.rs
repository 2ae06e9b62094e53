//! Calls, returns and indirect jumps between regions.
//!
//! Guest calls and returns are host calls and returns on a private stack, so that the host predicts them. Each entry of
//! that stack also has the guest's return address, because the guest's own stack still decides where a return goes.
//! Addresses are compared in RCX, which can be tested without touching the guest's flags.

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::Size;

use super::Emitter;
use crate::host::x86_64::assembler::{Assembler, Rm};
use crate::host::x86_64::encodings::{Branch, Encoding, PUSH_IMM32, ShortBranch};
use crate::host::x86_64::features::has_fast_loop;
use crate::host::x86_64::registers::{Gpr, R11, RCX, RSP};
use crate::host::x86_64::routines::Routines;

/// Code that lets an indirect jump through if it is meant for one guest address.
#[derive(Clone, Copy)]
pub struct IndirectStub {
    pub start: u64,
    /// The jump that passes any other address on.
    pub miss_fixup: u64,
}

impl IndirectStub {
    pub fn emit(asm: &mut Assembler, guest: u64) -> IndirectStub {
        let first = asm.here();
        if has_fast_loop() {
            let miss_fixup = asm.patchable_branch(Branch::Jmp, first);
            let start = asm.here();
            difference(asm, Size::B64, R11, guest.wrapping_sub(1));
            asm.short_branch_back(ShortBranch::Loop, first);
            return IndirectStub { start, miss_fixup };
        }
        difference(asm, Size::B64, R11, guest);
        let matches = asm.short_branch(ShortBranch::Jrcxz);
        let miss_fixup = asm.patchable_branch(Branch::Jmp, first);
        asm.bind(matches);
        IndirectStub { start: first, miss_fixup }
    }
}

/// `RCX = value - constant`, leaving the flags alone.
pub fn difference(asm: &mut Assembler, size: Size, value: Gpr, constant: u64) {
    let negated = constant.wrapping_neg();
    match i32::try_from(negated as i64) {
        Err(_) if size == Size::B64 => {
            asm.constant(RCX, negated);
            asm.lea(size, RCX, Rm::indexed(Some(RCX), value, 0, 0));
        }
        _ => asm.lea(size.max(Size::B32), RCX, Rm::at(value, negated as i32)),
    }
    if size.merges() {
        asm.load_extended(size, RCX, RCX);
    }
}

/// Goes to the guest address in R11, with `JMP_RM` or `CALL_RM`.
pub fn indirect_branch(asm: &mut Assembler, routines: &Routines, encoding: Encoding) {
    asm.load_extended(Size::B16, RCX, R11);
    asm.legacy_rm(encoding, Rm::indexed(None, RCX, 3, routines.indirect_targets));
}

impl Emitter<'_> {
    /// Comes just before a host call.
    pub(super) fn expect_return_to(&mut self, address: u64) {
        if let Ok(address) = i32::try_from(address) {
            self.asm.push(PUSH_IMM32);
            return self.asm.push_i32(address);
        }
        if self.constant_in_rcx != Some((address, self.asm.here())) {
            self.asm.constant(RCX, address);
        }
        dynasm!(self.asm ; .arch x64 ; push rcx);
    }

    /// Returns to the guest address in R11.
    pub(super) fn checked_return(&mut self, routines: &Routines) {
        let fast_loop = has_fast_loop();
        self.asm.load(Size::B64, RCX, Rm::at(RSP, 8));
        dynasm!(self.asm ; .arch x64 ; not rcx);
        self.asm.lea(Size::B64, RCX, Rm::indexed(Some(RCX), R11, 0, 1 + i32::from(fast_loop)));
        if fast_loop {
            let differs = self.asm.short_branch(ShortBranch::Loop);
            dynasm!(self.asm ; .arch x64 ; ret 8);
            self.asm.bind(differs);
            self.asm.jump(routines.mismatched_return);
        } else {
            let matches = self.asm.short_branch(ShortBranch::Jrcxz);
            self.asm.jump(routines.mismatched_return);
            self.asm.bind(matches);
            dynasm!(self.asm ; .arch x64 ; ret 8);
        }
    }
}
