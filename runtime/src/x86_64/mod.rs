//! Everything that depends on the host being x86-64.

mod assembler;
mod cache;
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
pub use features::host_features;
pub(crate) use features::{host_always_saves_x87_pointers, host_mxcsr_mask};
pub use kernel::Kernel;
pub(crate) use thread::{HostState, PointSource};

/// The code that the JIT makes of a hot region, for showing to people.
pub fn host_code(region: &plait_frontend::ir::Region, alat_entries: usize) -> std::io::Result<Vec<u8>> {
    let mut cache = CodeCache::new(*CodeCache::SIZES.start() * 4, alat_entries, &[])?;
    let installed = cache.install(region, true, true);
    Ok(cache.bytes_of(&installed))
}
