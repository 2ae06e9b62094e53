//! Makes the simplest system calls without leaving translated code.

use dynasmrt::dynasm;
use plait_frontend::ir::{Condition, Reg, Size, flag};

use super::Emitter;
use crate::host::x86_64::assembler::{Label, Rm};
use crate::host::x86_64::encodings::{ShortBranch, cmovcc};
use crate::host::x86_64::placement::{Placement, slot};
use crate::host::x86_64::registers::{R11, RAX, RCX};

/// IF, which a user program always sees set.
const INTERRUPTS_ENABLED: u64 = 1 << 9;

impl Emitter<'_> {
    /// With the shared state, completes the `syscall` before `next` if `table` allows, and otherwise skips ahead. Such a
    /// call neither waits nor touches memory, and has at most three arguments, which are in the host's own registers.
    pub(super) fn direct_syscall(&mut self, table: i32, next: u64) -> Label {
        self.asm.load_extended(Size::B16, RCX, RAX);
        self.asm.load_extended(Size::B8, RCX, Rm::at(RCX, table));
        let refused = self.asm.short_branch(ShortBranch::Jrcxz);
        dynasm!(self.asm ; .arch x64 ; syscall);

        // R11 has the host's RFLAGS. The low byte and OF are the guest's, but TF may be set for our own purposes, and
        // the guest's control flags are elsewhere. Shifting TF out of the second byte would change the flags themselves.
        let result = Placement::SHARED.host(Reg::RCX).expect("the guest's RCX is pinned");
        self.asm.constant(RCX, INTERRUPTS_ENABLED);
        self.asm.constant(result, INTERRUPTS_ENABLED | flag::OVERFLOW);
        self.asm.legacy(cmovcc(Condition::Overflow), RCX, result);
        self.asm.load(Size::B8, RCX, R11);
        self.asm.load(Size::B64, R11, slot(Reg::CONTROL_FLAGS));
        self.asm.lea(Size::B64, R11, Rm::indexed(Some(R11), RCX, 0, 0));
        self.asm.store(Size::B64, slot(Reg::R11), R11);
        self.asm.constant(result, next);
        refused
    }
}
