//! The sets of extensions that stand for an age, and not for one processor.

use std::fmt;
use std::str::FromStr;

use plait_frontend::features::Features;

use super::OPTIONAL;
use crate::host;

/// A set of extensions that has a name. [`ModelName`](super::ModelName) has all the others that `--cpu` takes.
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

    /// The highest that these extensions make up, short of `Max`.
    pub(super) fn within(features: Features) -> Level {
        let mut levels = [(Level::V3, Features::V3), (Level::V2, Features::V2)].into_iter();
        levels.find(|(_, set)| features.includes(set.difference(OPTIONAL))).map_or(Level::Baseline, |(level, _)| level)
    }
}

/// x86-64-v3, or the host's own level if that is lower.
impl Default for Level {
    fn default() -> Level {
        Level::within(host::features())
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
