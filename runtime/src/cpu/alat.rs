//! The advanced load address table: which loads no store has overlapped since they ran.

use std::ops::Range;

use plait_frontend::ir::Reg;
use plait_translator::machine::Machine;

use crate::memory::Span;

/// When entries are dropped at random, one in this many is.
const DROP_ONE_IN: u8 = 16;

struct Entry {
    reg: Reg,
    bytes: u8,
    address: u64,
}

/// How many sets an ALAT has, and how many entries each holds.
#[derive(Clone, Copy)]
pub(crate) struct AlatGeometry {
    sets: usize,
    ways: usize,
}

impl AlatGeometry {
    pub fn of(machine: &Machine) -> AlatGeometry {
        let ways = machine.alat_entries.min(machine.parts.alat_ways as usize);
        AlatGeometry { sets: machine.alat_entries.checked_div(ways).unwrap_or(1), ways }
    }
}

/// An entry's register chooses its set, and a full set evicts its oldest.
pub(crate) struct Alat {
    entries: Vec<Entry>,
    dropping: Option<fastrand::Rng>,
}

impl Alat {
    pub fn new(dropping: Option<fastrand::Rng>) -> Alat {
        Alat { entries: Vec::new(), dropping }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn has(&self, reg: Reg) -> bool {
        self.entries.iter().rev().any(|entry| entry.reg == reg)
    }

    pub fn remove(&mut self, reg: Reg) {
        self.entries.retain(|entry| entry.reg != reg);
    }

    pub fn insert(&mut self, reg: Reg, address: u64, bytes: u8, AlatGeometry { sets, ways }: AlatGeometry) {
        self.remove(reg);
        if self.dropping.as_mut().is_some_and(|random| random.u8(..DROP_ONE_IN) == 0) {
            return;
        }
        self.entries.push(Entry { reg, bytes, address });
        if self.entries.len() > ways {
            let same_set =
                || self.entries.iter().enumerate().filter(|(_, it)| it.reg.index() % sets == reg.index() % sets);
            if same_set().count() > ways
                && let Some((oldest, _)) = same_set().next()
            {
                self.entries.remove(oldest);
            }
        }
    }

    /// Removes the entries that a store overlaps.
    #[inline]
    pub fn invalidate(&mut self, address: u64, bytes: u8) {
        if !self.entries.is_empty() {
            let store = Span { address, bytes };
            self.entries.retain(|it| !store.overlaps(Span { address: it.address, bytes: it.bytes }));
        }
    }

    /// Follows the rotation of consecutive registers.
    pub fn rotate(&mut self, run: Range<usize>) {
        for entry in self.entries.iter_mut().filter(|entry| run.contains(&entry.reg.index())) {
            entry.reg = Reg::from_index(run.start + (entry.reg.index() + 1 - run.start) % run.len());
        }
    }
}
