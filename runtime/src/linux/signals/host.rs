//! The host's signal calls, made directly because the C library keeps two signals from its callers.

use std::sync::atomic::AtomicBool;

use super::{Action, MASK_BYTES, SignalInfo, bit};
use crate::host::syscall;
use crate::linux::kernel::{self, SyscallResult, input, output};

/// These calls are well formed, so only a seccomp filter or a full queue can refuse one.
fn warn_of_failure(call: &str, outcome: SyscallResult) {
    if let Err(error) = outcome {
        log::warn!("signals may go wrong, since the host has refused {call}: {error}");
    }
}

fn change_mask(how: i32, mask: u64) -> u64 {
    let mut old = 0;
    // SAFETY: the kernel reads one word and writes the other.
    let outcome =
        unsafe { kernel::call(libc::SYS_rt_sigprocmask, [how as u64, input(&mask), output(&mut old), MASK_BYTES]) };
    warn_of_failure("rt_sigprocmask", outcome);
    old
}

pub fn mask() -> u64 {
    change_mask(libc::SIG_BLOCK, 0)
}

pub fn set_mask(mask: u64) {
    change_mask(libc::SIG_SETMASK, mask);
}

pub fn block(signals: u64) {
    change_mask(libc::SIG_BLOCK, signals);
}

/// The call is a guarded one, since the handler knows that a signal which arrives as that returns is no fault.
pub fn unblock(signals: u64) {
    let args = kernel::padded([libc::SIG_UNBLOCK as u64, input(&signals), 0, MASK_BYTES]);
    // SAFETY: the kernel only reads the mask.
    while unsafe { syscall::guarded(libc::SYS_rt_sigprocmask, &args, &AtomicBool::new(false)) } == syscall::NOT_MADE {}
}

/// Installs `new`, if it is given, and returns the action that was there.
pub fn swap_action(signal: i32, new: Option<Action>) -> Action {
    let new = new.map(Action::to_words);
    let mut old = [0; 4];
    let args = [signal as u64, new.as_ref().map_or(0, input), output(&mut old), MASK_BYTES];
    // SAFETY: the kernel reads one structure and writes the other; handlers installed here are the host's own.
    warn_of_failure("rt_sigaction", unsafe { kernel::call(libc::SYS_rt_sigaction, args) });
    Action::from_words(old)
}

/// Hands a signal back to the kernel: for the process if `kill` sent it, and otherwise for this thread.
pub fn requeue(signal: &SignalInfo) {
    let thread = kernel::thread_id();
    let number = signal.number() as u64;
    let information = input(&signal.0);
    // SAFETY: the kernel only reads the information.
    let outcome = unsafe {
        match signal.code() {
            libc::SI_USER => kernel::call(libc::SYS_rt_sigqueueinfo, [thread, number, information]),
            _ => kernel::call(libc::SYS_rt_tgsigqueueinfo, [kernel::process_id(), thread, number, information]),
        }
    };
    warn_of_failure("to queue one again", outcome);
}

/// Takes one of `signals` from the kernel, if any is pending.
pub fn dequeue(signals: u64) -> Option<SignalInfo> {
    let mut signal = SignalInfo([0; 16]);
    let no_time = [0u64; 2];
    let args = [input(&signals), output(&mut signal.0), input(&no_time), MASK_BYTES];
    // SAFETY: the kernel fills exactly the information.
    unsafe { kernel::call(libc::SYS_rt_sigtimedwait, args) }.ok().map(|_| signal)
}

pub fn die_by(signal: i32) -> ! {
    // A fault that is blocked kills, whatever a seccomp filter thinks of the calls below.
    set_mask(u64::MAX);
    if mask() & bit(signal) != 0 {
        syscall::raise_by_instruction(signal);
    }
    swap_action(signal, Some(Action::DEFAULT));
    set_mask(!bit(signal));
    warn_of_failure("tgkill", kernel::signal_thread(kernel::thread_id(), signal));
    // The first process of a PID namespace survives signals that it sends itself.
    kernel::exit_process(128 + signal)
}
