//! The operations chosen for one cycle, and a slot order that the machine's templates accept.

use crate::bundle::{Automaton, Need, State};
use crate::registers::ones;

/// Bounds the search for an order on very wide machines. Giving up only costs a cycle.
const MOST_STEPS: u32 = 2000;

#[derive(Clone, Copy)]
pub(crate) struct Member {
    pub op: u32,
    pub need: Need,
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
    units: State,
}

impl Default for Group {
    fn default() -> Group {
        Group { members: Vec::new(), order: Vec::new(), attempt: Vec::new(), units: State::EMPTY }
    }
}

/// The automata of one machine.
#[derive(Clone)]
pub(crate) struct Automata {
    pub templates: Automaton,
    pub units: Automaton,
    /// Whether an operation joins a cycle only if templates can hold the result. If not, bundling may split the cycle.
    pub bundles_while_scheduling: bool,
}

impl Group {
    pub fn clear(&mut self) {
        self.members.clear();
        self.order.clear();
        self.units = State::EMPTY;
    }

    pub fn in_slot_order(&self) -> impl Iterator<Item = Member> {
        self.order.iter().map(|&member| self.members[member])
    }

    pub fn has_unit_for(&self, automata: &mut Automata, need: Need) -> bool {
        automata.units.step(self.units, need).is_some()
    }

    /// Adds an operation, if the cycle can take it.
    pub fn admit(&mut self, automata: &mut Automata, member: Member) -> bool {
        self.add(automata, member, automata.bundles_while_scheduling)
    }

    /// The same, for a cycle that must not be split.
    pub fn admit_if_bundled(&mut self, automata: &mut Automata, member: Member) -> bool {
        self.add(automata, member, true)
    }

    fn add(&mut self, automata: &mut Automata, member: Member, needs_templates: bool) -> bool {
        let Some(units) = automata.units.step(self.units, member.need) else { return false };
        self.members.push(member);
        self.attempt.clear();
        let has_templates = !automata.templates.machine().templates.is_empty();
        if has_templates && self.arrange(&mut automata.templates, State::EMPTY, 0, &mut 0) {
            std::mem::swap(&mut self.order, &mut self.attempt);
        } else if has_templates && needs_templates {
            self.members.pop();
            return false;
        } else {
            self.order.push(self.members.len() - 1);
        }
        self.units = units;
        true
    }

    /// Extends `attempt`, which holds the members in `placed`, to all of them.
    fn arrange(&mut self, automaton: &mut Automaton, state: State, placed: u64, steps: &mut u32) -> bool {
        let unplaced = !placed & ((1 << self.members.len()) - 1);
        for index in ones(unplaced) {
            let Member { need, follows, .. } = self.members[index];
            *steps += 1;
            if follows & unplaced != 0 || *steps > MOST_STEPS {
                continue;
            }
            let Some(next) = automaton.step(state, need) else { continue };
            self.attempt.push(index);
            if self.arrange(automaton, next, placed | 1 << index, steps) {
                return true;
            }
            self.attempt.pop();
        }
        unplaced == 0
    }
}
