//! Which instructions the guest's CPU has.

mod table;

use iced_x86::{Code, CpuidFeature};
pub use table::extension_of;

/// An instruction-set extension beyond baseline x86-64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feature {
    CompareExchange16,
    LahfSahf,
    Popcnt,
    Sse3,
    Ssse3,
    Sse41,
    Sse42,
    Aes,
    Pclmul,
    Avx,
    Avx2,
    Bmi1,
    Bmi2,
    F16c,
    Fma,
    Lzcnt,
    Movbe,
    Xsave,
    FsGsBase,
    Rdtscp,
    Rdpid,
    Adx,
    Sha,
    Rdrand,
    Rdseed,
    UserMsr,
    Sse4a,
    Xsavec,
    Clflushopt,
    Clwb,
    Gfni,
    Vaes,
    Vpclmul,
    AvxVnni,
    Avx512F,
    Avx512Cd,
    Avx512Bw,
    Avx512Dq,
    Avx512Vl,
    Avx512Ifma,
    Avx512Vbmi,
    Avx512Vbmi2,
    Avx512Vnni,
    Avx512Bitalg,
    Avx512Vpopcntdq,
    Avx512Bf16,
    Avx512Vp2intersect,
    Clzero,
    /// Only CPUID tells of it: the instruction is a hint, which is accepted without it.
    Prefetchw,
}

/// A set of extensions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u64);

impl Features {
    pub const BASELINE: Features = Features(0);
    pub const V2: Features = {
        use Feature::*;
        Features::BASELINE.with(&[CompareExchange16, LahfSahf, Popcnt, Sse3, Ssse3, Sse41, Sse42])
    };
    pub const V3: Features = {
        use Feature::*;
        Features::V2.with(&[Aes, Pclmul, Avx, Avx2, Bmi1, Bmi2, F16c, Fma, Lzcnt, Movbe, Xsave, FsGsBase, Rdtscp])
    };
    pub const V4: Features = {
        use Feature::*;
        Features::V3.with(&[Avx512F, Avx512Cd, Avx512Bw, Avx512Dq, Avx512Vl])
    };
    /// All that plait implements.
    pub const MAX: Features = {
        use Feature::*;
        Features::V4
            .with(&[Rdpid, Adx, Sha, Rdrand, Rdseed, Clflushopt, Clwb, Clzero, Prefetchw])
            .with(&[Sse4a, Xsavec, Gfni, Vaes, Vpclmul, AvxVnni, Avx512Ifma, Avx512Vbmi, Avx512Vbmi2, Avx512Vnni])
            .with(&[Avx512Bitalg, Avx512Vpopcntdq, Avx512Bf16, Avx512Vp2intersect])
    };

    pub const fn with(self, more: &[Feature]) -> Features {
        match more {
            [] => self,
            [first, rest @ ..] => Features(self.0 | 1 << *first as u8).with(rest),
        }
    }

    pub const fn has(self, feature: Feature) -> bool {
        self.0 >> feature as u8 & 1 == 1
    }

    pub const fn includes(self, other: Features) -> bool {
        self.0 & other.0 == other.0
    }

    pub const fn shared_with(self, other: Features) -> Features {
        Features(self.0 & other.0)
    }

    pub const fn without(self, fewer: &[Feature]) -> Features {
        Features(self.0 & !Features::BASELINE.with(fewer).0)
    }

    pub const fn union(self, other: Features) -> Features {
        Features(self.0 | other.0)
    }

    pub const fn difference(self, other: Features) -> Features {
        Features(self.0 & !other.0)
    }

    /// Whether a CPU with these extensions has the instruction.
    pub fn admit(self, code: Code) -> bool {
        Features::needed_by(code).is_some_and(|needed| self.includes(needed))
    }

    /// The extensions that the instruction belongs to, unless one of them is no [`Feature`].
    pub fn needed_by(code: Code) -> Option<Features> {
        // The decoder does not know that the first 64-bit processors lacked these two.
        if matches!(code, Code::Lahf | Code::Sahf) {
            return Some(Features::BASELINE.with(&[Feature::LahfSahf]));
        }
        let add = |needed: Features, &extension| Some(needed.union(Features::required_for(extension)?));
        code.cpuid_features().iter().try_fold(Features::BASELINE, add)
    }

    /// The least set that has one of the decoder's extensions, if plait implements it.
    fn required_for(extension: CpuidFeature) -> Option<Features> {
        use CpuidFeature as C;
        let feature = match extension {
            C::INTEL8086 | C::INTEL186 | C::INTEL286 | C::INTEL386 | C::INTEL486 | C::X64 | C::CMOV | C::CPUID => None,
            C::FPU | C::FPU287 | C::FPU387 | C::MMX | C::SSE | C::SSE2 | C::FXSR | C::CX8 | C::CLFSH => None,
            C::MULTIBYTENOP | C::PAUSE | C::SYSCALL | C::TSC | C::MSR | C::RDPMC | C::PREFETCHW => None,
            C::CMPXCHG16B => Some(Feature::CompareExchange16),
            C::POPCNT => Some(Feature::Popcnt),
            C::SSE3 => Some(Feature::Sse3),
            C::SSSE3 => Some(Feature::Ssse3),
            C::SSE4_1 => Some(Feature::Sse41),
            C::SSE4_2 => Some(Feature::Sse42),
            C::AES => Some(Feature::Aes),
            C::PCLMULQDQ => Some(Feature::Pclmul),
            C::AVX => Some(Feature::Avx),
            C::AVX2 => Some(Feature::Avx2),
            C::BMI1 => Some(Feature::Bmi1),
            C::BMI2 => Some(Feature::Bmi2),
            C::F16C => Some(Feature::F16c),
            C::FMA => Some(Feature::Fma),
            C::LZCNT => Some(Feature::Lzcnt),
            C::MOVBE => Some(Feature::Movbe),
            C::XSAVE => Some(Feature::Xsave),
            C::FSGSBASE => Some(Feature::FsGsBase),
            C::RDTSCP => Some(Feature::Rdtscp),
            C::RDPID => Some(Feature::Rdpid),
            C::ADX => Some(Feature::Adx),
            C::SHA => Some(Feature::Sha),
            C::RDRAND => Some(Feature::Rdrand),
            C::RDSEED => Some(Feature::Rdseed),
            C::SSE4A => Some(Feature::Sse4a),
            C::XSAVEC => Some(Feature::Xsavec),
            C::CLFLUSHOPT => Some(Feature::Clflushopt),
            C::CLWB => Some(Feature::Clwb),
            C::CLZERO => Some(Feature::Clzero),
            C::GFNI => Some(Feature::Gfni),
            C::VAES => Some(Feature::Vaes),
            C::VPCLMULQDQ => Some(Feature::Vpclmul),
            C::AVX_VNNI => Some(Feature::AvxVnni),
            C::AVX512F => Some(Feature::Avx512F),
            C::AVX512CD => Some(Feature::Avx512Cd),
            C::AVX512BW => Some(Feature::Avx512Bw),
            C::AVX512DQ => Some(Feature::Avx512Dq),
            C::AVX512VL => Some(Feature::Avx512Vl),
            C::AVX512_IFMA => Some(Feature::Avx512Ifma),
            C::AVX512_VBMI => Some(Feature::Avx512Vbmi),
            C::AVX512_VBMI2 => Some(Feature::Avx512Vbmi2),
            C::AVX512_VNNI => Some(Feature::Avx512Vnni),
            C::AVX512_BITALG => Some(Feature::Avx512Bitalg),
            C::AVX512_VPOPCNTDQ => Some(Feature::Avx512Vpopcntdq),
            C::AVX512_BF16 => Some(Feature::Avx512Bf16),
            C::AVX512_VP2INTERSECT => Some(Feature::Avx512Vp2intersect),
            _ => return None,
        };
        Some(Features::BASELINE.with(feature.as_slice()))
    }
}
