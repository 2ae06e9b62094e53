//! The interface to the host back end: the JIT, and all else that is written in the host's instructions.
//!
//! The back end's directory is private, and the rest of the runtime uses only the names below. One for another
//! instruction set would stand beside it, and supply the same names and the probes of [`access`](crate::memory::access).

mod liveness;
mod lower;
mod reg_set;
mod stack_adjustments;
#[cfg(target_arch = "x86_64")]
mod x86_64;

#[cfg(target_arch = "x86_64")]
use x86_64 as back_end;

// The JIT.
pub use back_end::HostCompiler;
pub(crate) use back_end::{
    CacheAccess, CodeCache, Encoder, InstalledCode, JitEntry, count_instructions, has_only_sse, new_jit,
};
pub(crate) use back_end::{holds_vectors_of, vector_bytes};
// Code that outlasts its process.
pub use back_end::CachedBlock;
pub(crate) use back_end::{
    CachedEntry, Image, LinkOptions, ObjectLayout, Source, StoredBlock, Words, fingerprint, link, write_indirect_target,
};
// What the EPIC core needs in order to take over from the JIT's code.
pub(crate) use lower::{Deoptimisation, Deoptimisations, borrowed_registers};
// Single operations, for the interpreters.
pub use back_end::Thunk;
// What a `fork` does about generated code.
pub(crate) use back_end::CodeForChild;
// What a signal handler does about generated code.
pub(crate) use back_end::is_in_generated_code;
pub use back_end::{claim_fault, fault_cause, interrupt};
// What the host's CPU is and has.
pub(crate) use back_end::{always_saves_x87_pointers, avx512_places, cpuid, descriptors, mxcsr_mask, native, uncapped};
pub use back_end::{cap, detected, features, runnable};
// Entering the kernel.
pub(crate) use back_end::{Completion, syscall};

use crate::tier::{Chaining, Tier};

/// What holds for all the code in one cache.
#[derive(Clone, Copy, Default)]
pub(crate) struct JitOptions {
    pub cache_bytes: usize,
    /// Where the cache should lie, or 0 to leave that to the kernel.
    pub cache_address: u64,
    pub alat_entries: usize,
    /// System calls that translated code may make by itself.
    pub direct_syscalls: &'static [i64],
    pub clock: ClockUse,
    /// Whether threads have counters and a buffer.
    pub has_counters: bool,
    /// How wide the guest's vector registers are. What lies above that is never looked at.
    pub vector_bytes: u8,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ClockUse {
    #[default]
    Unused,
    Advanced,
    /// Each block also looks whether it fits before the deadline.
    Checked,
}

/// How to compile one region.
#[derive(Clone, Copy)]
pub(crate) struct RegionOptions {
    pub tier: Tier,
    /// Whether it is hot, and [`has_only_sse`] held before it was translated.
    pub has_only_sse: bool,
    pub chaining: Chaining,
    /// Whether indirect jumps are known to go to its head.
    pub is_indirect_target: bool,
    /// Whether someone will look at the temporaries once it has run.
    pub keeps_temporaries: bool,
    /// Whether it may be recorded for an image.
    pub is_movable: bool,
}

impl RegionOptions {
    /// For a region that is run by itself.
    pub fn unchained(tier: Tier) -> RegionOptions {
        RegionOptions {
            tier,
            has_only_sse: false,
            chaining: Chaining::Off,
            is_indirect_target: false,
            keeps_temporaries: false,
            is_movable: false,
        }
    }
}
