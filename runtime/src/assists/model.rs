//! The CPU that the guest sees, as `--cpu` and `--user-msr` choose it.

use std::fmt;
use std::str::FromStr;

use plait_frontend::features::{Feature, Features};

use super::UserMsr;
use super::saved_state::{self, AVX, SSE, X87};
use crate::host;

/// Processors of x86-64-v3's age have these, but the level does not require them. Firmware, a hypervisor or an older
/// kernel may withhold one, and the guest then loses only that.
const OPTIONAL: &[Feature] = &[Feature::Aes, Feature::Pclmul, Feature::FsGsBase, Feature::Rdtscp];

/// A set of extensions that has a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Baseline,
    V2,
    V3,
    /// Everything that plait implements and the host can carry.
    Max,
}

impl Level {
    pub const ALL: [Level; 4] = [Level::Baseline, Level::V2, Level::V3, Level::Max];

    pub fn name(self) -> &'static str {
        ["x86-64", "x86-64-v2", "x86-64-v3", "max"][self as usize]
    }

    /// None if the host cannot carry the level.
    fn features(self, host: Features) -> Option<Features> {
        let wanted = [Features::BASELINE, Features::V2, Features::V3, Features::MAX][self as usize];
        (self == Level::Max || host.includes(wanted.without(OPTIONAL))).then_some(wanted.shared_with(host))
    }

    fn default_on(host: Features) -> Level {
        [Level::V3, Level::V2].into_iter().find(|level| level.features(host).is_some()).unwrap_or(Level::Baseline)
    }
}

/// x86-64-v3, or the highest level that the host can carry.
impl Default for Level {
    fn default() -> Level {
        Level::default_on(host::features())
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl FromStr for Level {
    type Err = String;

    fn from_str(name: &str) -> Result<Level, String> {
        let level = Level::ALL.into_iter().find(|level| level.name() == name);
        level.ok_or_else(|| format!("the CPU levels are {}", Level::ALL.map(Level::name).join(", ")))
    }
}

/// The guest's CPU. CPUID, saved state, signal frames and the auxiliary vector are all derived from it.
#[derive(Clone, Debug)]
pub struct Model {
    pub(super) level: Level,
    features: Features,
    pub(super) user_msrs: Vec<UserMsr>,
}

impl Model {
    /// Fails if the host cannot carry the level, or if two MSRs have one index.
    pub fn new(level: Level, user_msrs: Vec<UserMsr>) -> Result<Model, String> {
        Model::on(host::features(), level, user_msrs)
    }

    fn on(host: Features, level: Level, mut user_msrs: Vec<UserMsr>) -> Result<Model, String> {
        let Some(features) = level.features(host) else {
            return Err(format!("this CPU cannot carry {level}; its highest level is {}", Level::default_on(host)));
        };
        user_msrs.sort_by_key(|msr| msr.index);
        if let Some(pair) = user_msrs.windows(2).find(|pair| pair[0].index == pair[1].index) {
            return Err(format!("user MSR {:#x} is given twice", pair[0].index));
        }
        let features = if user_msrs.is_empty() { features } else { features.with(&[Feature::UserMsr]) };
        Ok(Model { level, features, user_msrs })
    }

    pub fn level(&self) -> Level {
        self.level
    }

    /// The extensions that the guest can use.
    pub fn features(&self) -> Features {
        self.features
    }

    /// XCR0: the components of [`saved_state`](super::saved_state) that it has.
    pub fn state_components(&self) -> u64 {
        X87 | SSE | if self.features.has(Feature::Avx) { AVX } else { 0 }
    }

    /// The size of an `xsave` image of all its state, if it has that instruction.
    pub(crate) fn xsave_bytes(&self) -> Option<usize> {
        self.features.has(Feature::Xsave).then(|| saved_state::bytes(self.state_components()))
    }

    /// `AT_HWCAP` and `AT_HWCAP2`.
    pub(crate) fn hardware_capabilities(&self) -> [u64; 2] {
        const HWCAP2_FSGSBASE: u64 = 2;
        let [.., edx] = self.cpuid(1, 0);
        [edx.into(), if self.features.has(Feature::FsGsBase) { HWCAP2_FSGSBASE } else { 0 }]
    }
}

impl Default for Model {
    fn default() -> Model {
        let level = Level::default();
        Model { level, features: level.features(host::features()).unwrap_or_default(), user_msrs: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_above_the_host_is_refused_and_is_not_the_default() {
        let host = Features::V2.with(&[Feature::Aes]);
        assert_eq!(Level::default_on(host), Level::V2);
        assert!(Model::on(host, Level::V3, Vec::new()).unwrap_err().contains("x86-64-v2"));
        assert_eq!(Model::on(host, Level::Max, Vec::new()).unwrap().features(), host);
    }

    #[test]
    fn a_host_without_an_optional_extension_loses_only_that() {
        for &feature in OPTIONAL {
            let host = Features::MAX.without(&[feature]);
            let model = Model::on(host, Level::default_on(host), Vec::new()).unwrap();
            assert_eq!(model.features(), Features::V3.without(&[feature]));
        }
    }

    #[test]
    fn cpuid_does_not_depend_on_the_host() {
        let [lesser, greater] = [Features::V3.without(&[Feature::FsGsBase]), Features::MAX]
            .map(|host| Model::on(host, Level::V3, Vec::new()).unwrap());
        for leaf in (0..0x20).chain(0x8000_0000..0x8000_0010) {
            assert_eq!(lesser.cpuid(leaf, 0), greater.cpuid(leaf, 0), "leaf {leaf:#x}");
        }
    }
}
