//! A hazard-detection automaton (Proebsting and Fraser), built from a machine's description.
//! It says what fits in one cycle.
//!
//! A state stands for the operations that the cycle holds so far. States are made as they are first reached, so that
//! start-up pays nothing for them and a later step costs one table lookup.

use rustc_hash::FxHashMap;

use super::MAX_SLOTS;
use super::layout::{BundleLayout, has_units, lay_out};
use crate::machine::{Demand, Machine};

/// Numbers a set of units, any one of which will do for an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct UnitSetId(u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StateId(u32);

impl StateId {
    pub const EMPTY: StateId = StateId(0);
    const UNEXPLORED: StateId = StateId(u32::MAX);
    const FULL: StateId = StateId(u32::MAX - 1);
}

#[derive(Clone, Default)]
struct StateData {
    unit_sets: Vec<UnitSetId>,
    layouts: Vec<BundleLayout>,
}

#[derive(Clone)]
pub(crate) struct Automaton {
    machine: Machine,
    /// The units of each [`UnitSetId`].
    units: Vec<u32>,
    /// The unit set of each demand, and the same within each cluster.
    anywhere: [UnitSetId; Demand::COUNT],
    by_cluster: Vec<[Option<UnitSetId>; Demand::COUNT]>,
    states: Vec<StateData>,
    by_unit_sets: FxHashMap<Vec<UnitSetId>, StateId>,
    /// A row for each state, with a column for each unit set.
    transitions: Vec<StateId>,
}

impl Automaton {
    /// It accepts operations in slot order, if the machine has templates, and otherwise in any order.
    pub fn new(machine: Machine) -> Automaton {
        let mut units = Vec::new();
        let mut intern = |usable: u32| {
            if !units.contains(&usable) {
                units.push(usable);
            }
            UnitSetId(units.iter().take_while(|&&known| known != usable).count() as u8)
        };
        let anywhere = Demand::all().map(|demand| intern(machine.units_meeting(demand)));
        let mut by_cluster = vec![[None; Demand::COUNT]; machine.clusters];
        for (cluster, unit_sets) in by_cluster.iter_mut().enumerate() {
            for demand in Demand::all() {
                let usable = machine.units_on(cluster) & machine.units_meeting(demand);
                if usable != 0 && lay_out(&machine, &[usable]).is_some() {
                    unit_sets[demand.index()] = Some(intern(usable));
                }
            }
        }
        let transitions = vec![StateId::UNEXPLORED; units.len()];
        let states = vec![StateData::default()];
        let by_unit_sets = FxHashMap::default();
        Automaton { machine, units, anywhere, by_cluster, states, by_unit_sets, transitions }
    }

    /// An automaton with the same unit sets as this unused one, that counts units and knows nothing of templates.
    pub fn without_templates(&self) -> Automaton {
        let mut automaton = self.clone();
        automaton.machine.templates.clear();
        automaton
    }

    pub fn machine(&self) -> &Machine {
        &self.machine
    }

    #[inline]
    pub fn unit_set(&self, demand: Demand) -> UnitSetId {
        self.anywhere[demand.index()]
    }

    /// There is none if the cluster cannot meet the demand.
    pub fn unit_set_on(&self, demand: Demand, cluster: u8) -> Option<UnitSetId> {
        self.by_cluster[usize::from(cluster)][demand.index()]
    }

    fn units(&self, unit_set: UnitSetId) -> u32 {
        self.units[usize::from(unit_set.0)]
    }

    /// The state with one more operation, if it fits. Anything fits in an empty cycle.
    #[inline]
    pub fn step(&mut self, state: StateId, unit_set: UnitSetId) -> Option<StateId> {
        let cell = state.0 as usize * self.units.len() + usize::from(unit_set.0);
        if self.transitions[cell] == StateId::UNEXPLORED {
            self.transitions[cell] = self.explore(state, unit_set).unwrap_or(StateId::FULL);
        }
        let next = self.transitions[cell];
        (next != StateId::FULL).then_some(next)
    }

    /// The bundles that hold the operations of a state.
    #[inline]
    pub(super) fn layouts(&self, state: StateId) -> &[BundleLayout] {
        &self.states[state.0 as usize].layouts
    }

    /// The units that each operation of a state may use.
    pub(super) fn contents(&self, state: StateId) -> impl Iterator<Item = u32> {
        self.states[state.0 as usize].unit_sets.iter().map(|&unit_set| self.units(unit_set))
    }

    #[cold]
    fn explore(&mut self, state: StateId, unit_set: UnitSetId) -> Option<StateId> {
        let mut unit_sets = self.states[state.0 as usize].unit_sets.clone();
        if unit_sets.len() == self.machine.issue_width.min(MAX_SLOTS) {
            return None;
        }
        unit_sets.push(unit_set);
        if self.machine.templates.is_empty() {
            unit_sets.sort_unstable();
        }
        if let Some(&known) = self.by_unit_sets.get(&unit_sets) {
            return Some(known);
        }
        let units: Vec<u32> = unit_sets.iter().map(|&unit_set| self.units(unit_set)).collect();
        if !has_units(&units) {
            return None;
        }
        let layouts = lay_out(&self.machine, &units)?;
        let next = StateId(self.states.len() as u32);
        self.by_unit_sets.insert(unit_sets.clone(), next);
        self.states.push(StateData { unit_sets, layouts });
        self.transitions.resize(self.states.len() * self.units.len(), StateId::UNEXPLORED);
        Some(next)
    }
}
