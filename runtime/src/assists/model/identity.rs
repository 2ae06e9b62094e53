//! What CPUID tells of a processor beside its extensions. Compilers and libraries choose code and block sizes by it.

use plait_frontend::features::{Feature, Features};

use crate::host;

pub const LINE_BYTES: u32 = 64;
/// The bit of leaf 7's EBX without which C libraries do not use `rep movsb` for long copies.
pub const FAST_STRINGS: u32 = 1 << 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vendor {
    Intel,
    Amd,
}

impl Vendor {
    pub fn id(self) -> &'static str {
        ["GenuineIntel", "AuthenticAMD"][self as usize]
    }

    /// The leaf that lists the caches. Both have the same format.
    pub fn cache_leaf(self) -> u32 {
        [4, 0x8000_001d][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cache {
    pub kib: u32,
    pub ways: u32,
}

impl Cache {
    pub fn sets(self) -> u32 {
        self.kib * 1024 / LINE_BYTES / self.ways
    }
}

/// The KiB and ways of the first-level data and instruction caches, and of the second and third levels. 0 KiB is none.
pub type Caches = [(u32, u32); 4];

/// The kind (data, instruction or unified) and level of each of the [`Caches`], as CPUID encodes them.
pub const CACHE_KINDS: [u32; 4] = [1 | 1 << 5, 2 | 1 << 5, 3 | 2 << 5, 3 | 3 << 5];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub vendor: Vendor,
    /// The family, model and stepping, as in leaf 1.
    pub signature: u32,
    pub caches: Caches,
    pub has_fast_strings: bool,
}

impl Identity {
    /// For a level: an Intel processor of its age.
    pub fn generic(features: Features) -> Identity {
        use Feature::*;
        // Skylake-SP, Haswell, Sandy Bridge and Nehalem: the first with each extension.
        const SIGNATURES: [(Feature, u32); 4] =
            [(Avx512F, 0x5_0654), (Avx2, 0x3_06c3), (Avx, 0x2_06a7), (Sse42, 0x1_06a5)];
        // Every 64-bit Intel CPU has SSE3, so a real model would be taken either to have it or to be a 32-bit one. This
        // model of family 6 was never made, which leaves only the feature bits to go by.
        const NO_REAL_MODEL: u32 = 0x1_0601;
        let newest = SIGNATURES.into_iter().find(|&(feature, _)| features.has(feature));
        Identity {
            vendor: Vendor::Intel,
            signature: newest.map_or(NO_REAL_MODEL, |(_, signature)| signature),
            caches: [(32, 8), (32, 8), (1024, 8), (32 << 10, 16)],
            has_fast_strings: true,
        }
    }

    /// The host's, as far as it tells. That of another vendor is generic, since its signature would mean something else.
    pub fn of_host(features: Features) -> Identity {
        let generic = Identity::generic(features);
        let [_, ebx, ecx, edx] = host::cpuid(0, 0);
        let id = [ebx, edx, ecx].map(u32::to_le_bytes);
        let Some(vendor) = [Vendor::Intel, Vendor::Amd].into_iter().find(|it| it.id().as_bytes() == id.as_flattened())
        else {
            return generic;
        };
        let listed = [0, 1, 2, 3].map(|subleaf| host::cpuid(vendor.cache_leaf(), subleaf));
        let caches = CACHE_KINDS.map(|kind| {
            listed.iter().find(|[eax, ..]| eax & 0xff == kind).map_or((0, 0), |&[_, ebx, ecx, _]| {
                let [ways, partitions, line] = [ebx >> 22, ebx >> 12 & 0x3ff, ebx & 0xfff].map(|less_one| less_one + 1);
                ((u64::from(ways * partitions) * u64::from(line) * (u64::from(ecx) + 1) / 1024) as u32, ways)
            })
        });
        Identity {
            vendor,
            signature: host::cpuid(1, 0)[0],
            caches: if caches[..3].iter().all(|&(kib, _)| kib > 0) { caches } else { generic.caches },
            has_fast_strings: host::cpuid(7, 0)[1] & FAST_STRINGS != 0,
        }
    }

    /// By its index in the [`Caches`].
    pub fn cache(&self, index: usize) -> Option<Cache> {
        self.caches.get(index).filter(|&&(kib, _)| kib > 0).map(|&(kib, ways)| Cache { kib, ways })
    }

    pub fn family_model_stepping(&self) -> [u32; 3] {
        let field = |at: u32, bits: u32| self.signature >> at & ((1 << bits) - 1);
        [field(8, 4) + field(20, 8), field(16, 4) << 4 | field(4, 4), field(0, 4)]
    }
}
