//! What was run, and how.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Event;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Setting {
    pub command: Vec<String>,
    pub cpu: String,
    pub machine: String,
    /// What `--only-in` was given. Several names are sorted, and joined by commas.
    pub only_in: Option<String>,
    /// The same, name by name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub matches: Vec<Match>,
    /// Whether the threads that those functions started were counted too.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub with_threads: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub fixed_random: bool,
    /// The value of the option for each part that was simulated: `l1i`, `l1d` and `ll`, or `predictor`, or all four.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub geometry: BTreeMap<String, String>,
    /// `exit N` or `signal N`.
    pub ending: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    pub pattern: String,
    /// The names of those that it matched and that ran, sorted.
    pub functions: Vec<String>,
}

impl Setting {
    pub fn simulates_caches(&self) -> bool {
        self.geometry.contains_key("l1d")
    }

    pub fn simulates_branches(&self) -> bool {
        self.geometry.contains_key("predictor")
    }

    /// An event that was not simulated has the count 0.
    pub fn simulates(&self, event: Event) -> bool {
        use Event::*;
        match event {
            EstimatedCycles => !self.geometry.is_empty(),
            Branches | Mispredictions | IndirectBranches | IndirectMispredictions => self.simulates_branches(),
            _ => self.simulates_caches(),
        }
    }
}
