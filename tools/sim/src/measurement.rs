//! What a simulation has found, over all its threads.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::cause::Cycles;
use crate::events::Events;
use crate::stream::CostCentre;

/// Each list of cycles or events in it has an entry for each core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub centres: BTreeMap<CostCentre, Cost>,
    pub events: Vec<Events>,
    pub threads: BTreeMap<u32, ThreadCost>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ThreadCost {
    pub instructions: u64,
    pub cycles: Vec<u64>,
}

/// What was run, and how much of it was left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub command: Vec<String>,
    pub skipped: u64,
    pub reached_limit: bool,
    /// Whether the figures are those of the last `execve`, and nothing was heard after it.
    pub is_cut_short: bool,
    pub unmeasured_children: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cost {
    pub instructions: u64,
    pub cycles: Vec<Cycles>,
}

impl Cost {
    pub fn on_core(&self, core: usize) -> Cycles {
        self.cycles.get(core).copied().unwrap_or_default()
    }
}

impl AddAssign<&Cost> for Cost {
    fn add_assign(&mut self, more: &Cost) {
        self.instructions += more.instructions;
        self.cycles.resize(more.cycles.len(), Cycles::default());
        for (sum, more) in self.cycles.as_flattened_mut().iter_mut().zip(more.cycles.as_flattened()) {
            *sum += more;
        }
    }
}

impl Measurement {
    pub fn total(&self) -> Cost {
        self.grouped(|_| ()).remove(&()).unwrap_or_default()
    }

    /// The sums of the cost centres that have the same key.
    pub fn grouped<'a, Key: Ord>(&'a self, key: impl Fn(&'a CostCentre) -> Key) -> BTreeMap<Key, Cost> {
        let mut groups: BTreeMap<Key, Cost> = BTreeMap::new();
        for (centre, cost) in &self.centres {
            *groups.entry(key(centre)).or_default() += cost;
        }
        groups
    }
}
