//! Makes the simplest system calls without leaving translated code.

use dynasmrt::dynasm;
use plait_frontend::ir::{Reg, Size};

use super::Emitter;
use crate::host::x86_64::assembler::{Encoding, Gpr, JRCXZ, R11, RAX, RCX, Rm, Skip};
use crate::host::x86_64::placement::{Placement, slot};

/// The bytes of a table with an entry for each value of AX, which is not 0 if that call may be made directly.
pub const DIRECT_SYSCALL_TABLE: u64 = 1 << 16;

impl Emitter<'_> {
    /// With the shared state, completes the `syscall` before `next` if `table` allows, and otherwise skips ahead. Such a
    /// call neither waits nor touches memory, and has at most three arguments, which are in the host's own registers.
    pub(super) fn direct_syscall(&mut self, table: u64, next: u64) -> Skip {
        self.asm.load_extended(Size::B16, RCX, RAX);
        self.asm.lea(Size::B64, R11, Rm::Relative(table));
        self.asm.load_extended(Size::B8, RCX, Rm::indexed(Some(R11), RCX, 0, 0));
        let refused = self.asm.skip(JRCXZ);
        dynasm!(self.asm ; .arch x64 ; syscall);

        // R11 has the host's RFLAGS. The low byte and OF are the guest's, but TF may be set for our own purposes, and
        // the guest's control flags are elsewhere. Shifting TF out of the second byte would change the flags themselves.
        let work: Gpr = Placement::SHARED.host(Reg::RCX).expect("the guest's RCX is pinned");
        self.asm.constant(RCX, 0x200);
        self.asm.constant(work, 0xa00);
        self.asm.legacy(Encoding::new(0x0f40), RCX.0, work);
        self.asm.load(Size::B8, RCX, R11);
        self.asm.load(Size::B64, R11, slot(Reg::CONTROL_FLAGS));
        self.asm.lea(Size::B64, R11, Rm::indexed(Some(R11), RCX, 0, 0));
        self.asm.store(Size::B64, slot(Reg::R11), R11);
        self.asm.constant(work, next);
        refused
    }
}
