//! Asks the kernel to make hand-overs cheap: each comparison is four of them. A refusal only costs time.

use std::{io, mem};

use crate::checked;

/// The shortest that Linux allows. A task with a short slice runs sooner after it wakes.
const SLICE_NANOSECONDS: u64 = 100_000;

/// Applies to this thread, and to the threads and processes that it starts.
pub fn wake_promptly() -> io::Result<()> {
    // SAFETY: the structure is plain integers.
    let mut settings: libc::sched_attr = unsafe { mem::zeroed() };
    // SAFETY: the kernel stays within the size that it is given.
    checked(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut settings, size_of_val(&settings), 0) })?;
    if settings.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(());
    }
    settings.sched_runtime = SLICE_NANOSECONDS;
    // SAFETY: the kernel only reads the settings.
    checked(unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const settings, 0) })
}

/// Keeps this thread and its tracees together, since they never run at once.
pub fn stay_on_this_processor() -> io::Result<()> {
    // SAFETY: the call has no effects.
    let processor @ 0..libc::CPU_SETSIZE = (unsafe { libc::sched_getcpu() }) else {
        return Err(io::Error::other("the processor is unknown"));
    };
    // SAFETY: all zeros is an empty set, which has room for the processor, and the kernel only reads it.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(processor as usize, &mut set);
        checked(libc::sched_setaffinity(0, size_of_val(&set), &set))
    }
}

pub fn note_refusal(error: io::Error) {
    log::info!("comparisons will be slower, since the scheduler has refused a request: {error}");
}
