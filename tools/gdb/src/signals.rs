//! gdb's protocol numbers signals in its own way.

use std::collections::BTreeSet;

use gdbstub::common::Signal;

/// Linux's numbers.
pub type SignalSet = BTreeSet<i32>;

/// The C library cancels threads and changes their ids with these. gdbserver too passes them on without a word.
pub const OF_THE_C_LIBRARY: [i32; 2] = [32, 33];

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
