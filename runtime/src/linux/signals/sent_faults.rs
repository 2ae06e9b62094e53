//! Lets fault signals that were sent, rather than raised by an instruction, be blocked and ignored like any other.
//!
//! The host must not block them while plait might fault, so they interrupt waits and never reach a `signalfd` or another
//! thread. But plait cannot fault inside a system call. So a thread that has once been sent such a signal blocks it
//! around each later call, and hands it back to the kernel meanwhile.

use super::{FAULTS, host, is_interrupt, members};
use crate::linux::{SyscallResult, Thread, lock};

impl Thread {
    /// The fault signals that the host should block during a call that waits under `mask`.
    pub(in crate::linux) fn unwanted_faults(&self, mask: u64) -> u64 {
        let sent = self.signals.caught.ever_held() & FAULTS;
        if sent == 0 {
            return 0;
        }
        let actions = lock(&self.group.actions);
        let ignored = members(sent).filter(|&signal| actions.get(signal).ignores(signal));
        ignored.map(super::bit).fold(sent & mask, |all, bit| all | bit)
    }

    /// Makes a system call that waits under `mask`. `call` must not touch guest memory itself.
    pub(in crate::linux) fn undisturbed(&self, mask: u64, call: impl FnOnce() -> SyscallResult) -> SyscallResult {
        let unwanted = self.unwanted_faults(mask);
        if unwanted == 0 {
            return call();
        }
        host::block(unwanted);
        while let Some(signal) = self.signals.caught.take(unwanted) {
            host::requeue(&signal);
        }
        let outcome = call();
        // Left to the handler, one that stays blocked would call for attention after every call, and so restart the next.
        while let Some(signal) = host::dequeue(unwanted & self.signals.mask) {
            if is_interrupt(&signal) {
                self.call_attention();
            } else {
                self.signals.caught.hold(&signal);
            }
        }
        host::unblock(unwanted);
        outcome
    }
}
