//! Keeps EFLAGS as a cache of one flags register.
//!
//! Code that names only the guest's flags, as code for `host` does, never misses it.

use dynasmrt::{DynasmApi, dynasm};
use plait_frontend::ir::{Bank, Condition, FlagUse, Op, Opcode, Operand, Reg, Size, flag};

use super::Emitter;
use crate::host::x86_64::assembler::{Assembler, Rm};
use crate::host::x86_64::encodings::{AluOp, ShortBranch};
use crate::host::x86_64::placement::slot;
use crate::host::x86_64::registers::{RAX, RCX};

/// Sets the status flags from memory, using RCX. `popf` would be slower, and could undo a request to single-step.
pub fn load_flags(asm: &mut Assembler, source: Rm) {
    asm.load(Size::B64, RCX, RAX);
    asm.load_extended(Size::B16, RAX, source);
    // OF is bit 3 of the upper byte; adding 0x78 to it alone overflows exactly when it is set.
    dynasm!(asm ; .arch x64 ; rol ax, 8 ; and al, 8 ; add al, 0x78 ; sahf ; mov rax, rcx);
}

/// Leaves the flags and every register as they are. `pushf` would be slower.
pub fn store_flags(asm: &mut Assembler, dst: Rm) {
    dynasm!(asm ; .arch x64 ; push rax ; lahf ; movzx eax, ah);
    let no_overflow = asm.short_branch(ShortBranch::Jcc(Condition::NoOverflow));
    dynasm!(asm ; .arch x64 ; lea eax, [rax + flag::OVERFLOW as i32]);
    asm.bind(no_overflow);
    asm.store(Size::B64, dst, RAX);
    dynasm!(asm ; .arch x64 ; pop rax);
}

fn flags_register(operand: Operand) -> Option<Reg> {
    operand.reg().filter(|reg| reg.bank() == Bank::Flags)
}

impl Emitter<'_> {
    /// Makes sure that every flags register's slot is current.
    fn save_flags(&mut self) {
        if !self.flags_saved
            && let Some(held) = self.state.flags
        {
            store_flags(self.asm, slot(held));
            self.flags_saved = true;
        }
    }

    /// Frees EFLAGS for other use.
    pub(super) fn clobber_flags(&mut self) {
        self.save_flags();
        self.state.flags = None;
    }

    /// Uses RCX if they are not there already.
    #[inline]
    pub(super) fn flags_into_host(&mut self, wanted: Reg) {
        if self.state.flags != Some(wanted) {
            self.save_flags();
            load_flags(self.asm, slot(wanted));
            self.state.flags = Some(wanted);
            self.flags_saved = true;
        }
    }

    /// Makes EFLAGS hold that register, or none.
    pub(super) fn hold_flags(&mut self, wanted: Option<Reg>) {
        match wanted {
            Some(wanted) => self.flags_into_host(wanted),
            None => self.clobber_flags(),
        }
    }

    /// Puts the flags as they are wherever guest state is whole.
    pub(super) fn restore_home_flags(&mut self) {
        self.hold_flags(self.home.flags);
    }

    #[inline]
    pub(super) fn prepare_flags(&mut self, op: &Op) {
        if let Some(wanted) = op.flags_in
            && op.opcode != Opcode::ReadFlags
        {
            self.flags_into_host(wanted);
        }
        let overwrites_others = op.flags_out.is_some() && op.flags_out != self.state.flags;
        if overwrites_others || flags_register(op.b).is_some_and(|source| self.state.flags == Some(source)) {
            self.save_flags();
        }
        let makes_flags = || matches!(op.opcode.properties().flags, FlagUse::Writes | FlagUse::Updates);
        if op.flags_out.is_none() && makes_flags() && !self.has_flagless_form(op) {
            self.clobber_flags();
        }
    }

    #[inline]
    pub(super) fn flags_written(&mut self, op: &Op) {
        if op.flags_out.is_some() {
            self.state.flags = op.flags_out;
            self.flags_saved = false;
        } else if let Some(dst) = flags_register(op.dst) {
            if self.state.flags.is_some() && self.state.flags == flags_register(op.b) {
                self.state.flags = Some(dst);
            } else if self.state.flags == Some(dst) {
                self.state.flags = None;
            }
        }
    }

    pub(super) fn read_flags(&mut self, op: &Op) {
        let source = op.flags_in.unwrap_or(Reg::FLAGS);
        self.clobber_flags();
        let result = self.output(op);
        self.asm.load(Size::B32, result, slot(source));
        self.asm.legacy_rm(AluOp::And.rm_imm().with_immediate(flag::STATUS as i32, Size::B32), result);
        self.write_back(op.dst, result);
    }

    pub(super) fn write_flags(&mut self, op: &Op) {
        let Some(dst) = op.flags_out else { return };
        let value = self.in_register(op, op.b);
        self.asm.store(Size::B64, slot(dst), value);
        load_flags(self.asm, slot(dst));
    }
}
