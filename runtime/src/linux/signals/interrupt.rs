//! Lets a tool call a thread's attention, unseen by the guest.

use std::time::Duration;

use super::SignalInfo;
use crate::linux::{Errno, Thread, kernel};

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

/// Interrupts the thread that has set it, once, unless it is dropped first.
pub struct Alarm {
    timer: i32,
}

impl Thread {
    /// None if the kernel has no timer to spare, or the guest's seccomp filter might kill the process for asking.
    pub fn set_alarm(&self, delay: Duration) -> Option<Alarm> {
        let alarm = (!self.process.is_filtered()).then(|| Alarm::after(delay))?;
        alarm.inspect_err(|error| log::debug!("cannot set an alarm: {error}")).ok()
    }
}

impl Alarm {
    fn after(delay: Duration) -> Result<Alarm, Errno> {
        // A `sigevent`: the value, then the signal and the kind, then the thread.
        let how = INTERRUPT_SIGNAL as u64 | (libc::SIGEV_THREAD_ID as u64) << 32;
        let event = [MARK, how, kernel::thread_id(), 0, 0, 0, 0, 0];
        let mut timer = 0_i32;
        let args = [libc::CLOCK_MONOTONIC as u64, kernel::input(&event), kernel::output(&mut timer)];
        // SAFETY: the kernel reads the event, and fills exactly `timer`.
        unsafe { kernel::call(libc::SYS_timer_create, args) }?;
        let alarm = Alarm { timer };
        // An `itimerspec` with no interval. No delay at all would disarm it.
        let times = [0, 0, delay.as_secs(), delay.subsec_nanos().max(1).into()];
        // SAFETY: the kernel only reads the times.
        unsafe { kernel::call(libc::SYS_timer_settime, [timer as u64, 0, kernel::input(&times), 0]) }?;
        Ok(alarm)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the call touches no memory.
        if let Err(error) = unsafe { kernel::call(libc::SYS_timer_delete, [self.timer as u64]) } {
            log::debug!("an alarm may yet interrupt this thread: {error}");
        }
    }
}

pub fn is_interrupt(signal: &SignalInfo) -> bool {
    (signal.number(), signal.0[VALUE_WORD]) == (INTERRUPT_SIGNAL, MARK)
        && [libc::SI_QUEUE, libc::SI_TIMER].contains(&signal.code())
}
