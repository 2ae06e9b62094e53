//! gdb's protocol numbers signals in its own way.

use gdbstub::common::Signal;

/// For Linux's signals from 1 on. gdb has no SIGSTKFLT.
#[rustfmt::skip]
const STANDARD: [Signal; 32] = {
    use Signal as S;
    [
        S::SIGHUP, S::SIGINT, S::SIGQUIT, S::SIGILL, S::SIGTRAP, S::SIGABRT, S::SIGBUS, S::SIGFPE,
        S::SIGKILL, S::SIGUSR1, S::SIGSEGV, S::SIGUSR2, S::SIGPIPE, S::SIGALRM, S::SIGTERM, S::UNKNOWN,
        S::SIGCHLD, S::SIGCONT, S::SIGSTOP, S::SIGTSTP, S::SIGTTIN, S::SIGTTOU, S::SIGURG, S::SIGXCPU,
        S::SIGXFSZ, S::SIGVTALRM, S::SIGPROF, S::SIGWINCH, S::SIGIO, S::SIGPWR, S::SIGSYS, S::SIG32,
    ]
};

pub fn to_gdb(number: i32) -> Signal {
    match number {
        ..=32 => STANDARD[number as usize - 1],
        33..=63 => Signal(Signal::SIG33.0 + (number - 33) as u8),
        _ => Signal::SIG64,
    }
}

pub fn from_gdb(signal: Signal) -> Option<i32> {
    (1..=64).find(|&number| to_gdb(number) == signal)
}
