//! Carries out the guest's system calls: the few that concern plait by family, and the rest by passing them on.

mod busy;
mod clone;
mod contents;
mod cpuinfo;
mod direct;
mod exec;
mod executable;
mod filters;
mod fixed_layout;
mod fork;
mod layout;
mod legacy;
mod limits;
mod mappings;
mod maps;
mod memory;
mod outputs;
mod paths;
mod settings;
mod shared_vm;
mod signals;
mod sysroot;
mod table;
mod threads;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use busy::has_writer;
pub use exec::ExecArguments;
pub use executable::FileIdentity;
pub use fixed_layout::FixedLayout;
pub use layout::{AddressLayout, Attributes};
use libc::*;
pub use limits::affordable_cache;
pub use maps::OpenMaps;
pub use memory::host_protection;
pub use outputs::CurrentCall;
use plait_frontend::ir::Reg;
use plait_frontend::state::Registers;
pub use sysroot::find_in_sysroot;
pub use table::{Argument, Signature};
pub use threads::{ChildMemory, ClearedWord};

use super::guest_memory::GuestPointer;
use super::{Ending, Errno, Process, SyscallResult, Thread, kernel};
use crate::host::syscall;

const SYS_IO_PGETEVENTS: i64 = 333;
const SYS_MAP_SHADOW_STACK: i64 = 453;
/// The calls that neither wait nor touch memory, so that translated code can make them inline.
pub const DIRECT_SYSCALLS: &[i64] = &[
    SYS_getpid,
    SYS_getppid,
    SYS_gettid,
    SYS_getuid,
    SYS_geteuid,
    SYS_getgid,
    SYS_getegid,
    SYS_getpgrp,
    SYS_getpgid,
    SYS_getsid,
    SYS_getpriority,
    SYS_sched_getscheduler,
    SYS_sched_yield,
    SYS_umask,
];
const ARGUMENT_REGISTERS: [Reg; 6] = [Reg::RDI, Reg::RSI, Reg::RDX, Reg::R10, Reg::R8, Reg::R9];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syscall {
    pub number: i64,
    pub args: [u64; 6],
}

impl Syscall {
    #[inline]
    fn in_registers(regs: &Registers) -> Syscall {
        Syscall { number: (regs[Reg::RAX] as i32).into(), args: ARGUMENT_REGISTERS.map(|reg| regs[reg]) }
    }

    pub fn name(&self) -> Option<&'static str> {
        Signature::of(self.number).map(|signature| signature.name)
    }

    /// An argument that points to a result. Only the calls that the guest has made get as far as this module's handlers.
    fn output(&self, index: usize) -> GuestPointer {
        // SAFETY: the guest has chosen its call's arguments.
        unsafe { GuestPointer::new(self.args[index]) }
    }

    fn with(mut self, index: usize, value: u64) -> Syscall {
        self.args[index] = value;
        self
    }
}

/// Makes a call of the guest's that no signal puts off.
fn at_once(call: &Syscall) -> SyscallResult {
    loop {
        match guarded(call.number, &call.args, &AtomicBool::new(false)) {
            Err(Errno::RESTART) => {}
            outcome => return outcome,
        }
    }
}

/// Carries out a call that concerns plait.
type Handler = fn(&mut Thread, &Syscall) -> SyscallResult;

/// None for an ordinary call, which is passed on to the kernel.
#[allow(non_upper_case_globals)]
#[inline]
fn handler_of(call: &Syscall, process: &Process) -> Option<Handler> {
    Some(match call.number {
        SYS_brk => |thread, call| Ok(thread.brk(call.args[0])),
        SYS_mmap => |thread, call| thread.mmap(call),
        SYS_munmap => |thread, call| thread.munmap(call),
        SYS_mprotect | SYS_pkey_mprotect => |thread, call| thread.mprotect(call),
        SYS_mremap => |thread, call| thread.mremap(call),
        SYS_madvise => |thread, call| thread.madvise(call),
        SYS_process_madvise => |thread, call| thread.process_madvise(call),
        SYS_mseal => |thread, call| thread.mseal(call),
        SYS_remap_file_pages => |thread, call| thread.remap_file_pages(call),
        SYS_shmat => |thread, call| thread.shmat(call),
        SYS_io_submit => |thread, call| thread.submit_reads(call),
        SYS_shmdt => |thread, call| thread.shmdt(call),
        SYS_write | SYS_pwrite64 | SYS_writev | SYS_pwritev | SYS_pwritev2
            if process.opened_memory_file.load(Relaxed) =>
        {
            |thread, call| thread.write_perhaps_to_memory(call)
        }
        SYS_read | SYS_pread64 | SYS_readv | SYS_preadv | SYS_preadv2 | SYS_lseek | SYS_dup | SYS_dup2 | SYS_dup3
            if process.open_maps.may_include(call.args[0] as i32) =>
        {
            |thread, call| thread.use_perhaps_maps(call)
        }
        SYS_fcntl if matches!(call.args[1] as i32, F_DUPFD | F_DUPFD_CLOEXEC) => {
            |thread, call| thread.use_perhaps_maps(call)
        }

        SYS_rt_sigaction => Thread::sigaction,
        SYS_rt_sigprocmask => Thread::sigprocmask,
        SYS_rt_sigpending => |thread, call| thread.sigpending(call),
        SYS_rt_sigtimedwait => |thread, call| thread.sigtimedwait(call),
        SYS_rt_sigreturn => |thread, _| thread.return_from_handler(),
        SYS_sigaltstack => Thread::sigaltstack,
        SYS_rt_sigsuspend => |thread, call| thread.wait_with_mask(call, 0),
        SYS_ppoll if call.args[3] != 0 => |thread, call| thread.wait_with_mask(call, 3),
        SYS_epoll_pwait | SYS_epoll_pwait2 if call.args[4] != 0 => |thread, call| thread.wait_with_mask(call, 4),
        SYS_pselect6 | SYS_IO_PGETEVENTS if call.args[5] != 0 => {
            |thread, call| thread.wait_with_indirect_mask::<2>(call, 5)
        }
        SYS_io_uring_enter => Thread::io_uring_enter,

        SYS_fork | SYS_vfork | SYS_clone | SYS_clone3 => Thread::clone,
        SYS_ptrace if call.args[0] == u64::from(PTRACE_ATTACH) => |thread, call| {
            if thread.shares_parent_memory() { thread.attach_to_parent(call) } else { thread.forward(call) }
        },
        SYS_execve | SYS_execveat => Thread::exec,
        SYS_set_tid_address => Thread::set_tid_address,
        SYS_exit => |thread, call| thread.exit(call.args[0] as i32),
        SYS_exit_group => |thread, call| thread.end_process(Ending::Exit(call.args[0] as i32)),

        SYS_open | SYS_creat | SYS_truncate | SYS_stat | SYS_lstat | SYS_access | SYS_readlink => {
            |thread, call| thread.look_up(call, 0)
        }
        SYS_openat | SYS_openat2 | SYS_newfstatat | SYS_statx | SYS_faccessat | SYS_faccessat2 | SYS_readlinkat => {
            |thread, call| thread.look_up(call, 1)
        }

        SYS_arch_prctl => |thread, call| thread.arch_prctl(call),
        SYS_setrlimit | SYS_prlimit64 => |thread, call| thread.set_limit(call),
        SYS_seccomp => |thread, call| thread.seccomp(call),
        SYS_prctl => |thread, call| thread.prctl(call),
        // The kernel would apply these to plait's code and registers, not to the guest's.
        SYS_rseq | SYS_MAP_SHADOW_STACK => |_, _| Err(Errno::NO_SUCH_CALL),
        SYS_pkey_alloc => |_, _| Err(Errno(ENOSPC)),
        _ => return None,
    })
}

/// What the `syscall` instruction itself does.
#[inline]
fn pass_instruction(regs: &mut Registers, length: u8) {
    regs.rip += u64::from(length);
    regs[Reg::RCX] = regs.rip;
    regs[Reg::R11] = regs.rflags();
}

/// Makes a call, unless `attention` is set first.
#[inline]
fn guarded(number: i64, args: &[u64; 6], attention: &AtomicBool) -> SyscallResult {
    // SAFETY: plait is not a sandbox. It trusts the guest to aim its calls at its own memory, as it does its stores.
    kernel::decode(unsafe { syscall::guarded(number, args, attention) })
}

impl Thread {
    /// Carries out the `syscall` instruction at RIP.
    pub(super) fn syscall(&mut self, length: u8) {
        let process = self.process;
        let call = Syscall::in_registers(&self.cpu.regs);
        let answer = process.tools.iter().find_map(|tool| tool.before_syscall(self, &call));

        let regs = &mut self.cpu.regs;
        let before = (regs.rip, regs[Reg::RCX], regs[Reg::R11]);
        pass_instruction(regs, length);
        let outcome = answer.unwrap_or_else(|| self.dispatch(&call));

        let regs = &mut self.cpu.regs;
        if outcome == Err(Errno::RESTART) {
            (regs.rip, regs[Reg::RCX], regs[Reg::R11]) = before;
            process.dispatcher().take_back_instruction(&self.cpu);
        } else if outcome != Err(Errno::TRAPPED) {
            regs[Reg::RAX] = kernel::encode(outcome);
        }
        if self.exit_status.is_none() {
            process.notify(|tool| tool.after_syscall(self, &call, outcome));
        }
    }

    fn dispatch(&mut self, call: &Syscall) -> SyscallResult {
        match handler_of(call, self.process) {
            Some(handler) => handler(self, call),
            None => self.forward(call),
        }
    }

    /// Passes a call on to the kernel.
    fn forward(&self, call: &Syscall) -> SyscallResult {
        self.forward_under(call, self.signals.mask)
    }

    /// Passes on a call that waits under `mask`.
    fn forward_under(&self, call: &Syscall, mask: u64) -> SyscallResult {
        let make = || self.undisturbed(mask, || self.guarded(call.number, &call.args));
        match self.current_call.with_outputs_writable(call, self.process.dispatcher(), make) {
            Err(Errno::INTERRUPTED) if self.signals.was_disturbed_only(mask, &self.group) => Err(Errno::RESTART),
            outcome => outcome,
        }
    }

    /// Makes a call, unless a signal comes first.
    pub(super) fn guarded(&self, number: i64, args: &[u64; 6]) -> SyscallResult {
        guarded(number, args, &self.cpu.attention)
    }
}
