//! The calls by which a guest restricts itself, and with that plait.
//!
//! A seccomp filter knows only the calls that the guest makes. So plait does beforehand what it can, and afterwards does
//! without every call of its own that has a slower way round.

use std::sync::atomic::Ordering::Relaxed;

use super::Syscall;
use crate::linux::signals::ASYNCHRONOUS;
use crate::linux::{Process, SyscallResult, Thread, allocator};

pub const PR_SET_MDWE: i32 = 65;

impl Process {
    /// Whether the guest has given any of its threads a seccomp filter.
    pub fn is_filtered(&self) -> bool {
        self.is_filtered.load(Relaxed)
    }
}

impl Thread {
    /// `seccomp`, and `prctl` with `PR_SET_SECCOMP`.
    pub(super) fn seccomp(&self, call: &Syscall) -> SyscallResult {
        let [first, second, program, ..] = call.args;
        let (mode, strict, filter) = match call.number {
            libc::SYS_prctl => (second as u32, libc::SECCOMP_MODE_STRICT, libc::SECCOMP_MODE_FILTER),
            _ => (first as u32, libc::SECCOMP_SET_MODE_STRICT, libc::SECCOMP_SET_MODE_FILTER),
        };
        // With no program, the guest only asks what the kernel has. A `vfork` child's filter is not its parent's.
        let restricts = mode == strict || mode == filter && program != 0;
        if restricts {
            allocator::keep_to_small_steps();
        }
        if restricts && !self.process.is_filtered() && !self.shares_parent_memory() {
            self.set_host_mask(ASYNCHRONOUS)?;
            if let Err(error) = self.prepare_for_threads() {
                log::info!("cannot prepare for threads before the guest's seccomp filter: {error}");
            }
            self.process.dispatcher().address_space().stop_protecting();
            self.process.save_translations();
            self.process.is_filtered.store(true, Relaxed);
            // The call is made again, once the thread has its mask back.
            self.call_attention();
        }
        self.forward(call)
    }

    /// After `PR_SET_MDWE`, a page that plait has write-protected could not be given back.
    pub(super) fn deny_write_execute(&self, call: &Syscall) -> SyscallResult {
        self.process.dispatcher().address_space().stop_protecting();
        self.forward(call)
    }
}
