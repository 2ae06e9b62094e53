//! The host's signal calls, made directly because the C library keeps two signals from its callers.

use std::sync::atomic::AtomicBool;

use super::{Action, MASK_BYTES, SignalInfo, bit};
use crate::host::syscall;
use crate::linux::kernel::{self, input, output};

fn change_mask(how: i32, mask: u64) -> u64 {
    let mut old = 0;
    // SAFETY: the kernel reads one word and writes the other.
    let _ = unsafe { kernel::call(libc::SYS_rt_sigprocmask, [how as u64, input(&mask), output(&mut old), MASK_BYTES]) };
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
    let _ = unsafe { kernel::call(libc::SYS_rt_sigaction, args) };
    Action::from_words(old)
}

/// Hands a signal back to the kernel: for the process if `kill` sent it, and otherwise for this thread.
pub fn requeue(signal: &SignalInfo) {
    let thread = kernel::thread_id();
    let number = signal.number() as u64;
    let information = input(&signal.0);
    // SAFETY: the kernel only reads the information.
    let _ = unsafe {
        match signal.code() {
            libc::SI_USER => kernel::call(libc::SYS_rt_sigqueueinfo, [thread, number, information]),
            _ => kernel::call(libc::SYS_rt_tgsigqueueinfo, [kernel::process_id(), thread, number, information]),
        }
    };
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
    swap_action(signal, Some(Action::DEFAULT));
    set_mask(!bit(signal));
    let _ = kernel::signal_thread(kernel::thread_id(), signal);
    // The first process of a PID namespace survives signals that it sends itself.
    kernel::exit_process(128 + signal)
}
