//! The two routes from a region to bundles.

use crate::bundle::{Automaton, Packer};
use crate::machine::Machine;
use crate::{Hints, Techniques, Translation};

/// Translates regions for one machine. It keeps its buffers from one region to the next.
#[derive(Clone)]
pub struct Translator {
    techniques: Techniques,
    automaton: Automaton,
    packer: Packer,
}

impl Translator {
    pub fn new(machine: Machine, techniques: Techniques) -> Translator {
        Translator { techniques, automaton: Automaton::new(machine), packer: Packer::new() }
    }

    pub fn machine(&self) -> &Machine {
        self.automaton.machine()
    }

    pub fn techniques(&self) -> Techniques {
        self.techniques
    }

    /// The cold route: bundles the operations as they stand, as one strand.
    pub fn pack(&mut self, translation: &mut Translation) {
        let Translation { code, bundles, schedules, strands } = translation;
        bundles.clear();
        schedules.clear();
        strands.clear();
        let traces = code.traces.iter();
        schedules
            .extend(traces.map(|trace| self.packer.pack(&mut self.automaton, &code.ops, trace.ops.clone(), bundles)));
    }

    /// The hot route.
    pub fn optimise(&mut self, translation: &mut Translation, _hints: &Hints) {
        self.pack(translation);
    }
}
