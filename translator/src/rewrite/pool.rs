//! The temporaries that rewriting may take.

use plait_frontend::ir::{Bank, Reg, Region};

use crate::machine::Machine;
use crate::registers::RegSet;

const BANKS: [Bank; 4] = [Bank::Integer, Bank::Flags, Bank::Predicate, Bank::Vector];

/// The most temporaries of each of [`BANKS`] that one operation can need, with one over for breaking a cycle of copies.
const NEEDED_AT_ONCE: [usize; BANKS.len()] = [9, 3, 3, 4];

/// The temporaries that the machine has and the region does not name.
#[derive(Clone)]
pub(crate) struct TemporaryPool {
    /// Handed out in rotation, so that a register's successive values are far apart and seldom hold each other up.
    banks: [Vec<Reg>; BANKS.len()],
    members: RegSet,
}

impl TemporaryPool {
    /// There is none if too few are left to rename with.
    pub fn new(region: &Region, machine: &Machine) -> Option<TemporaryPool> {
        let mut named = RegSet::default();
        named.extend(region.ops.iter().flat_map(|op| op.reads().chain(op.writes())));
        named.extend(region.pending.iter().map(|write| write.source));
        let banks = BANKS.map(|bank| {
            let temporaries = (bank.first_temporary()..machine.registers.of(bank)).map(|number| bank.reg(number));
            temporaries.filter(|&reg| !named.contains(reg)).collect::<Vec<_>>()
        });
        let mut members = RegSet::default();
        members.extend(banks.iter().flatten().copied());
        banks
            .iter()
            .zip(NEEDED_AT_ONCE)
            .all(|(bank, needed)| bank.len() >= needed)
            .then_some(TemporaryPool { banks, members })
    }

    /// The registers of a bank that a pass before renaming may take, leaving enough to rename with.
    pub fn available_like(&self, like: Reg) -> impl Iterator<Item = Reg> {
        let bank = bank_of(like);
        self.banks[bank].iter().copied().take((self.banks[bank].len() - NEEDED_AT_ONCE[bank]).div_ceil(2))
    }

    pub fn all_of(&self, bank: Bank) -> &[Reg] {
        &self.banks[bank_of(bank.reg(0))]
    }

    /// The consecutive registers at the top of a bank.
    pub fn last_run(&self, bank: Bank) -> &[Reg] {
        self.all_of(bank).chunk_by(|low, high| low.index() + 1 == high.index()).next_back().unwrap_or_default()
    }

    /// Whether any operation can be renamed with the registers that are not `held`.
    pub fn has_room(&self, held: &RegSet) -> bool {
        let mut banks = self.banks.iter().zip(NEEDED_AT_ONCE);
        banks.all(|(bank, needed)| bank.iter().filter(|&&reg| !held.contains(reg)).nth(needed - 1).is_some())
    }

    /// The next register in rotation that can stand in for `like` and is not `held`.
    pub(super) fn next_free(&self, like: Reg, held: &RegSet, cursors: &mut Cursors) -> Option<Reg> {
        let bank = bank_of(like);
        let registers = &self.banks[bank];
        let mut positions = (0..registers.len()).map(|step| (cursors.0[bank] + step) % registers.len());
        let position = positions.find(|&position| !held.contains(registers[position]))?;
        cursors.0[bank] = position + 1;
        Some(registers[position])
    }

    pub fn contains(&self, reg: Reg) -> bool {
        self.members.contains(reg)
    }
}

/// Where the search for a free register of each bank starts.
#[derive(Default)]
pub(super) struct Cursors([usize; BANKS.len()]);

/// An index into [`BANKS`].
fn bank_of(reg: Reg) -> usize {
    BANKS.iter().position(|&bank| bank == reg.bank()).unwrap_or(0)
}
