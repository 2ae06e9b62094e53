//! Turns a stream of operations and stops into bundles.

use super::Bundle;
use super::automaton::{Automaton, StateId, UnitSetId};
use super::layout::{BundleLayout, share_bundle};

/// Writes the bundles of one trace.
pub(crate) struct Writer<'a> {
    pub automaton: &'a mut Automaton,
    bundles: &'a mut Vec<Bundle>,
    /// The index in the region of the open group's first operation.
    first: u32,
    open: StateId,
    /// The halves of literals in the open group.
    literal_halves: u32,
    /// The group before, while it has one bundle to itself and so might yet share it.
    previous: Option<StateId>,
}

impl<'a> Writer<'a> {
    pub fn new(automaton: &'a mut Automaton, bundles: &'a mut Vec<Bundle>, first: u32) -> Writer<'a> {
        Writer { automaton, bundles, first, open: StateId::EMPTY, literal_halves: 0, previous: None }
    }

    /// Adds the next operation. Returns whether it had to start a new group, for want of a slot, a unit or a literal.
    #[inline]
    pub fn add(&mut self, unit_set: UnitSetId, literal_halves: u32) -> bool {
        self.literal_halves += literal_halves;
        if self.literal_halves <= self.automaton.machine().literal_room()
            && let Some(joined) = self.automaton.step(self.open, unit_set)
        {
            self.open = joined;
            return false;
        }
        self.stop();
        self.open = self.automaton.step(StateId::EMPTY, unit_set).expect("every class has a slot");
        self.literal_halves = literal_halves;
        true
    }

    /// Ends the open group, if it has any operations.
    #[inline]
    pub fn stop(&mut self) {
        let group = std::mem::replace(&mut self.open, StateId::EMPTY);
        self.literal_halves = 0;
        if group == StateId::EMPTY || !self.automaton.machine().templates.is_empty() && self.join_previous(group) {
            return;
        }
        for &BundleLayout { template, filled, stops } in self.automaton.layouts(group) {
            self.bundles.push(Bundle { first: self.first, template, filled, stops });
            self.first += filled.count_ones();
        }
    }

    fn join_previous(&mut self, group: StateId) -> bool {
        let is_small = self.automaton.contents(group).count() < self.automaton.machine().bundle_size()
            && self.automaton.layouts(group).len() == 1;
        let previous = std::mem::replace(&mut self.previous, is_small.then_some(group));
        if !is_small {
            return false;
        }
        let (Some(previous), Some(last)) = (previous, self.bundles.last_mut()) else { return false };
        let [first, second] = [previous, group].map(|state| self.automaton.contents(state).collect::<Vec<_>>());
        let Some(BundleLayout { template, filled, stops }) = share_bundle(self.automaton.machine(), &first, &second)
        else {
            return false;
        };
        *last = Bundle { first: last.first, template, filled, stops };
        self.first += second.len() as u32;
        self.previous = None;
        true
    }
}
