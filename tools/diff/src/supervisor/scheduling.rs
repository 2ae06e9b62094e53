//! Asks the kernel to make hand-overs cheap: each comparison is four of them. A refusal only costs time.

use std::mem;

/// The shortest that Linux allows. A task with a short slice runs sooner after it wakes.
const SLICE_NANOSECONDS: u64 = 100_000;

/// Applies to this thread, and to the threads and processes that it starts.
pub fn wake_promptly() {
    // SAFETY: the structure is plain integers, and the kernel stays within the size that it is given.
    unsafe {
        let mut settings: libc::sched_attr = mem::zeroed();
        let is_known = libc::syscall(libc::SYS_sched_getattr, 0, &raw mut settings, size_of_val(&settings), 0) == 0;
        if is_known && settings.sched_policy == libc::SCHED_OTHER as u32 {
            settings.sched_runtime = SLICE_NANOSECONDS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const settings, 0);
        }
    }
}

/// Keeps this thread and its tracees together, since they never run at once.
pub fn stay_on_this_processor() {
    // SAFETY: all zeros is an empty set, which has room for the processor, and the kernel only reads it.
    unsafe {
        if let processor @ 0..libc::CPU_SETSIZE = libc::sched_getcpu() {
            let mut set: libc::cpu_set_t = mem::zeroed();
            libc::CPU_SET(processor as usize, &mut set);
            libc::sched_setaffinity(0, size_of_val(&set), &set);
        }
    }
}
