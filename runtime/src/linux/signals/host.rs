//! The host's signal calls, made directly because the C library keeps two signals from its callers.

use super::{Action, MASK_BYTES, SignalInfo, bit};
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

/// Installs `new`, if it is given, and returns the action that was there.
pub fn swap_action(signal: i32, new: Option<Action>) -> Action {
    let (new, mut old) = (new.map(Action::to_words), [0; 4]);
    let args = [signal as u64, new.as_ref().map_or(0, input), output(&mut old), MASK_BYTES];
    // SAFETY: the kernel reads one structure and writes the other; handlers installed here are the host's own.
    let _ = unsafe { kernel::call(libc::SYS_rt_sigaction, args) };
    Action::from_words(old)
}

/// Hands a signal back to the kernel, for this thread.
pub fn requeue(signal: &SignalInfo) {
    let args = [kernel::process_id(), kernel::thread_id(), signal.number() as u64, input(&signal.0)];
    // SAFETY: the kernel only reads the information.
    let _ = unsafe { kernel::call(libc::SYS_rt_tgsigqueueinfo, args) };
}

pub fn die_by(signal: i32) -> ! {
    swap_action(signal, Some(Action::DEFAULT));
    set_mask(!bit(signal));
    let _ = kernel::signal_thread(kernel::thread_id(), signal);
    // The first process of a PID namespace survives signals that it sends itself.
    kernel::exit_process(128 + signal)
}
