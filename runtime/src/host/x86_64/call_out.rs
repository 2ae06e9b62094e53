//! Lets translated code have Rust make a system call, and carry on.
//!
//! It is cheaper than leaving: the x87 and MXCSR stay loaded, and there are few returns for the processor to mispredict after
//! the kernel. The cache may be emptied or unmapped while the call waits, so the way back is not in it.

use std::arch::naked_asm;
use std::mem::offset_of;

use plait_frontend::ir::Event;

use super::routines::Reason;
use super::thread::ActiveCode;
use crate::cpu::Cpu;

/// That of a `syscall` with no prefix. Any other is left to the dispatcher.
pub const SYSCALL_LENGTH: u8 = 2;

/// What became of the system call at `rip`.
pub(crate) enum AfterCall {
    /// It has had no effect.
    Declined,
    /// It is complete, and the thread is to leave.
    Leave,
    /// It is complete, and the thread may go on at this host address in the same cache.
    Resume(u64),
}

/// It is returned in RAX and RDX.
#[repr(C)]
struct Onward {
    /// Where to enter translated code, or 0.
    code: u64,
    /// The routine that does so, or else the reason for leaving.
    routine_or_reason: u64,
}

extern "sysv64" fn make_call() -> Onward {
    let leave = |reason: Reason| Onward { code: 0, routine_or_reason: reason.0 };
    let make = |active: ActiveCode, cpu: &mut Cpu| {
        let ActiveCode::Cache(entry, access) = active else { unreachable!("a thunk has no exits") };
        match access.system_call(cpu, SYSCALL_LENGTH) {
            AfterCall::Declined => leave(Reason::event(Event::Syscall, SYSCALL_LENGTH)),
            AfterCall::Leave => leave(Reason::NEXT),
            AfterCall::Resume(code) => Onward { code, routine_or_reason: entry.routines.resume },
        }
    };
    // SAFETY: only `call_out` calls this, and only generated code comes there.
    unsafe { ActiveCode::lend(make) }
}

/// Generated code jumps here on Rust's stack, with the guest's integer and vector registers saved. If the thread is not to
/// resume, this returns from [`Routines::enter`](super::routines::Routines::enter).
#[unsafe(naked)]
pub(super) unsafe extern "sysv64" fn call_out() {
    naked_asm!(
        "push rax", "call {make_call}", "pop rcx",
        "test rax, rax", "jz 2f",
        "jmp rdx",
        "2:", "fxsave64 gs:[{float}]", "ldmxcsr gs:[{float_control}]",
        "mov rax, rdx", "pop r15", "pop r14", "pop r13", "pop r12", "pop rbp", "pop rbx", "ret",
        make_call = sym make_call,
        float = const offset_of!(Cpu, regs.float),
        float_control = const offset_of!(Cpu, jit.float_control),
    )
}
