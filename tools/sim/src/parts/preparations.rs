//! Elbrus's prepared branches. Each takes a slot of its own in an earlier bundle, and one of a few registers until it is
//! passed. It is hoisted as far as those allow, within its trace.

use super::{Bandwidth, Ring};
use crate::design::Design;

pub struct Preparations {
    slots: Bandwidth,
    /// When the branch that has each register issues.
    registers: Ring<u64>,
    /// The cycle after the last taken branch.
    pub entered: u64,
}

impl Preparations {
    pub fn new(Design { setup, backend, .. }: &Design) -> Preparations {
        let slots = Bandwidth::new(backend.sizes.preparations);
        Preparations { slots, registers: Ring::new(setup.parts.prepared_registers), entered: 1 }
    }

    /// The cycle of the next branch's preparation, if its target is known at `known`.
    pub fn prepare(&mut self, known: u64) -> u64 {
        self.slots.pass(self.entered.max(self.registers.oldest()).max(known), 1)
    }

    /// That branch issues at `cycle`.
    pub fn release(&mut self, cycle: u64) {
        self.registers.push(cycle);
    }
}
