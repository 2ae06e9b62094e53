//! Keeps SSE code away from the YMM registers, whose use makes many processors run it slowly.
//!
//! The translator copies vectors whole. But if the guest's code has only SSE instructions, no upper half of the guest's ever
//! changes. So its region is compiled as for a host without AVX, and the upper halves stay in the host's registers throughout.

use plait_frontend::features::{Feature, Features};
use plait_frontend::ir::{Opcode, Region, Size};

use crate::host::RegionOptions;

/// Whether a region that has yet to be translated has vector operations, and all of them are SSE's.
pub fn has_only_sse(lifted: &Region) -> bool {
    let mut vector_ops = lifted.ops.iter().filter(|op| matches!(op.opcode, Opcode::Vector(_))).peekable();
    vector_ops.peek().is_some() && vector_ops.all(|op| op.size == Size::Low128)
}

/// What the region's code may use.
pub fn host_for(host: Features, options: RegionOptions) -> Features {
    if options.has_only_sse { host.without(&[Feature::Avx, Feature::Avx512F]) } else { host }
}
