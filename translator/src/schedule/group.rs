//! The operations chosen for one cycle, and a slot order that the machine's templates accept.

use crate::bundle::{Automaton, StateId, UnitSetId};
use crate::registers::ones;

/// Bounds the search for an order on very wide machines. Giving up only costs a cycle.
const MAX_STEPS: u32 = 2000;

#[derive(Clone, Copy)]
pub(crate) struct Member {
    pub op: u32,
    pub unit_set: UnitSetId,
    pub literal_halves: u32,
    /// The members that must have earlier slots, as a mask over [`Group::members`].
    pub follows: u64,
}

#[derive(Clone)]
pub(crate) struct Group {
    /// In the order of their arrival.
    pub members: Vec<Member>,
    /// Indices into `members`, in slot order.
    order: Vec<usize>,
    attempt: Vec<usize>,
    /// The state of the automaton that counts units.
    units: StateId,
}

impl Default for Group {
    fn default() -> Group {
        Group { members: Vec::new(), order: Vec::new(), attempt: Vec::new(), units: StateId::EMPTY }
    }
}

/// The automata of one machine.
#[derive(Clone)]
pub(crate) struct Automata {
    pub templates: Automaton,
    pub units: Automaton,
    pub bundling: Bundling,
}

/// When templates are chosen.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Bundling {
    /// An operation joins a cycle only if templates can hold the result.
    WhileScheduling,
    /// Bundling may have to split the cycle.
    Afterwards,
}

impl Group {
    pub fn clear(&mut self) {
        self.members.clear();
        self.order.clear();
        self.units = StateId::EMPTY;
    }

    pub fn in_slot_order(&self) -> impl Iterator<Item = Member> {
        self.order.iter().map(|&member| self.members[member])
    }

    pub fn has_unit_for(&self, automata: &mut Automata, unit_set: UnitSetId) -> bool {
        automata.units.step(self.units, unit_set).is_some()
    }

    /// Adds an operation, if the cycle can take it.
    pub fn admit(&mut self, automata: &mut Automata, member: Member, bundling: Bundling) -> bool {
        let Some(units) = automata.units.step(self.units, member.unit_set) else { return false };
        let literal_halves = self.members.iter().chain([&member]).map(|member| member.literal_halves);
        if literal_halves.sum::<u32>() > automata.units.machine().literal_room() {
            return false;
        }
        self.members.push(member);
        self.attempt.clear();
        let has_templates = !automata.templates.machine().templates.is_empty();
        if has_templates && self.arrange(&mut automata.templates, StateId::EMPTY, 0, &mut 0) {
            std::mem::swap(&mut self.order, &mut self.attempt);
        } else if has_templates && bundling == Bundling::WhileScheduling {
            self.members.pop();
            return false;
        } else {
            self.order.push(self.members.len() - 1);
        }
        self.units = units;
        true
    }

    /// Extends `attempt`, which holds the members in `placed`, to all of them, by backtracking.
    fn arrange(&mut self, automaton: &mut Automaton, state: StateId, placed: u64, steps: &mut u32) -> bool {
        let unplaced = !placed & ((1 << self.members.len()) - 1);
        for index in ones(unplaced) {
            let Member { unit_set, follows, .. } = self.members[index];
            *steps += 1;
            if follows & unplaced != 0 || *steps > MAX_STEPS {
                continue;
            }
            let Some(next) = automaton.step(state, unit_set) else { continue };
            self.attempt.push(index);
            if self.arrange(automaton, next, placed | 1 << index, steps) {
                return true;
            }
            self.attempt.pop();
        }
        unplaced == 0
    }
}
