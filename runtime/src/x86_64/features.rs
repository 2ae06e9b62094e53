//! What the host's CPU can execute.

use std::sync::LazyLock;

use plait_frontend::features::{Feature, Features};

pub fn host_features() -> Features {
    static FEATURES: LazyLock<Features> = LazyLock::new(|| {
        let detected =
            [(Feature::Avx, is_x86_feature_detected!("avx")), (Feature::Bmi2, is_x86_feature_detected!("bmi2"))];
        detected
            .iter()
            .filter(|(_, present)| *present)
            .fold(Features::BASELINE, |all, &(feature, _)| all.with(&[feature]))
    });
    *FEATURES
}
