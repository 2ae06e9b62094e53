//! What a simulation has found, over all its threads.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::cause::Cycles;
use crate::events::Events;
use crate::stream::Place;

/// Each list of cycles or events in it has an entry for each core.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub places: BTreeMap<Place, Account>,
    pub events: Vec<Events>,
    /// The instructions and cycles of each.
    pub threads: BTreeMap<u32, (u64, Vec<u64>)>,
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
pub struct Account {
    pub instructions: u64,
    pub cycles: Vec<Cycles>,
}

impl Account {
    pub fn on(&self, core: usize) -> Cycles {
        self.cycles.get(core).copied().unwrap_or_default()
    }
}

impl AddAssign<&Account> for Account {
    fn add_assign(&mut self, more: &Account) {
        self.instructions += more.instructions;
        self.cycles.resize(more.cycles.len(), Cycles::default());
        self.cycles.as_flattened_mut().iter_mut().zip(more.cycles.as_flattened()).for_each(|(sum, more)| *sum += more);
    }
}

impl Measurement {
    pub fn total(&self) -> Account {
        self.grouped(|_| ()).remove(&()).unwrap_or_default()
    }

    /// The sums of the places that have the same key.
    pub fn grouped<'a, Key: Ord>(&'a self, key: impl Fn(&'a Place) -> Key) -> BTreeMap<Key, Account> {
        let mut groups: BTreeMap<Key, Account> = BTreeMap::new();
        self.places.iter().for_each(|(place, account)| *groups.entry(key(place)).or_default() += account);
        groups
    }
}
