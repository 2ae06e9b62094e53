//! Finds templates for the operations of one group. An operation is given as the mask of the units that can serve it.

use crate::machine::{MAX_UNITS, Machine, Slot};

/// A bundle without its operations.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BundleLayout {
    pub template: u16,
    pub filled: u16,
    pub stops: u16,
}

/// Bounds the search on machines with very many templates. Giving up only costs a cycle.
const MAX_STEPS: u32 = 20_000;

/// The fewest bundles that issue `ops` in one cycle and in this order, ending in a stop.
pub(super) fn lay_out(machine: &Machine, ops: &[u32]) -> Option<Vec<BundleLayout>> {
    if machine.templates.is_empty() {
        let last = 1 << (ops.len() - 1);
        return Some(vec![BundleLayout { template: 0, filled: last | (last - 1), stops: last }]);
    }
    let mut search = Search { machine, ops, placed: Vec::new(), layouts: Vec::new(), steps: 0 };
    (1..=machine.bundles_per_cycle).find(|&bundles| search.open_bundle(bundles))?;
    search.layouts.last_mut()?.stops |= 1 << (machine.bundle_size() - 1);
    Some(search.layouts)
}

/// One bundle that holds two whole groups, divided by the stop inside its template.
pub(super) fn share_bundle(machine: &Machine, first: &[u32], second: &[u32]) -> Option<BundleLayout> {
    machine.templates.iter().enumerate().find_map(|(index, template)| {
        let (before, after) = template.slots.split_at(template.slots.iter().position(|slot| slot.stop)? + 1);
        let filled = fill(before, first)? | fill(after, second)? << before.len();
        let stops = inner_stops(&template.slots) | 1 << (template.slots.len() - 1);
        Some(BundleLayout { template: index as u16, filled, stops })
    })
}

/// Gives each operation the earliest slot that it can have.
fn fill(slots: &[Slot], ops: &[u32]) -> Option<u16> {
    let mut slots = slots.iter().enumerate();
    ops.iter().map(|units| slots.find(|(_, slot)| slot.units & units != 0).map(|(index, _)| 1 << index)).sum()
}

/// The stops that a template always has, one bit for each slot.
pub(crate) fn inner_stops(slots: &[Slot]) -> u16 {
    slots.iter().enumerate().map(|(index, slot)| u16::from(slot.stop) << index).sum()
}

/// Whether each operation can have a unit to itself: bipartite matching, by augmenting paths.
pub(crate) fn has_units(ops: &[u32]) -> bool {
    fn augment(units: u32, occupants: &mut [u32; MAX_UNITS], tried: &mut u32) -> bool {
        while units & !*tried != 0 {
            let unit = (units & !*tried).trailing_zeros() as usize;
            *tried |= 1 << unit;
            if occupants[unit] == 0 || augment(occupants[unit], occupants, tried) {
                occupants[unit] = units;
                return true;
            }
        }
        false
    }
    let mut occupants = [0; MAX_UNITS];
    ops.iter().all(|&units| augment(units, &mut occupants, &mut 0))
}

struct Search<'a> {
    machine: &'a Machine,
    ops: &'a [u32],
    /// For each operation placed so far, the units that its slot leaves it.
    placed: Vec<u32>,
    layouts: Vec<BundleLayout>,
    steps: u32,
}

impl Search<'_> {
    fn open_bundle(&mut self, bundles_left: usize) -> bool {
        if self.ops.len() - self.placed.len() > bundles_left * self.machine.bundle_size() {
            return false;
        }
        for (index, template) in self.machine.templates.iter().enumerate() {
            let stops = inner_stops(&template.slots);
            // A stop inside would split the group.
            if stops == 0 || self.ops.len() == 1 {
                self.layouts.push(BundleLayout { template: index as u16, filled: 0, stops });
                if self.fill_from(0, bundles_left - 1) {
                    return true;
                }
                self.layouts.pop();
            }
        }
        false
    }

    fn fill_from(&mut self, position: usize, bundles_left: usize) -> bool {
        self.steps += 1;
        let Some(&units) = self.ops.get(self.placed.len()) else { return has_units(&self.placed) };
        let current = self.layouts.len() - 1;
        let BundleLayout { template, filled, .. } = self.layouts[current];
        let Some(slot) = self.machine.templates[usize::from(template)].slots.get(position) else {
            return filled != 0 && self.steps < MAX_STEPS && self.open_bundle(bundles_left);
        };
        if units & slot.units != 0 {
            self.placed.push(units & slot.units);
            self.layouts[current].filled |= 1 << position;
            if self.fill_from(position + 1, bundles_left) {
                return true;
            }
            self.layouts[current].filled = filled;
            self.placed.pop();
        }
        self.fill_from(position + 1, bundles_left)
    }
}
