//! Carries out the guest's system calls: the few that concern plait by family, and the rest by passing them on.

mod busy;
mod clone;
mod contents;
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
pub use sysroot::find_in_sysroot;
pub use table::{Argument, Signature};
pub use threads::{ChildMemory, ClearedWord};

use super::guest_memory::GuestPointer;
use super::{Ending, Errno, SyscallResult, Thread, kernel};
use crate::host::syscall;

const SYS_IO_PGETEVENTS: i64 = 333;
const SYS_MAP_SHADOW_STACK: i64 = 453;
/// The calls that need nothing of plait, so that translated code may make them itself.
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
        // SAFETY: as in `Thread::guarded`.
        match kernel::decode(unsafe { syscall::guarded(call.number, &call.args, &AtomicBool::new(false)) }) {
            Err(Errno::RESTART) => {}
            outcome => return outcome,
        }
    }
}

impl Thread {
    /// Carries out the `syscall` instruction at RIP.
    pub(super) fn syscall(&mut self, length: u8) {
        let process = self.process;
        let regs = &self.cpu.regs;
        let call = Syscall { number: (regs[Reg::RAX] as i32).into(), args: ARGUMENT_REGISTERS.map(|reg| regs[reg]) };
        let answer = process.tools.iter().find_map(|tool| tool.before_syscall(self, &call));

        let regs = &mut self.cpu.regs;
        let before = (regs.rip, regs[Reg::RCX], regs[Reg::R11]);
        regs.rip += u64::from(length);
        regs[Reg::RCX] = regs.rip;
        regs[Reg::R11] = regs.rflags();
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

    #[allow(non_upper_case_globals)]
    fn dispatch(&mut self, call: &Syscall) -> SyscallResult {
        let args = call.args;
        match call.number {
            SYS_brk => Ok(self.brk(args[0])),
            SYS_mmap => self.mmap(call),
            SYS_munmap => self.munmap(call),
            SYS_mprotect | SYS_pkey_mprotect => self.mprotect(call),
            SYS_mremap => self.mremap(call),
            SYS_madvise => self.madvise(call),
            SYS_process_madvise => self.process_madvise(call),
            SYS_mseal => self.mseal(call),
            SYS_remap_file_pages => self.remap_file_pages(call),
            SYS_shmat => self.shmat(call),
            SYS_io_submit => self.submit_reads(call),
            SYS_shmdt => self.shmdt(call),
            SYS_write | SYS_pwrite64 | SYS_writev | SYS_pwritev | SYS_pwritev2
                if self.process.opened_memory_file.load(Relaxed) =>
            {
                self.write_perhaps_to_memory(call)
            }
            SYS_read | SYS_pread64 | SYS_readv | SYS_preadv | SYS_preadv2 | SYS_lseek | SYS_dup | SYS_dup2
            | SYS_dup3
                if self.process.open_maps.has_any() =>
            {
                self.use_perhaps_maps(call)
            }
            SYS_fcntl if matches!(args[1] as i32, F_DUPFD | F_DUPFD_CLOEXEC) => self.use_perhaps_maps(call),

            SYS_rt_sigaction => self.sigaction(call),
            SYS_rt_sigprocmask => self.sigprocmask(call),
            SYS_rt_sigpending => self.sigpending(call),
            SYS_rt_sigtimedwait => self.sigtimedwait(call),
            SYS_rt_sigreturn => self.return_from_handler(),
            SYS_sigaltstack => self.sigaltstack(call),
            SYS_rt_sigsuspend => self.wait_with_mask(call, 0),
            SYS_ppoll => self.wait_with_mask(call, 3),
            SYS_epoll_pwait | SYS_epoll_pwait2 => self.wait_with_mask(call, 4),
            SYS_pselect6 | SYS_IO_PGETEVENTS => self.wait_with_indirect_mask::<2>(call, 5),
            SYS_io_uring_enter => self.io_uring_enter(call),

            SYS_fork | SYS_vfork | SYS_clone | SYS_clone3 => self.clone(call),
            SYS_ptrace if args[0] == u64::from(PTRACE_ATTACH) && self.shares_parent_memory() => {
                self.attach_to_parent(call)
            }
            SYS_execve | SYS_execveat => self.exec(call),
            SYS_set_tid_address => self.set_tid_address(call),
            SYS_exit => self.exit(args[0] as i32),
            SYS_exit_group => self.end_process(Ending::Exit(args[0] as i32)),

            SYS_open | SYS_creat | SYS_truncate | SYS_stat | SYS_lstat | SYS_access | SYS_readlink => {
                self.look_up(call, 0)
            }
            SYS_openat | SYS_openat2 | SYS_newfstatat | SYS_statx | SYS_faccessat | SYS_faccessat2 | SYS_readlinkat => {
                self.look_up(call, 1)
            }

            SYS_arch_prctl => self.arch_prctl(call),
            SYS_setrlimit | SYS_prlimit64 => self.set_limit(call),
            SYS_seccomp => self.seccomp(call),
            SYS_prctl => self.prctl(call),
            // The kernel would apply these to plait's code and registers, not to the guest's.
            SYS_rseq | SYS_MAP_SHADOW_STACK => Err(Errno::NO_SUCH_CALL),
            SYS_pkey_alloc => Err(Errno(ENOSPC)),
            _ => self.forward(call),
        }
    }

    /// Passes a call on to the kernel.
    fn forward(&self, call: &Syscall) -> SyscallResult {
        self.forward_under(call, self.signals.mask)
    }

    /// Passes on a call that waits under `mask`.
    fn forward_under(&self, call: &Syscall, mask: u64) -> SyscallResult {
        match self.with_outputs_writable(call, || self.undisturbed(mask, || self.guarded(call.number, &call.args))) {
            Err(Errno::INTERRUPTED) if self.was_disturbed_only(mask) => Err(Errno::RESTART),
            outcome => outcome,
        }
    }

    /// Makes a call, unless a signal comes first.
    pub(super) fn guarded(&self, number: i64, args: &[u64; 6]) -> SyscallResult {
        // SAFETY: plait is not a sandbox. It trusts the guest to aim its calls at its own memory, as it does its stores.
        kernel::decode(unsafe { syscall::guarded(number, args, &self.cpu.attention) })
    }
}
