//! What `cpuid` answers. It depends on the model alone, so that a program takes the same paths on every host.

use plait_frontend::features::Feature::{self, *};
use plait_frontend::features::Features;

use super::Model;
use super::saved_state::UPPER_HALVES;

const EAX: usize = 0;
const EBX: usize = 1;
const ECX: usize = 2;
const EDX: usize = 3;
const EXTENDED: u32 = 0x8000_0000;

/// An extension's leaf, subleaf, register and bit.
const FEATURE_BITS: &[(Feature, u32, u32, usize, u32)] = &[
    (Sse3, 1, 0, ECX, 0),
    (Pclmul, 1, 0, ECX, 1),
    (Ssse3, 1, 0, ECX, 9),
    (Fma, 1, 0, ECX, 12),
    (CompareExchange16, 1, 0, ECX, 13),
    (Sse41, 1, 0, ECX, 19),
    (Sse42, 1, 0, ECX, 20),
    (Movbe, 1, 0, ECX, 22),
    (Popcnt, 1, 0, ECX, 23),
    (Aes, 1, 0, ECX, 25),
    (Xsave, 1, 0, ECX, 26),
    // The system has enabled it.
    (Xsave, 1, 0, ECX, 27),
    (Avx, 1, 0, ECX, 28),
    (F16c, 1, 0, ECX, 29),
    (Rdrand, 1, 0, ECX, 30),
    (FsGsBase, 7, 0, EBX, 0),
    (Bmi1, 7, 0, EBX, 3),
    (Avx2, 7, 0, EBX, 5),
    (Bmi2, 7, 0, EBX, 8),
    (Rdseed, 7, 0, EBX, 18),
    (Adx, 7, 0, EBX, 19),
    (Sha, 7, 0, EBX, 29),
    (Rdpid, 7, 0, ECX, 22),
    // There is a subleaf 1.
    (UserMsr, 7, 0, EAX, 0),
    (UserMsr, 7, 1, EDX, 15),
    (LahfSahf, EXTENDED + 1, 0, ECX, 0),
    (Lzcnt, EXTENDED + 1, 0, ECX, 5),
    (Rdtscp, EXTENDED + 1, 0, EDX, 27),
];

/// Everything up to SSE2, as on any x86-64.
const BASELINE_EDX: u32 = 0x078b_fbff;
/// `syscall`, no-execute pages and long mode.
const BASELINE_EXTENDED_EDX: u32 = 1 << 11 | 1 << 20 | 1 << 29;
/// C libraries use `rep movsb` for long copies only if they see this.
const FAST_STRINGS: u32 = 1 << 9;
const INVARIANT_CLOCK: u32 = 1 << 8;
const LINE_BYTES: u32 = 64;

/// The kind (data, instruction or unified), level, ways and KiB of each cache.
const CACHES: [[u32; 4]; 4] = [[1, 1, 8, 32], [2, 1, 8, 32], [3, 2, 8, 1024], [3, 3, 16, 32 << 10]];

/// The family, model and stepping of the first CPU with each extension, newest first. Compilers and libraries choose
/// code by them.
const SIGNATURES: [(Feature, u32); 3] = [(Avx2, HASWELL), (Avx, SANDY_BRIDGE), (Sse42, NEHALEM)];
const HASWELL: u32 = 0x3_06c3;
const SANDY_BRIDGE: u32 = 0x2_06a7;
const NEHALEM: u32 = 0x1_06a5;
/// Every 64-bit Intel CPU has SSE3, so a real model would be taken either to have it or to be a 32-bit one. This model
/// of family 6 was never made, which leaves only the feature bits to go by.
const NO_REAL_MODEL: u32 = 0x1_0601;

impl Model {
    /// EAX, EBX, ECX and EDX.
    pub fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let subleaf = if matches!(leaf, 4 | 7 | 0xb | 0xd) { subleaf } else { 0 };
        let features = self.reported_features();
        let mut answer = match (leaf, subleaf) {
            (0, _) => {
                let [ebx, edx, ecx, _] = words("GenuineIntel", 0);
                [if features.has(Xsave) { 0xd } else { 0xb }, ebx, ecx, edx]
            }
            (1, _) => [self.signature(), (LINE_BYTES / 8) << 8, 0, BASELINE_EDX],
            // "See leaf 4."
            (2, _) => [0xff01, 0, 0, 0],
            (4, 0..4) => {
                let [kind, level, ways, kib] = CACHES[subleaf as usize];
                let sets = kib * 1024 / LINE_BYTES / ways;
                [kind | level << 5 | 1 << 8, (ways - 1) << 22 | (LINE_BYTES - 1), sets - 1, 0]
            }
            (7, 0) => [0, FAST_STRINGS, 0, 0],
            // One thread in one core.
            (0xb, 0..2) => [0, 1, (subleaf + 1) << 8 | subleaf, 0],
            (0xb, _) => [0, 0, subleaf & 0xff, 0],
            (0xd, 0) => self
                .xsave_bytes()
                .map_or([0; 4], |bytes| [self.state_components() as u32, bytes as u32, bytes as u32, 0]),
            (0xd, 2) if features.has(Avx) => [UPPER_HALVES.len() as u32, UPPER_HALVES.start as u32, 0, 0],
            (EXTENDED, _) => [EXTENDED + 8, 0, 0, 0],
            (0x8000_0001, _) => [0, 0, 0, BASELINE_EXTENDED_EDX],
            (0x8000_0002..=0x8000_0004, _) => {
                words(&format!("plait {}", self.level), 16 * (leaf - EXTENDED - 2) as usize)
            }
            // The second-level cache again; 6 stands for eight ways.
            (0x8000_0006, _) => [0, 0, CACHES[2][3] << 16 | 6 << 12 | LINE_BYTES, 0],
            (0x8000_0007, _) => [0, 0, 0, INVARIANT_CLOCK],
            // The bits of a virtual and of a physical address.
            (0x8000_0008, _) => [48 << 8 | 46, 0, 0, 0],
            _ => [0; 4],
        };
        for &(feature, its_leaf, its_subleaf, register, bit) in FEATURE_BITS {
            if (its_leaf, its_subleaf) == (leaf, subleaf) && features.has(feature) {
                answer[register] |= 1 << bit;
            }
        }
        answer
    }

    /// Every CPU with AVX2 reports FSGSBASE. Whether the kernel has enabled it shows only in `AT_HWCAP2`.
    fn reported_features(&self) -> Features {
        let features = self.features();
        if features.has(Avx2) { features.with(&[FsGsBase]) } else { features }
    }

    fn signature(&self) -> u32 {
        let newest = SIGNATURES.into_iter().find(|(feature, _)| self.features().has(*feature));
        newest.map_or(NO_REAL_MODEL, |(_, signature)| signature)
    }
}

/// Sixteen bytes of `text`, padded with zeros.
fn words(text: &str, start: usize) -> [u32; 4] {
    let byte = |at: usize| text.as_bytes().get(start + at).copied().unwrap_or(0);
    [0, 4, 8, 12].map(|word| u32::from_le_bytes([0, 1, 2, 3].map(|at| byte(word + at))))
}
