//! Gives the guest signals as the kernel would.
//!
//! The kernel keeps doing the hard parts: queueing, choosing a thread, stopping and killing. For that, the host's masks
//! and actions mirror the guest's, except that fault signals are always caught and never blocked, because plait needs
//! them. The host's handler keeps a signal as [`caught`] by its thread and blocks the rest, so they stay with the kernel
//! until the thread reaches an exact point, builds the guest's [`frame`] and installs the guest's next mask.

mod actions;
mod alternate_stack;
mod caught;
mod deliver;
mod fatal;
mod faults;
mod float_frame;
mod frame;
pub mod host;
mod interrupt;
mod refused_writes;
mod sent_faults;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use actions::{Action, Actions};
pub use alternate_stack::AlternateStack;
use caught::CaughtSignals;
pub use fatal::on_fatal_instruction;
pub use frame::least_stack_bytes;
pub use interrupt::{Alarm, INTERRUPT_SIGNAL, interrupt_thread, is_interrupt};
pub use refused_writes::on_refused_write;

pub const SIGNALS: std::ops::RangeInclusive<i32> = 1..=64;
/// The size of a mask, as system calls take it.
pub const MASK_BYTES: u64 = 8;

/// A signal's place in a mask.
pub const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

pub const FAULTS: u64 =
    bit(libc::SIGSEGV) | bit(libc::SIGBUS) | bit(libc::SIGFPE) | bit(libc::SIGILL) | bit(libc::SIGTRAP);
pub const ASYNCHRONOUS: u64 = !FAULTS;
pub const UNBLOCKABLE: u64 = bit(libc::SIGKILL) | bit(libc::SIGSTOP);

/// The signals in a mask, lowest first.
pub fn members(mask: u64) -> impl Iterator<Item = i32> {
    SIGNALS.filter(move |signal| mask & bit(*signal) != 0)
}

/// A `siginfo_t`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignalInfo(pub [u64; 16]);

impl SignalInfo {
    pub fn new(number: i32, code: i32, address: u64) -> SignalInfo {
        let mut words = [0; 16];
        words[..3].copy_from_slice(&[number as u64, u64::from(code as u32), address]);
        SignalInfo(words)
    }

    pub fn number(&self) -> i32 {
        self.0[0] as i32
    }

    pub fn code(&self) -> i32 {
        self.0[1] as i32
    }

    /// Whether an instruction has raised it. The kernel also sends these numbers at times of its own.
    pub(crate) fn is_fault(&self) -> bool {
        const TRAP_PERF: i32 = 6;
        const ASYNCHRONOUS_CAUSES: [(i32, i32); 2] = [(libc::SIGTRAP, TRAP_PERF), (libc::SIGBUS, libc::BUS_MCEERR_AO)];
        bit(self.number()) & FAULTS != 0
            && self.code() > 0
            && !ASYNCHRONOUS_CAUSES.contains(&(self.number(), self.code()))
    }

    /// The number of the 64-bit call, if it is from a seccomp filter.
    fn trapped_call(&self) -> Option<i64> {
        const SYS_SECCOMP: i32 = 1;
        const AUDIT_ARCH_X86_64: u64 = 0xc000_003e;
        let is_trap = (self.number(), self.code(), self.0[3] >> 32) == (libc::SIGSYS, SYS_SECCOMP, AUDIT_ARCH_X86_64);
        is_trap.then_some((self.0[3] as i32).into())
    }
}

/// What the processor reported at a thread's last exception. Every frame repeats it.
#[derive(Clone, Copy, Default)]
pub struct Exception {
    trap: u64,
    error: u64,
    /// The address of the last page fault.
    address: u64,
}

pub struct ThreadSignals {
    pub caught: CaughtSignals,
    pub mask: u64,
    /// The mask to come back to, when a call such as `sigsuspend` was interrupted under a temporary one.
    pub saved_mask: Option<u64>,
    pub alternate_stack: AlternateStack,
    exception: Exception,
}

impl ThreadSignals {
    pub fn new(mask: u64, attention: Arc<AtomicBool>) -> ThreadSignals {
        ThreadSignals {
            caught: CaughtSignals::new(attention),
            mask,
            saved_mask: None,
            alternate_stack: AlternateStack::default(),
            exception: Exception::default(),
        }
    }
}
