//! Calls, returns and indirect jumps between regions.
//!
//! Guest calls and returns are host calls and returns on a private stack, so that the host predicts them. The guest's own
//! stack still decides where a return goes, so the code after each call checks that the guest has come back there too.
//! Addresses are compared in RCX, which can be tested without touching the guest's flags.

use dynasmrt::dynasm;
use plait_frontend::ir::Size;

use crate::host::x86_64::assembler::{Assembler, Rm};
use crate::host::x86_64::encodings::{Branch, Encoding, ShortBranch};
use crate::host::x86_64::features::has_fast_loop;
use crate::host::x86_64::registers::{Gpr, R11, RCX};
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
        Err(_) if size == Size::B64 && asm.is_movable => {
            asm.constant(RCX, constant);
            dynasm!(asm ; .arch x64 ; not rcx);
            asm.lea(size, RCX, Rm::indexed(Some(RCX), value, 0, 1));
        }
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

/// Gives the branch that is then taken if `value` is not `constant`. It is quickest when they are equal.
pub fn compare_in_rcx(asm: &mut Assembler, size: Size, value: Gpr, constant: u64) -> Branch {
    difference(asm, size, value, constant.wrapping_sub(has_fast_loop().into()));
    if has_fast_loop() { Branch::UnlessRcxIsOne } else { Branch::UnlessRcxIsZero }
}

/// Goes to the guest address in R11 through the `table` of indirect targets, with `JMP_RM` or `CALL_RM`.
pub fn indirect_branch(asm: &mut Assembler, table: i32, encoding: Encoding) {
    asm.load_extended(Size::B16, RCX, R11);
    asm.legacy_rm(encoding, Rm::indexed(None, RCX, 3, table));
}

/// Comes just after a host call. A return has its guest address in R11.
pub fn check_return(asm: &mut Assembler, routines: &Routines, expected: u64) {
    let differs = compare_in_rcx(asm, Size::B64, R11, expected);
    asm.branch(differs, routines.mismatched_return);
}
