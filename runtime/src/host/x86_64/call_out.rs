//! Lets translated code have Rust complete an instruction, and carry on.
//!
//! It is cheaper than leaving: the x87 and MXCSR stay loaded, and there are few returns for the processor to mispredict after
//! the kernel. The cache may be emptied or unmapped while a system call waits, so the way back is not in it.

use std::arch::{asm, naked_asm};
use std::mem::offset_of;

use plait_frontend::ir::Event;
use plait_frontend::state::FloatState;

use super::routines::Reason;
use super::thread::ActiveCode;
use crate::cpu::Cpu;

/// What became of the instruction at `rip`.
pub(crate) enum Completion {
    /// It is left to the dispatcher.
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

/// Calls `complete` with `cpu.regs.float` up to date. Loading it again is slow, and seldom needed.
fn with_float_state(cpu: &mut Cpu, complete: impl FnOnce(&mut Cpu) -> Completion) -> Completion {
    let contents = |it: &FloatState| ([it.control, it.status, it.tags, it.opcode], it.data_pointer, it.mxcsr, it.stack);
    // SAFETY: a `FloatState` has the size and alignment of an image, and any bits make a valid one.
    unsafe { asm!("fxsave64 [{}]", in(reg) &raw mut cpu.regs.float, options(nostack, preserves_flags)) };
    let before = contents(&cpu.regs.float);
    let completion = complete(cpu);
    if contents(&cpu.regs.float) != before {
        cpu.jit.emulation.note_mxcsr(cpu.regs.float.mxcsr);
        // SAFETY: the image's MXCSR has been checked, and no Rust code does floating-point arithmetic during a call out.
        unsafe { asm!("fxrstor64 [{}]", in(reg) &raw const cpu.regs.float, clobber_abi("sysv64")) };
    }
    completion
}

extern "sysv64" fn complete_event(reason: u64) -> Onward {
    use Event::*;
    let leave = |reason| Onward { code: 0, routine_or_reason: reason };
    let complete = |active: ActiveCode, cpu: &mut Cpu| {
        let ActiveCode::Cache(entry, access) = active else { unreachable!("a thunk has no exits") };
        let completion = match Reason(reason).as_event() {
            Some((Syscall, length)) => access.complete(Syscall, length, cpu),
            Some((event @ (Fxsave | Fxrstor | Xsave | Xsavec | Xrstor), length)) => {
                with_float_state(cpu, |cpu| access.complete(event, length, cpu))
            }
            _ => Completion::Declined,
        };
        match completion {
            Completion::Declined => leave(reason),
            Completion::Leave => leave(Reason::NEXT.0),
            Completion::Resume(code) => Onward { code, routine_or_reason: entry.routines.resume },
        }
    };
    // SAFETY: only `call_out` calls this, and only generated code comes there.
    unsafe { ActiveCode::lend(complete) }
}

/// Translated code stops by jumping here on Rust's stack, with the [`Reason`] in RCX and the guest's integer and vector
/// registers saved. Unless the thread is to resume, this returns from [`Routines::enter`](super::routines::Routines::enter).
#[unsafe(naked)]
pub(super) unsafe extern "sysv64" fn call_out() {
    naked_asm!(
        "mov rdi, rcx", "push rcx", "call {complete_event}", "pop rcx",
        "test rax, rax", "jz 2f",
        "jmp rdx",
        "2:", "fxsave64 gs:[{float}]", "ldmxcsr gs:[{float_control}]",
        "mov rax, rdx", "pop r15", "pop r14", "pop r13", "pop r12", "pop rbp", "pop rbx", "ret",
        complete_event = sym complete_event,
        float = const offset_of!(Cpu, regs.float),
        float_control = const offset_of!(Cpu, jit.float_control),
    )
}
