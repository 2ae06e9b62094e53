//! Runs a program on the real CPU, one step at a time.

use std::mem::zeroed;
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{
    PTRACE_GETREGS, PTRACE_GETSIGINFO, PTRACE_SINGLESTEP, PTRACE_TRACEME, SI_KERNEL, SIGTRAP, ptrace, user_regs_struct,
};

/// The registers before each instruction that `command` completes, and before each element of a repeated one. The
/// program must have one thread, and exit with 0.
pub fn native_steps(command: &mut Command) -> Vec<user_regs_struct> {
    step_through(command).into_iter().map(|(before, _)| before).collect()
}

/// The address of each instruction that `command` completes. One that comes back to itself is there only when it goes on.
pub fn native_path(command: &mut Command) -> Vec<u64> {
    let steps = step_through(command).into_iter().map(|(before, next)| (before.rip, next));
    steps.filter(|(address, next)| address != next).map(|(address, _)| address).collect()
}

/// The registers before each step, and RIP after it.
fn step_through(command: &mut Command) -> Vec<(user_regs_struct, u64)> {
    // SAFETY: the calls concern only our own child, and write only to the locals that they are given.
    unsafe {
        let be_traced =
            || if ptrace(PTRACE_TRACEME, 0, 0, 0) == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) };
        let child = command.pre_exec(be_traced).spawn().unwrap().id() as i32;
        let (mut status, mut regs, mut info) = (0, zeroed::<user_regs_struct>(), zeroed::<libc::siginfo_t>());
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
        let (mut steps, mut signal) = (Vec::new(), 0);
        assert_eq!(ptrace(PTRACE_GETREGS, child, 0, &mut regs), 0);
        loop {
            let before = regs;
            assert_eq!(ptrace(PTRACE_SINGLESTEP, child, 0, signal as libc::c_long), 0);
            assert_eq!(libc::waitpid(child, &mut status, 0), child);
            if !libc::WIFSTOPPED(status) {
                assert_eq!(status, 0);
                steps.push((before, 0));
                return steps;
            }
            assert_eq!(ptrace(PTRACE_GETREGS, child, 0, &mut regs), 0);
            assert_eq!(ptrace(PTRACE_GETSIGINFO, child, 0, &mut info), 0);
            // A step that delivers a signal stops before the handler's first instruction.
            let is_trap = info.si_signo == SIGTRAP;
            if is_trap && signal == 0 {
                steps.push((before, regs.rip));
            }
            let is_our_step = is_trap && info.si_code != SI_KERNEL;
            signal = if is_our_step { 0 } else { info.si_signo };
        }
    }
}
