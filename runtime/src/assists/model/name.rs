//! What `--cpu` is given: a CPU from the catalogue, and the features to add to it or remove.

use std::fmt;
use std::str::FromStr;

use plait_frontend::features::{Feature, Features};

use super::Level;
use super::bits::feature_called_by_linux;
use super::catalogue::{CATALOGUE, Entry};

/// Such as `haswell` or `x86-64-v2,+aes,-popcnt`. It is parsed and printed in that form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModelName {
    pub(super) base: &'static Entry,
    /// They apply from left to right.
    adjustments: Vec<Adjustment>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Adjustment {
    Add(Feature),
    Remove(Feature),
}

impl ModelName {
    /// Every CPU, unadjusted. The levels come first, and `max` and `native` last.
    pub fn all() -> impl Iterator<Item = ModelName> {
        CATALOGUE.iter().map(|base| ModelName { base, adjustments: Vec::new() })
    }

    /// The features that can be added and removed.
    pub fn adjustable() -> impl Iterator<Item = Feature> {
        // That one comes with the MSRs that it reads.
        Feature::all().filter(|&feature| feature != Feature::UserMsr)
    }

    /// The same CPU with these features too.
    pub fn with(mut self, features: Features) -> ModelName {
        self.adjustments.retain(|&it| !matches!(it, Adjustment::Remove(feature) if features.has(feature)));
        self.adjustments.extend(features.iter().map(Adjustment::Add));
        self
    }

    /// An added feature brings what it builds on, and a removed one takes away what builds on it.
    pub(super) fn adjust(&self, base: Features) -> Features {
        self.adjustments.iter().fold(base, |features, adjustment| match adjustment {
            Adjustment::Add(feature) => features.union(feature.with_prerequisites()),
            Adjustment::Remove(feature) => features.difference(feature.with_dependents()),
        })
    }

    fn plain(name: &str) -> Option<ModelName> {
        ModelName::all().find(|model| model.base.name.eq_ignore_ascii_case(name))
    }
}

impl From<Level> for ModelName {
    fn from(level: Level) -> ModelName {
        ModelName::plain(level.name()).expect("the catalogue has every level")
    }
}

impl FromStr for ModelName {
    type Err = String;

    fn from_str(text: &str) -> Result<ModelName, String> {
        let mut words = text.split(',').map(str::trim);
        let name = words.next().unwrap_or_default();
        let names = || CATALOGUE.iter().map(|entry| entry.name).collect::<Vec<_>>().join(", ");
        let plain = ModelName::plain(name).ok_or_else(|| format!("the CPUs are {}", names()))?;
        Ok(ModelName { adjustments: words.map(str::parse).collect::<Result<_, _>>()?, ..plain })
    }
}

impl FromStr for Adjustment {
    type Err = String;

    fn from_str(word: &str) -> Result<Adjustment, String> {
        let (adjust, name): (fn(Feature) -> Adjustment, _) = match word.split_at_checked(1) {
            Some(("+", name)) => (Adjustment::Add, name),
            Some(("-", name)) => (Adjustment::Remove, name),
            _ => return Err(format!("expected +FEATURE or -FEATURE after a comma, and not {word:?}")),
        };
        let named = name.parse().ok().or_else(|| feature_called_by_linux(name));
        ModelName::adjustable().find(|&feature| Some(feature) == named).map(adjust).ok_or_else(|| {
            let names: Vec<_> = ModelName::adjustable().map(Feature::name).collect();
            format!("{name:?} cannot be switched; the features are {}", names.join(", "))
        })
    }
}

impl fmt::Display for ModelName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.base.name)?;
        self.adjustments.iter().try_for_each(|adjustment| match adjustment {
            Adjustment::Add(feature) => write!(out, ",+{}", feature.name()),
            Adjustment::Remove(feature) => write!(out, ",-{}", feature.name()),
        })
    }
}

#[cfg(test)]
mod tests {
    use plait_frontend::features::Feature::*;

    use super::*;

    fn adjusted(text: &str, base: Features) -> Features {
        text.parse::<ModelName>().unwrap().adjust(base)
    }

    #[test]
    fn an_adjustment_takes_its_relatives_along() {
        assert_eq!(adjusted("x86-64-v2,+fma", Features::V2), Features::V2.with(&[Fma, Avx, Xsave]));
        assert_eq!(adjusted("x86-64-v4,-fma", Features::V4), Features::V3.without(&[Fma]));
        assert_eq!(adjusted("x86-64-v3,-avx,+f16c", Features::V3), Features::V3.without(&[Avx2, Fma]));
    }

    #[test]
    fn every_spelling_is_printed_as_gccs() {
        let name: ModelName = "Haswell,+SHA_NI,-sse4_2,+bmi1,+AVX512-VBMI".parse().unwrap();
        assert_eq!(name.to_string(), "haswell,+sha,-sse4.2,+bmi,+avx512vbmi");
    }
}
