//! Keeps the code cache to a small share of the guest's limits on memory, which count it though little of it is used.
//! For the same reason, the heap then grows in small steps.

use super::Syscall;
use crate::dispatcher::Options;
use crate::linux::guest_memory::read_words;
use crate::linux::kernel::MEMORY_LIMITS;
use crate::linux::{SyscallResult, Thread, allocator, kernel};

fn share_of(limit: u64) -> usize {
    ((limit as usize / 8) & !((1 << 20) - 1)).max(*Options::CACHE_SIZES.start())
}

/// The largest cache up to `wanted` that the present limits have room for.
pub fn affordable_cache(wanted: usize) -> usize {
    MEMORY_LIMITS.into_iter().map(kernel::soft_limit).map(share_of).fold(wanted, usize::min)
}

impl Thread {
    /// `setrlimit` and `prlimit64`.
    pub(super) fn set_limit(&self, call: &Syscall) -> SyscallResult {
        let (target, resource, limits) = match call.number {
            libc::SYS_setrlimit => (0, call.args[0], call.args[1]),
            _ => (call.args[0] as u32, call.args[1], call.args[2]),
        };
        if MEMORY_LIMITS.contains(&(resource as u32))
            && (target == 0 || target == std::process::id())
            && let Ok([limit]) = read_words(limits)
        {
            self.process.dispatcher().shrink_cache(share_of(limit));
            allocator::keep_to_small_steps();
        }
        self.forward(call)
    }
}
