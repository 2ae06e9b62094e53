//! What each extension is called, and which others it builds on.

use std::str::FromStr;

use iced_x86::{Code, CpuidFeature};

use super::Feature::{self, *};
use super::Features;

/// An extension, its name in gcc's `-m` options, its name in the manuals, and those that no CPU has it without. The rows
/// are in the order of the enum.
const ROWS: [(Feature, &str, &str, &[Feature]); Prefetchw as usize + 1] = [
    (CompareExchange16, "cx16", "CMPXCHG16B", &[]),
    (LahfSahf, "sahf", "LAHF-SAHF", &[]),
    (Popcnt, "popcnt", "POPCNT", &[]),
    (Sse3, "sse3", "SSE3", &[]),
    (Ssse3, "ssse3", "SSSE3", &[Sse3]),
    (Sse41, "sse4.1", "SSE4.1", &[Ssse3]),
    (Sse42, "sse4.2", "SSE4.2", &[Sse41]),
    (Aes, "aes", "AES", &[]),
    (Pclmul, "pclmul", "PCLMULQDQ", &[]),
    (Avx, "avx", "AVX", &[Sse42, Xsave]),
    (Avx2, "avx2", "AVX2", &[Avx]),
    (Bmi1, "bmi", "BMI1", &[]),
    (Bmi2, "bmi2", "BMI2", &[]),
    (F16c, "f16c", "F16C", &[Avx]),
    (Fma, "fma", "FMA", &[Avx]),
    (Lzcnt, "lzcnt", "LZCNT", &[]),
    (Movbe, "movbe", "MOVBE", &[]),
    (Xsave, "xsave", "XSAVE", &[]),
    (FsGsBase, "fsgsbase", "FSGSBASE", &[]),
    (Rdtscp, "rdtscp", "RDTSCP", &[]),
    (Rdpid, "rdpid", "RDPID", &[]),
    (Adx, "adx", "ADX", &[]),
    (Sha, "sha", "SHA", &[]),
    (Rdrand, "rdrnd", "RDRAND", &[]),
    (Rdseed, "rdseed", "RDSEED", &[]),
    (UserMsr, "usermsr", "USER_MSR", &[]),
    (Sse4a, "sse4a", "SSE4A", &[Sse3]),
    (Xsavec, "xsavec", "XSAVEC", &[Xsave]),
    (Clflushopt, "clflushopt", "CLFLUSHOPT", &[]),
    (Clwb, "clwb", "CLWB", &[]),
    (Gfni, "gfni", "GFNI", &[]),
    (Vaes, "vaes", "VAES", &[Aes, Avx2]),
    (Vpclmul, "vpclmulqdq", "VPCLMULQDQ", &[Pclmul, Avx]),
    (AvxVnni, "avxvnni", "AVX_VNNI", &[Avx2]),
    (Avx512F, "avx512f", "AVX512F", &[Avx2, F16c, Fma]),
    (Avx512Cd, "avx512cd", "AVX512CD", &[Avx512F]),
    (Avx512Bw, "avx512bw", "AVX512BW", &[Avx512F]),
    (Avx512Dq, "avx512dq", "AVX512DQ", &[Avx512F]),
    (Avx512Vl, "avx512vl", "AVX512VL", &[Avx512F]),
    (Avx512Ifma, "avx512ifma", "AVX512_IFMA", &[Avx512F]),
    (Avx512Vbmi, "avx512vbmi", "AVX512_VBMI", &[Avx512Bw]),
    (Avx512Vbmi2, "avx512vbmi2", "AVX512_VBMI2", &[Avx512Bw]),
    (Avx512Vnni, "avx512vnni", "AVX512_VNNI", &[Avx512F]),
    (Avx512Bitalg, "avx512bitalg", "AVX512_BITALG", &[Avx512Bw]),
    (Avx512Vpopcntdq, "avx512vpopcntdq", "AVX512_VPOPCNTDQ", &[Avx512F]),
    (Avx512Bf16, "avx512bf16", "AVX512_BF16", &[Avx512Bw]),
    (Avx512Vp2intersect, "avx512vp2intersect", "AVX512_VP2INTERSECT", &[Avx512F]),
    (Clzero, "clzero", "CLZERO", &[]),
    (Prefetchw, "prfchw", "PREFETCHW", &[]),
];

impl Feature {
    pub fn all() -> impl Iterator<Item = Feature> {
        ROWS.iter().map(|&(feature, ..)| feature)
    }

    /// As in gcc's `-m` options, and in `--cpu`.
    pub fn name(self) -> &'static str {
        ROWS[self as usize].1
    }

    /// As in the manuals, and in reports.
    pub fn title(self) -> &'static str {
        ROWS[self as usize].2
    }

    /// It, and all that it builds on.
    pub fn with_prerequisites(self) -> Features {
        let prerequisites = ROWS[self as usize].3.iter().map(|feature| feature.with_prerequisites());
        prerequisites.fold(Features::BASELINE.with(&[self]), Features::union)
    }

    /// It, and all that build on it.
    pub fn with_dependents(self) -> Features {
        Feature::all().filter(|other| other.with_prerequisites().has(self)).collect()
    }
}

/// The title of the one extension that the instruction is listed under, even if plait lacks it or every CPU has it.
pub fn extension_of(code: Code) -> String {
    use CpuidFeature::{FPU, FPU287, FPU387, FXSR, MMX, SSE, SSE2};
    let extensions = code.cpuid_features();
    let Some(needed) = Features::needed_by(code) else {
        let unknown = extensions.iter().filter(|&&extension| Features::required_for(extension).is_none());
        return unknown.map(|extension| format!("{extension:?}")).collect::<Vec<_>>().join(" and ");
    };
    // Beside another extension, these only stand for an encoding or a width.
    let principal = needed.iter().min_by_key(|feature| [Avx, Avx512F, Avx512Vl].iter().position(|it| it == feature));
    match (principal, extensions) {
        (Some(feature), _) => feature.title().into(),
        (None, [FPU | FPU287 | FPU387, ..]) => "x87".into(),
        (None, [first @ (MMX | SSE | SSE2 | FXSR), ..]) => format!("{first:?}"),
        (None, _) => "General".into(),
    }
}

/// Takes the name or the title, whatever its case and punctuation.
impl FromStr for Feature {
    type Err = ();

    fn from_str(text: &str) -> Result<Feature, ()> {
        let plain = |text: &str| text.to_ascii_lowercase().replace(['.', '_', '-'], "");
        let wanted = plain(text);
        Feature::all().find(|feature| plain(feature.name()) == wanted || plain(feature.title()) == wanted).ok_or(())
    }
}

impl Features {
    pub fn iter(self) -> impl Iterator<Item = Feature> {
        Feature::all().filter(move |&feature| self.has(feature))
    }

    /// These, and all that they build on.
    pub fn with_prerequisites(self) -> Features {
        self.iter().map(Feature::with_prerequisites).fold(self, Features::union)
    }
}

impl FromIterator<Feature> for Features {
    fn from_iter<I: IntoIterator<Item = Feature>>(features: I) -> Features {
        features.into_iter().fold(Features::BASELINE, |set, feature| set.with(&[feature]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_row_is_at_its_number_and_is_found_by_both_names() {
        for (number, feature) in Feature::all().enumerate() {
            assert_eq!((feature as usize, feature.name().parse()), (number, Ok(feature)));
            assert_eq!(feature.title().parse(), Ok(feature));
        }
    }

    #[test]
    fn each_level_has_what_its_extensions_build_on() {
        for level in [Features::V2, Features::V3, Features::V4, Features::MAX] {
            assert_eq!(level.with_prerequisites(), level);
        }
    }
}
