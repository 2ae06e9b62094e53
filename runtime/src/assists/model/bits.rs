//! Where CPUID reports each extension, and what Linux calls it in `/proc/cpuinfo`.

use plait_frontend::features::Feature::{self, *};

pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

/// A leaf, a subleaf and a register.
pub type Word = (u32, u32, usize);

const BASIC: Word = (1, 0, ECX);
const EXTENDED: Word = (0x8000_0001, 0, ECX);

/// An extension's word, bit and flag.
pub const FEATURE_BITS: &[(Feature, Word, u32, &str)] = &[
    (Rdtscp, (0x8000_0001, 0, EDX), 27, "rdtscp"),
    (Sse3, BASIC, 0, "pni"),
    (Pclmul, BASIC, 1, "pclmulqdq"),
    (Ssse3, BASIC, 9, "ssse3"),
    (Fma, BASIC, 12, "fma"),
    (CompareExchange16, BASIC, 13, "cx16"),
    (Sse41, BASIC, 19, "sse4_1"),
    (Sse42, BASIC, 20, "sse4_2"),
    (Movbe, BASIC, 22, "movbe"),
    (Popcnt, BASIC, 23, "popcnt"),
    (Aes, BASIC, 25, "aes"),
    (Xsave, BASIC, 26, "xsave"),
    (Avx, BASIC, 28, "avx"),
    (F16c, BASIC, 29, "f16c"),
    (Rdrand, BASIC, 30, "rdrand"),
    (LahfSahf, EXTENDED, 0, "lahf_lm"),
    (Lzcnt, EXTENDED, 5, "abm"),
    (Sse4a, EXTENDED, 6, "sse4a"),
    (Prefetchw, EXTENDED, 8, "3dnowprefetch"),
    (FsGsBase, (7, 0, EBX), 0, "fsgsbase"),
    (Bmi1, (7, 0, EBX), 3, "bmi1"),
    (Avx2, (7, 0, EBX), 5, "avx2"),
    (Bmi2, (7, 0, EBX), 8, "bmi2"),
    (Avx512F, (7, 0, EBX), 16, "avx512f"),
    (Avx512Dq, (7, 0, EBX), 17, "avx512dq"),
    (Rdseed, (7, 0, EBX), 18, "rdseed"),
    (Adx, (7, 0, EBX), 19, "adx"),
    (Avx512Ifma, (7, 0, EBX), 21, "avx512ifma"),
    (Clflushopt, (7, 0, EBX), 23, "clflushopt"),
    (Clwb, (7, 0, EBX), 24, "clwb"),
    (Avx512Cd, (7, 0, EBX), 28, "avx512cd"),
    (Sha, (7, 0, EBX), 29, "sha_ni"),
    (Avx512Bw, (7, 0, EBX), 30, "avx512bw"),
    (Avx512Vl, (7, 0, EBX), 31, "avx512vl"),
    (Xsavec, (0xd, 1, EAX), 1, "xsavec"),
    (AvxVnni, (7, 1, EAX), 4, "avx_vnni"),
    (Avx512Bf16, (7, 1, EAX), 5, "avx512_bf16"),
    (UserMsr, (7, 1, EDX), 15, "user_msr"),
    (Clzero, (0x8000_0008, 0, EBX), 0, "clzero"),
    (Avx512Vbmi, (7, 0, ECX), 1, "avx512vbmi"),
    (Avx512Vbmi2, (7, 0, ECX), 6, "avx512_vbmi2"),
    (Gfni, (7, 0, ECX), 8, "gfni"),
    (Vaes, (7, 0, ECX), 9, "vaes"),
    (Vpclmul, (7, 0, ECX), 10, "vpclmulqdq"),
    (Avx512Vnni, (7, 0, ECX), 11, "avx512_vnni"),
    (Avx512Bitalg, (7, 0, ECX), 12, "avx512_bitalg"),
    (Avx512Vpopcntdq, (7, 0, ECX), 14, "avx512_vpopcntdq"),
    (Rdpid, (7, 0, ECX), 22, "rdpid"),
    (Avx512Vp2intersect, (7, 0, EDX), 8, "avx512_vp2intersect"),
];

pub fn feature_called_by_linux(name: &str) -> Option<Feature> {
    FEATURE_BITS.iter().find(|(.., flag)| flag.eq_ignore_ascii_case(name)).map(|&(feature, ..)| feature)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host;

    #[test]
    fn every_feature_has_one_bit() {
        for feature in Feature::all() {
            assert_eq!(FEATURE_BITS.iter().filter(|row| row.0 == feature).count(), 1, "{feature:?}");
        }
    }

    #[test]
    fn what_linux_lists_for_the_host_is_at_these_bits() {
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap();
        for &(_, (leaf, subleaf, register), bit, flag) in FEATURE_BITS {
            let is_listed = cpuinfo.split_whitespace().any(|word| word == flag);
            assert!(!is_listed || host::cpuid(leaf, subleaf)[register] >> bit & 1 == 1, "{flag}");
        }
    }
}
