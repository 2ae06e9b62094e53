//! Where the host's own `xsave` images, as in signal frames, have each component. Vendors differ.

use std::ops::Range;
use std::sync::LazyLock;

use plait_frontend::features::Feature;

use super::features::{cpuid, uncapped};

/// Those of AVX-512's masks, its upper halves and its further vectors, if the host has them.
pub fn avx512_places() -> Option<&'static [Range<usize>; 3]> {
    static PLACES: LazyLock<Option<[Range<usize>; 3]>> = LazyLock::new(|| {
        let place = |[bytes, start, ..]: [u32; 4]| start as usize..(start + bytes) as usize;
        uncapped().has(Feature::Avx512F).then(|| [5, 6, 7].map(|component| place(cpuid(0xd, component))))
    });
    PLACES.as_ref()
}
