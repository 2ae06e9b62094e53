//! What a system call means for the order of threads.

use plait_runtime::linux::Syscall;

use crate::stream::BatchEnd;

/// The flags of a futex's operation lie above these bits.
const FUTEX_COMMAND: u64 = 0x7f;

pub fn ending_of(call: &Syscall) -> BatchEnd {
    match call.number {
        libc::SYS_futex => match (call.args[1] & FUTEX_COMMAND) as i32 {
            libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET | libc::FUTEX_LOCK_PI | libc::FUTEX_WAIT_REQUEUE_PI => {
                BatchEnd::Sleeps
            }
            _ => BatchEnd::Wakes,
        },
        libc::SYS_clone | libc::SYS_clone3 | libc::SYS_write | libc::SYS_tgkill => BatchEnd::Wakes,
        libc::SYS_poll
        | libc::SYS_ppoll
        | libc::SYS_select
        | libc::SYS_pselect6
        | libc::SYS_epoll_wait
        | libc::SYS_epoll_pwait
        | libc::SYS_nanosleep
        | libc::SYS_clock_nanosleep
        | libc::SYS_pause
        | libc::SYS_rt_sigtimedwait
        | libc::SYS_rt_sigsuspend
        | libc::SYS_futex_waitv => BatchEnd::Sleeps,
        _ => BatchEnd::Calls,
    }
}
