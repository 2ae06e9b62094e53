//! Which instructions the guest's CPU has.

/// An instruction-set extension beyond baseline x86-64.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    Adx,
    Sha,
    Rdrand,
    Rdseed,
    UserMsr,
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
    pub const MAX: Features = Features::V3.with(&[Feature::Adx, Feature::Sha, Feature::Rdrand, Feature::Rdseed]);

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
}
