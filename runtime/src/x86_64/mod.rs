//! Everything that depends on the host being x86-64.

mod assembler;
mod cache;
mod compiler;
pub(crate) mod descriptors;
mod emit;
mod executable;
mod features;
mod kernel;
mod placement;
mod points;
pub(crate) mod probes;
mod routines;
pub mod signals;
pub(crate) mod syscall;
mod thread;

pub(crate) use cache::{CodeCache, Entrance, Installed};
pub use compiler::HostCompiler;
pub(crate) use compiler::count_instructions;
pub use features::host_features;
pub(crate) use features::{host_always_saves_x87_pointers, host_mxcsr_mask};
pub use kernel::Kernel;
pub(crate) use thread::{HostState, PointSource};
