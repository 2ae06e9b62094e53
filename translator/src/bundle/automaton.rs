//! An automaton, built from a machine's description, that says what fits in one cycle.
//!
//! A state stands for the operations that the cycle holds so far. States are made as they are first reached, so that
//! start-up pays nothing for them and a later step costs one table lookup.

use plait_frontend::ir::Class;
use rustc_hash::FxHashMap;

use super::MAX_SLOTS;
use super::layout::{Shape, has_units, lay_out};
use crate::machine::{CLASSES, Machine};

/// A set of units, any one of which will do for an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Need(u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State(u32);

impl State {
    pub const EMPTY: State = State(0);
    const UNEXPLORED: State = State(u32::MAX);
    const FULL: State = State(u32::MAX - 1);
}

#[derive(Clone, Default)]
struct Contents {
    needs: Vec<Need>,
    shapes: Vec<Shape>,
}

#[derive(Clone)]
pub(crate) struct Automaton {
    machine: Machine,
    /// The units of each [`Need`].
    units: Vec<u32>,
    /// The need of each class, and the same within each cluster.
    anywhere: [Need; CLASSES.len()],
    by_cluster: Vec<[Option<Need>; CLASSES.len()]>,
    states: Vec<Contents>,
    by_needs: FxHashMap<Vec<Need>, State>,
    /// A row for each state, with a column for each need.
    transitions: Vec<State>,
}

impl Automaton {
    /// It accepts operations in slot order, if the machine has templates, and otherwise in any order.
    pub fn new(machine: Machine) -> Automaton {
        let mut units = Vec::new();
        let mut intern = |usable: u32| {
            if !units.contains(&usable) {
                units.push(usable);
            }
            Need(units.iter().take_while(|&&known| known != usable).count() as u8)
        };
        let anywhere = CLASSES.map(|(class, _)| intern(machine.units_for(class)));
        let on_cluster = |cluster| {
            let local = machine.units.iter().enumerate().filter(|(_, unit)| unit.cluster == cluster);
            let local: u32 = local.map(|(index, _)| 1 << index).sum();
            let usable = CLASSES.map(|(class, _)| local & machine.units_for(class));
            usable.map(|usable| (usable != 0 && lay_out(&machine, &[usable]).is_some()).then(|| intern(usable)))
        };
        let by_cluster = (0..machine.clusters).map(on_cluster).collect();
        let transitions = vec![State::UNEXPLORED; units.len()];
        let (states, by_needs) = (vec![Contents::default()], FxHashMap::default());
        Automaton { machine, units, anywhere, by_cluster, states, by_needs, transitions }
    }

    /// An automaton with the same needs as this unused one, that counts units and knows nothing of templates.
    pub fn without_templates(&self) -> Automaton {
        let mut automaton = self.clone();
        automaton.machine.templates.clear();
        automaton
    }

    pub fn machine(&self) -> &Machine {
        &self.machine
    }

    #[inline]
    pub fn need(&self, class: Class) -> Need {
        self.anywhere[class as usize]
    }

    /// There is none if the cluster cannot serve the class.
    pub fn need_on(&self, class: Class, cluster: u8) -> Option<Need> {
        self.by_cluster[usize::from(cluster)][class as usize]
    }

    fn units(&self, need: Need) -> u32 {
        self.units[usize::from(need.0)]
    }

    /// The state with one more operation, if it fits. Anything fits in an empty cycle.
    #[inline]
    pub fn step(&mut self, state: State, need: Need) -> Option<State> {
        let cell = state.0 as usize * self.units.len() + usize::from(need.0);
        if self.transitions[cell] == State::UNEXPLORED {
            self.transitions[cell] = self.explore(state, need).unwrap_or(State::FULL);
        }
        Some(self.transitions[cell]).filter(|&next| next != State::FULL)
    }

    /// The bundles that hold the operations of a state.
    #[inline]
    pub(super) fn shapes(&self, state: State) -> &[Shape] {
        &self.states[state.0 as usize].shapes
    }

    /// The units that each operation of a state may use.
    pub(super) fn contents(&self, state: State) -> impl Iterator<Item = u32> {
        self.states[state.0 as usize].needs.iter().map(|&need| self.units(need))
    }

    #[cold]
    fn explore(&mut self, state: State, need: Need) -> Option<State> {
        let mut needs = self.states[state.0 as usize].needs.clone();
        if needs.len() == self.machine.issue_width.min(MAX_SLOTS) {
            return None;
        }
        needs.push(need);
        if self.machine.templates.is_empty() {
            needs.sort_unstable();
        }
        if let Some(&known) = self.by_needs.get(&needs) {
            return Some(known);
        }
        let units: Vec<u32> = needs.iter().map(|&need| self.units(need)).collect();
        let shapes = has_units(&units).then(|| lay_out(&self.machine, &units))??;
        let next = State(self.states.len() as u32);
        self.by_needs.insert(needs.clone(), next);
        self.states.push(Contents { needs, shapes });
        self.transitions.resize(self.states.len() * self.units.len(), State::UNEXPLORED);
        Some(next)
    }
}
