//! Lets a tool call a thread's attention, unseen by the guest.

use super::SignalInfo;
use crate::linux::{Errno, kernel};

/// What [`interrupt_thread`] sends. The host does not block it, and a fault that merges with it simply happens again.
pub const INTERRUPT_SIGNAL: i32 = libc::SIGILL;
const MARK: u64 = u64::from_le_bytes(*b"plait, \0");
const VALUE_WORD: usize = 3;

/// Makes a guest thread stop with [`StopReason::Attention`](crate::dispatcher::StopReason::Attention). A call that it waits in is made again.
///
/// That call's relative timeout starts afresh, and a `signalfd` that includes [`INTERRUPT_SIGNAL`] can read the signal.
pub fn interrupt_thread(process: i32, thread: i32) {
    let mut signal = SignalInfo::new(INTERRUPT_SIGNAL, libc::SI_QUEUE, 0);
    signal.0[VALUE_WORD] = MARK;
    let args = [process as u64, thread as u64, INTERRUPT_SIGNAL as u64, kernel::input(&signal.0)];
    // SAFETY: the kernel only reads the information.
    match unsafe { kernel::call(libc::SYS_rt_tgsigqueueinfo, args) } {
        Ok(_) | Err(Errno(libc::ESRCH)) => {}
        Err(error) => log::warn!("cannot interrupt thread {thread}: {error}"),
    }
}

pub fn is_interrupt(signal: &SignalInfo) -> bool {
    (signal.number(), signal.code(), signal.0[VALUE_WORD]) == (INTERRUPT_SIGNAL, libc::SI_QUEUE, MARK)
}
