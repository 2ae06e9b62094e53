//! Counts a program's instructions on the real CPU, one step at a time.

use std::mem::zeroed;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use libc::{PTRACE_GETREGS, PTRACE_GETSIGINFO, PTRACE_SINGLESTEP, PTRACE_TRACEME, SI_KERNEL, SIGTRAP, ptrace};

/// The instructions that `program` completes. It must have one thread, and exit with 0.
pub fn count_steps(program: &Path) -> u64 {
    // SAFETY: the calls concern only our own child, and write only to the locals that they are given.
    unsafe {
        let be_traced =
            || if ptrace(PTRACE_TRACEME, 0, 0, 0) == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) };
        let child = Command::new(program).pre_exec(be_traced).spawn().unwrap().id() as i32;
        let (mut status, mut regs, mut info) = (0, zeroed::<libc::user_regs_struct>(), zeroed::<libc::siginfo_t>());
        libc::waitpid(child, &mut status, 0);
        let (mut count, mut signal) = (0, 0);
        loop {
            let before = regs.rip;
            ptrace(PTRACE_SINGLESTEP, child, 0, signal as libc::c_long);
            libc::waitpid(child, &mut status, 0);
            if !libc::WIFSTOPPED(status) {
                assert_eq!(status, 0);
                return count + 1;
            }
            ptrace(PTRACE_GETREGS, child, 0, &mut regs);
            ptrace(PTRACE_GETSIGINFO, child, 0, &mut info);
            // A step that delivers a signal stops before the handler's first instruction. One that stays in place has
            // done some of a repeated instruction.
            let is_trap = info.si_signo == SIGTRAP;
            count += u64::from(is_trap && signal == 0 && regs.rip != before);
            let is_our_step = is_trap && info.si_code != SI_KERNEL;
            signal = if is_our_step { 0 } else { info.si_signo };
        }
    }
}
