//! What a simulation has found, over all its threads.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::cause::Cycles;
use crate::events::Events;
use crate::stream::CostCentre;
use crate::timeline::Timelines;

/// Each list of cycles or events in it has an entry for each core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub centres: BTreeMap<CostCentre, Cost>,
    pub events: Vec<Events>,
    pub threads: BTreeMap<u32, ThreadCost>,
    /// On a multiprocessor, the cycles from the start to the end.
    pub elapsed: Vec<u64>,
    pub timelines: Vec<Timelines>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ThreadCost {
    pub instructions: u64,
    pub cycles: Vec<u64>,
}

/// What was run, and how much of it was left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub command: Vec<String>,
    pub skipped: u64,
    /// How many instructions were timed after those, and left out of the figures.
    pub warm_up: u64,
    /// The names of the functions whose calls were counted, if not everything was.
    pub only_in: Vec<String>,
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
    pub fn new(cores: usize) -> Measurement {
        let (events, timelines) = (vec![Events::default(); cores], vec![Timelines::default(); cores]);
        Measurement { events, elapsed: vec![0; cores], timelines, ..Measurement::default() }
    }

    /// Adds what one thread has spent at a cost centre on `core`. Instructions count only with the first core.
    pub fn charge(&mut self, thread: u32, centre: &CostCentre, instructions: u64, core: usize, cycles: Cycles) {
        let cores = self.events.len();
        let instructions = if core == 0 { instructions } else { 0 };
        let mut cost = Cost { instructions, cycles: vec![Cycles::default(); cores] };
        cost.cycles[core] = cycles;
        *self.centres.entry(centre.clone()).or_default() += &cost;
        let thread =
            self.threads.entry(thread).or_insert_with(|| ThreadCost { instructions: 0, cycles: vec![0; cores] });
        thread.instructions += instructions;
        thread.cycles[core] += cycles.iter().sum::<u64>();
    }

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
