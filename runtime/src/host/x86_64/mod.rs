//! The back end for x86-64 hosts.

mod assembler;
mod cache;
mod call_out;
mod compiler;
pub(crate) mod descriptors;
mod emit;
mod emulation;
mod encodings;
mod executable;
mod features;
mod fork;
mod image;
mod low_memory;
mod placement;
mod probes;
mod registers;
mod routines;
mod signals;
mod state_map;
pub(crate) mod syscall;
mod thread;
mod thunk;
mod vector_slots;
mod xsave_layout;

pub(crate) use cache::{CodeCache, Encoder, InstalledCode, JitEntry, has_only_sse, new_jit};
pub(crate) use call_out::Completion;
pub use compiler::HostCompiler;
pub(crate) use compiler::count_instructions;
pub(crate) use emit::{holds_vectors_of, vector_bytes};
pub(crate) use features::{always_saves_x87_pointers, cpuid, fingerprint, mxcsr_mask, native, uncapped};
pub use features::{cap, detected, features, runnable};
pub(crate) use fork::CodeForChild;
pub use image::CachedBlock;
pub(crate) use image::{
    CachedEntry, Image, LinkOptions, ObjectLayout, Source, StoredBlock, Words, link, write_indirect_target,
};
pub(crate) use signals::is_in_generated_code;
pub use signals::{claim_fault, fault_cause, interrupt};
pub(crate) use thread::CacheAccess;
pub use thunk::Thunk;
pub use xsave_layout::avx512_places;
