//! Every CPU that has a name.
//!
//! Processors have gcc's names for them, and the signature and caches of one part of that kind. Extensions that plait
//! does not implement, such as TSX, are left out.

use plait_frontend::features::Feature::*;
use plait_frontend::features::Features;

use super::identity::{Caches, Identity, Vendor};

#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: &'static str,
    pub kind: Kind,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    Level(Features),
    Processor(Features, Identity),
    /// All that a guest can be given on this host.
    Max,
    /// The host's own.
    Native,
}

const CORE2: Features = Features::BASELINE.with(&[CompareExchange16, LahfSahf, Sse3, Ssse3]);
const NEHALEM: Features = Features::V2.with(&[Rdtscp]);
const WESTMERE: Features = NEHALEM.with(&[Aes, Pclmul]);
const SANDY_BRIDGE: Features = WESTMERE.with(&[Avx, Xsave]);
const IVY_BRIDGE: Features = SANDY_BRIDGE.with(&[F16c, FsGsBase, Rdrand]);
const HASWELL: Features = IVY_BRIDGE.union(Features::V3);
const BROADWELL: Features = HASWELL.with(&[Adx, Rdseed, Prefetchw]);
const SKYLAKE: Features = BROADWELL.with(&[Clflushopt, Xsavec]);
const SKYLAKE_SERVER: Features = SKYLAKE.union(Features::V4).with(&[Clwb]);
const CASCADE_LAKE: Features = SKYLAKE_SERVER.with(&[Avx512Vnni]);
const COOPER_LAKE: Features = CASCADE_LAKE.with(&[Avx512Bf16]);
const CANNON_LAKE: Features = SKYLAKE.union(Features::V4).with(&[Avx512Ifma, Avx512Vbmi, Sha]);
const ICE_LAKE: Features =
    CANNON_LAKE.with(&[Avx512Vbmi2, Avx512Vnni, Avx512Bitalg, Avx512Vpopcntdq, Gfni, Vaes, Vpclmul, Rdpid]);
const ICE_LAKE_SERVER: Features = ICE_LAKE.with(&[Clwb]);
const TIGER_LAKE: Features = ICE_LAKE_SERVER.with(&[Avx512Vp2intersect]);
const ALDER_LAKE: Features = SKYLAKE.union(TREMONT).with(&[AvxVnni, Vaes, Vpclmul]);

const BONNELL: Features = CORE2.with(&[Movbe]);
const SILVERMONT: Features = WESTMERE.with(&[Movbe, Rdrand, Prefetchw]);
const GOLDMONT: Features = SILVERMONT.with(&[Sha, Xsave, Xsavec, Rdseed, Clflushopt, FsGsBase]);
const GOLDMONT_PLUS: Features = GOLDMONT.with(&[Rdpid]);
const TREMONT: Features = GOLDMONT_PLUS.with(&[Clwb, Gfni]);

const ZEN: Features = SKYLAKE.with(&[Sse4a, Sha, Clzero]);
const ZEN2: Features = ZEN.with(&[Clwb, Rdpid]);
const ZEN3: Features = ZEN2.with(&[Vaes, Vpclmul]);
const ZEN4: Features = ZEN3.union(ICE_LAKE).with(&[Avx512Bf16]);
const ZEN5: Features = ZEN4.with(&[AvxVnni, Avx512Vp2intersect]);

const FAST_STRINGS: bool = true;
const SLOW_STRINGS: bool = false;
const NONE: (u32, u32) = (0, 0);

/// The levels come first, and processors in order of age within each line.
#[rustfmt::skip]
pub static CATALOGUE: &[Entry] = &[
    Entry { name: "x86-64", kind: Kind::Level(Features::BASELINE) },
    Entry { name: "x86-64-v2", kind: Kind::Level(Features::V2) },
    Entry { name: "x86-64-v3", kind: Kind::Level(Features::V3) },
    Entry { name: "x86-64-v4", kind: Kind::Level(Features::V4) },
    intel("core2",          CORE2,           0x0_06fb, SLOW_STRINGS, [(32, 8),  (32, 8), (4096, 16), NONE]),
    intel("nehalem",        NEHALEM,         0x1_06a5, SLOW_STRINGS, [(32, 8),  (32, 4), (256, 8),   (8192, 16)]),
    intel("westmere",       WESTMERE,        0x2_06c2, SLOW_STRINGS, [(32, 8),  (32, 4), (256, 8),   (12288, 16)]),
    intel("sandybridge",    SANDY_BRIDGE,    0x2_06a7, SLOW_STRINGS, [(32, 8),  (32, 8), (256, 8),   (8192, 16)]),
    intel("ivybridge",      IVY_BRIDGE,      0x3_06a9, FAST_STRINGS, [(32, 8),  (32, 8), (256, 8),   (8192, 16)]),
    intel("haswell",        HASWELL,         0x3_06c3, FAST_STRINGS, [(32, 8),  (32, 8), (256, 8),   (8192, 16)]),
    intel("broadwell",      BROADWELL,       0x3_06d4, FAST_STRINGS, [(32, 8),  (32, 8), (256, 8),   (4096, 16)]),
    intel("skylake",        SKYLAKE,         0x5_06e3, FAST_STRINGS, [(32, 8),  (32, 8), (256, 4),   (8192, 16)]),
    intel("skylake-avx512", SKYLAKE_SERVER,  0x5_0654, FAST_STRINGS, [(32, 8),  (32, 8), (1024, 16), (33792, 11)]),
    intel("cannonlake",     CANNON_LAKE,     0x6_0663, FAST_STRINGS, [(32, 8),  (32, 8), (256, 4),   (4096, 16)]),
    intel("cascadelake",    CASCADE_LAKE,    0x5_0657, FAST_STRINGS, [(32, 8),  (32, 8), (1024, 16), (36608, 11)]),
    intel("icelake-client", ICE_LAKE,        0x7_06e5, FAST_STRINGS, [(48, 12), (32, 8), (512, 8),   (8192, 16)]),
    intel("cooperlake",     COOPER_LAKE,     0x5_065b, FAST_STRINGS, [(32, 8),  (32, 8), (1024, 16), (39424, 11)]),
    intel("tigerlake",      TIGER_LAKE,      0x8_06c1, FAST_STRINGS, [(48, 12), (32, 8), (1280, 20), (12288, 12)]),
    intel("rocketlake",     ICE_LAKE,        0xa_0671, FAST_STRINGS, [(48, 12), (32, 8), (512, 8),   (16384, 16)]),
    intel("icelake-server", ICE_LAKE_SERVER, 0x6_06a6, FAST_STRINGS, [(48, 12), (32, 8), (1280, 20), (55296, 12)]),
    intel("alderlake",      ALDER_LAKE,      0x9_0672, FAST_STRINGS, [(48, 12), (32, 8), (1280, 10), (30720, 12)]),
    intel("bonnell",        BONNELL,         0x1_06ca, SLOW_STRINGS, [(24, 6),  (32, 8), (512, 8),   NONE]),
    intel("silvermont",     SILVERMONT,      0x3_0678, FAST_STRINGS, [(24, 6),  (32, 8), (1024, 16), NONE]),
    intel("goldmont",       GOLDMONT,        0x5_06c9, FAST_STRINGS, [(24, 6),  (32, 8), (1024, 16), NONE]),
    intel("goldmont-plus",  GOLDMONT_PLUS,   0x7_06a1, FAST_STRINGS, [(24, 6),  (32, 8), (4096, 16), NONE]),
    intel("tremont",        TREMONT,         0x8_0665, FAST_STRINGS, [(32, 8),  (32, 8), (4608, 12), NONE]),
    amd("znver1",           ZEN,            0x80_0f12, SLOW_STRINGS, [(32, 8),  (64, 4), (512, 8),   (8192, 16)]),
    amd("znver2",           ZEN2,           0x83_0f10, SLOW_STRINGS, [(32, 8),  (32, 8), (512, 8),   (16384, 16)]),
    amd("znver3",           ZEN3,           0xa0_0f11, FAST_STRINGS, [(32, 8),  (32, 8), (512, 8),   (32768, 16)]),
    amd("znver4",           ZEN4,           0xa1_0f11, FAST_STRINGS, [(32, 8),  (32, 8), (1024, 8),  (32768, 16)]),
    amd("znver5",           ZEN5,           0xb0_0f21, FAST_STRINGS, [(48, 12), (32, 8), (1024, 16), (32768, 16)]),
    Entry { name: "max", kind: Kind::Max },
    Entry { name: "native", kind: Kind::Native },
];

const fn intel(name: &'static str, set: Features, signature: u32, has_fast_strings: bool, caches: Caches) -> Entry {
    Entry { name, kind: Kind::Processor(set, Identity { vendor: Vendor::Intel, signature, caches, has_fast_strings }) }
}

const fn amd(name: &'static str, set: Features, signature: u32, has_fast_strings: bool, caches: Caches) -> Entry {
    Entry { name, kind: Kind::Processor(set, Identity { vendor: Vendor::Amd, signature, caches, has_fast_strings }) }
}

#[cfg(test)]
mod tests {
    use super::super::identity::LINE_BYTES;
    use super::*;

    #[test]
    fn each_processor_could_be_built() {
        for Entry { name, kind } in CATALOGUE {
            let Kind::Processor(features, identity) = kind else { continue };
            assert_eq!(features.with_prerequisites(), *features, "{name}");
            for cache in (0..4).filter_map(|index| identity.cache(index)) {
                assert_eq!(cache.sets() * cache.ways * LINE_BYTES, cache.kib * 1024, "{name}");
            }
        }
    }
}
