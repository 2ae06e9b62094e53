//! Turns a stream of operations and stops into bundles.

use super::Bundle;
use super::automaton::{Automaton, Need, State};
use super::layout::{Shape, share_bundle};

/// Writes the bundles of one trace.
pub(crate) struct Writer<'a> {
    pub automaton: &'a mut Automaton,
    bundles: &'a mut Vec<Bundle>,
    /// The index in the region of the open group's first operation.
    first: u32,
    open: State,
    /// The group before, while it has one bundle to itself and so might yet share it.
    previous: Option<State>,
}

impl<'a> Writer<'a> {
    pub fn new(automaton: &'a mut Automaton, bundles: &'a mut Vec<Bundle>, first: u32) -> Writer<'a> {
        Writer { automaton, bundles, first, open: State::EMPTY, previous: None }
    }

    /// Adds the next operation. Returns whether it had to start a new group, for want of a slot or a unit.
    #[inline]
    pub fn add(&mut self, need: Need) -> bool {
        let joined = self.automaton.step(self.open, need);
        self.open = joined.unwrap_or_else(|| {
            self.stop();
            self.automaton.step(State::EMPTY, need).expect("every class has a slot")
        });
        joined.is_none()
    }

    /// Ends the open group, if it has any operations.
    #[inline]
    pub fn stop(&mut self) {
        let group = std::mem::replace(&mut self.open, State::EMPTY);
        if group == State::EMPTY || !self.automaton.machine().templates.is_empty() && self.join_previous(group) {
            return;
        }
        for &Shape { template, filled, stops } in self.automaton.shapes(group) {
            self.bundles.push(Bundle { first: self.first, template, filled, stops });
            self.first += filled.count_ones();
        }
    }

    fn join_previous(&mut self, group: State) -> bool {
        let is_small = self.automaton.contents(group).count() < self.automaton.machine().bundle_size()
            && self.automaton.shapes(group).len() == 1;
        let previous = std::mem::replace(&mut self.previous, is_small.then_some(group));
        let (Some(previous), true, Some(last)) = (previous, is_small, self.bundles.last_mut()) else { return false };
        let [first, second] = [previous, group].map(|state| self.automaton.contents(state).collect::<Vec<_>>());
        let Some(Shape { template, filled, stops }) = share_bundle(self.automaton.machine(), &first, &second) else {
            return false;
        };
        *last = Bundle { first: last.first, template, filled, stops };
        self.first += second.len() as u32;
        self.previous = None;
        true
    }
}
