//! Lets a tool call a thread's attention, unseen by the guest.

use super::SignalInfo;
use crate::linux::kernel;

/// The host never blocks it, and a fault that merges with it simply happens again.
const SIGNAL: i32 = libc::SIGILL;
const MARK: u64 = u64::from_le_bytes(*b"plait, \0");
const VALUE_WORD: usize = 3;

/// Makes a guest thread stop with [`StopReason::Attention`](crate::dispatcher::StopReason::Attention). A call that it waits in is made again.
pub fn interrupt_thread(process: i32, thread: i32) {
    let mut signal = SignalInfo::new(SIGNAL, libc::SI_QUEUE, 0);
    signal.0[VALUE_WORD] = MARK;
    let args = [process as u64, thread as u64, SIGNAL as u64, kernel::input(&signal.0)];
    // SAFETY: the kernel only reads the information.
    let _ = unsafe { kernel::call(libc::SYS_rt_tgsigqueueinfo, args) };
}

pub(super) fn is_interrupt(signal: &SignalInfo) -> bool {
    (signal.number(), signal.code(), signal.0[VALUE_WORD]) == (SIGNAL, libc::SI_QUEUE, MARK)
}
