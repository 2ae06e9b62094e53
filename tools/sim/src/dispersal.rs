//! Lays bundles out in the modelled machine's memory, and gives each operation its port.

use plait_translator::Translation;
use plait_translator::machine::Machine;

use crate::stream::Step;

/// The size of a slot, a literal and a bundle's header. Three slots make Itanium's 16 bytes.
/// Steps therefore lie at least this far apart.
pub const SYLLABLE: u64 = 4;
/// Translated code lies where no guest data can.
const CODE_START: u64 = 1 << 60;

pub fn bundle_bytes(syllables: usize) -> u64 {
    ((syllables as u64 + 1) * SYLLABLE).next_multiple_of(2 * SYLLABLE)
}

#[derive(Default)]
pub struct Dispersal {
    bytes: u64,
}

impl Dispersal {
    /// Gives a trace's steps their addresses and ports, and splits the groups that do not fit in a cycle.
    pub fn disperse(&mut self, machine: &Machine, translation: &Translation, trace: usize, steps: &mut [Step]) {
        let halves_of = |op: usize| machine.literal_halves(&translation.code.ops[op]);
        let mut group = Vec::new();
        let mut bundles = 0;
        for bundle in translation.bundles_of(trace) {
            bundles += 1;
            for (number, slot) in (0..).zip(bundle.slots()) {
                if let Some(op) = slot.op {
                    let has_room = group.len() < machine.issue_width
                        && bundles <= machine.bundles_per_cycle
                        && group.iter().copied().chain([op]).map(halves_of).sum::<u32>() <= machine.literal_room();
                    if group.is_empty() || !has_room || !assign_port(op, &group, steps, &mut 0) {
                        group = Vec::new();
                        bundles = 1;
                        steps[op].starts_cycle = assign_port(op, &group, steps, &mut 0);
                    }
                    group.push(op);
                    steps[op].address = CODE_START + self.bytes + number * SYLLABLE;
                }
                if slot.has_stop {
                    group.clear();
                }
            }
            let slots = machine.templates.first().map_or(bundle.ops().len(), |template| template.slots.len());
            let literals = bundle.ops().map(halves_of).sum::<u32>().div_ceil(2);
            let bytes = bundle_bytes(slots + literals as usize);
            if let Some(first) = steps[bundle.ops()].first_mut() {
                first.starts_bundle = true;
                first.detail.bundle_bytes = u8::try_from(bytes).unwrap_or(u8::MAX);
                first.detail.literals = literals as u8;
            }
            self.bytes += bytes;
        }
    }
}

/// One step of bipartite matching: finds `op` a port along an augmenting path, which moves others of its group.
fn assign_port(op: usize, group: &[usize], steps: &mut [Step], tried: &mut u32) -> bool {
    while steps[op].units & !*tried != 0 {
        let untried = steps[op].units & !*tried;
        let local = untried & steps[op].local_units;
        let candidates = if local != 0 { local } else { untried };
        let port = 1 << candidates.trailing_zeros();
        *tried |= port;
        let occupant = group.iter().find(|&&other| steps[other].port == port);
        if occupant.is_none_or(|&other| assign_port(other, group, steps, tried)) {
            steps[op].port = port;
            return true;
        }
    }
    false
}
