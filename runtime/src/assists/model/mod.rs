//! The CPU that the guest sees, as `--cpu` and `--user-msr` choose it.

mod bits;
mod catalogue;
mod cpuid;
mod cpuinfo;
mod identity;
mod level;
mod name;

use catalogue::Kind;
use identity::Identity;
pub use level::Level;
pub use name::ModelName;
use plait_frontend::features::{Feature, Features};

use super::UserMsr;
use super::saved_state::{self, AVX, AVX512, SSE, X87};
use crate::host;

/// No level of the ABI requires these, and firmware, a hypervisor or an older kernel may withhold one. The guest then
/// loses only that, unless it was asked for by name.
const OPTIONAL: Features = {
    use Feature::*;
    Features::BASELINE.with(&[Aes, Pclmul, FsGsBase, Rdtscp, Rdpid, Rdrand, Rdseed])
};

/// The guest's CPU. CPUID, saved state, signal frames, `/proc/cpuinfo` and the auxiliary vector are all derived from it.
#[derive(Clone, Debug)]
pub struct Model {
    name: ModelName,
    identity: Identity,
    features: Features,
    /// Those in CPUID.
    reported: Features,
    pub(super) user_msrs: Vec<UserMsr>,
}

/// What a guest can be given on this host.
fn available() -> Features {
    // The lifter expresses these in operations that every host has.
    const ALWAYS: &[Feature] = &[Feature::Clflushopt, Feature::Clwb, Feature::Clzero, Feature::Prefetchw];
    let all = host::runnable().with(ALWAYS).shared_with(Features::MAX);
    // Where the kernel has not enabled it, a program finds what it would natively.
    let is_withheld = host::uncapped().has(Feature::Avx2) && !host::uncapped().has(Feature::FsGsBase);
    if is_withheld { all.without(&[Feature::FsGsBase]) } else { all }
}

impl Model {
    /// Fails if the host cannot carry the level, or if two MSRs have one index.
    pub fn new(level: Level, user_msrs: Vec<UserMsr>) -> Result<Model, String> {
        Model::named(level.into(), user_msrs)
    }

    /// The same, for any CPU.
    pub fn named(name: ModelName, user_msrs: Vec<UserMsr>) -> Result<Model, String> {
        Model::within(available(), name)?.with_user_msrs(user_msrs)
    }

    fn within(available: Features, name: ModelName) -> Result<Model, String> {
        let wanted = name.adjust(match name.base.kind {
            Kind::Level(features) | Kind::Processor(features, _) => features,
            Kind::Max if available.has(Feature::Avx2) => available.with(&[Feature::FsGsBase]),
            Kind::Max => available,
            Kind::Native => host::native().shared_with(available),
        });
        let required = wanted.difference(OPTIONAL).with_prerequisites().union(name.adjust(Features::BASELINE));
        if !available.includes(required) {
            let lacking: Vec<_> = required.difference(available).iter().map(Feature::name).collect();
            let (lacking, level) = (lacking.join(", "), Level::within(available));
            return Err(format!("{name} has {lacking}, which plait cannot run on this host; it can run {level}"));
        }
        let features = wanted.shared_with(available);
        let identity = match name.base.kind {
            Kind::Processor(_, identity) => identity,
            Kind::Level(_) | Kind::Max => Identity::generic(features),
            Kind::Native => Identity::of_host(features),
        };
        // CPUID has FSGSBASE whether or not the kernel has enabled it. That shows only in `AT_HWCAP2`.
        let reported = if wanted.has(Feature::FsGsBase) { features.with(&[Feature::FsGsBase]) } else { features };
        Ok(Model { name, identity, features, reported, user_msrs: Vec::new() })
    }

    fn with_user_msrs(self, mut user_msrs: Vec<UserMsr>) -> Result<Model, String> {
        user_msrs.sort_by_key(|msr| msr.index);
        if let Some(pair) = user_msrs.windows(2).find(|pair| pair[0].index == pair[1].index) {
            return Err(format!("user MSR {:#x} is given twice", pair[0].index));
        }
        let more: &[Feature] = if user_msrs.is_empty() { &[] } else { &[Feature::UserMsr] };
        Ok(Model { features: self.features.with(more), reported: self.reported.with(more), user_msrs, ..self })
    }

    /// One that reports the same extensions, but executes all that plait can. It saves the registers of all of them, and
    /// says so in XCR0.
    pub fn permissive(self) -> Model {
        Model { features: self.features.union(available()), ..self }
    }

    pub fn name(&self) -> &ModelName {
        &self.name
    }

    /// As CPUID spells it.
    pub fn vendor(&self) -> &'static str {
        self.identity.vendor.id()
    }

    /// `Max` if that is its name, and otherwise the highest level that it includes.
    pub fn level(&self) -> Level {
        if self.name.base.kind == Kind::Max { Level::Max } else { Level::within(self.reported) }
    }

    /// The extensions that the guest can use.
    pub fn features(&self) -> Features {
        self.features
    }

    /// Those that CPUID tells it of. Only a [permissive](Self::permissive) model lets it use more.
    pub fn reported_features(&self) -> Features {
        self.reported
    }

    /// XCR0: the components of [`saved_state`](super::saved_state) that it has.
    pub fn state_components(&self) -> u64 {
        let with = |feature, components| if self.features.has(feature) { components } else { 0 };
        X87 | SSE | with(Feature::Avx, AVX) | with(Feature::Avx512F, AVX512)
    }

    /// The size of an `xsave` image of all its state, if it has that instruction.
    pub(crate) fn xsave_bytes(&self) -> Option<usize> {
        self.features.has(Feature::Xsave).then(|| saved_state::bytes(self.state_components()))
    }

    /// `AT_HWCAP` and `AT_HWCAP2`.
    pub(crate) fn hardware_capabilities(&self) -> [u64; 2] {
        const HWCAP2_FSGSBASE: u64 = 2;
        let [.., edx] = self.cpuid(1, 0);
        let is_enabled = self.features.shared_with(self.reported).has(Feature::FsGsBase);
        [edx.into(), if is_enabled { HWCAP2_FSGSBASE } else { 0 }]
    }
}

impl Default for Model {
    fn default() -> Model {
        Model::new(Level::default(), Vec::new()).expect("a host can run its own level")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn model(available: Features, name: &str) -> Result<Model, String> {
        Model::within(available, name.parse().unwrap())
    }

    #[test]
    fn a_cpu_that_cannot_be_run_is_refused_and_is_not_the_default() {
        let host = Features::V2.with(&[Feature::Aes]);
        assert_eq!(Level::within(host), Level::V2);
        let refusal = model(host, "sandybridge").unwrap_err();
        assert!(refusal.contains("avx, xsave") && refusal.contains("x86-64-v2"), "{refusal}");
        assert_eq!(model(host, "max").unwrap().features(), host);
    }

    #[test]
    fn a_host_without_an_optional_extension_loses_only_that_unless_it_is_asked_for() {
        for feature in OPTIONAL.iter() {
            let host = Features::MAX.without(&[feature]);
            assert_eq!(Level::within(host), Level::V3);
            assert_eq!(model(host, "x86-64-v3").unwrap().features(), Features::V3.without(&[feature]));
            assert!(model(host, &format!("x86-64-v3,+{}", feature.name())).is_err());
        }
    }

    #[test]
    fn cpuid_does_not_depend_on_the_host() {
        let [lesser, greater] =
            [Features::V3.without(&[Feature::FsGsBase]), Features::MAX].map(|host| model(host, "x86-64-v3").unwrap());
        for leaf in (0..0x20).chain(0x8000_0000..0x8000_0010) {
            assert_eq!(lesser.cpuid(leaf, 0), greater.cpuid(leaf, 0), "leaf {leaf:#x}");
        }
    }
}
