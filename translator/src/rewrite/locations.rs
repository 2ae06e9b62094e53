//! Where the value of each register is, while a trace is being renamed, and which temporaries are free.

use plait_frontend::ir::{Address, Bank, Op, Opcode, Pending, Reg, Region, Size, VectorOp};

use crate::machine::Machine;
use crate::registers::RegSet;

const BANKS: [Bank; 4] = [Bank::Integer, Bank::Flags, Bank::Predicate, Bank::Vector];

/// The most temporaries of each of [`BANKS`] that one operation can need, with one over for breaking a cycle of copies.
const NEEDED_AT_ONCE: [usize; 4] = [9, 3, 3, 4];

/// The value of `home`, a register of the original code, is `source + addend`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Binding {
    pub home: Reg,
    pub source: Reg,
    pub addend: i32,
    /// Whether `home` has the value too.
    pub is_written_back: bool,
    /// Whether `home` has the upper half of this vector.
    pub shares_upper_half: bool,
}

impl Binding {
    pub fn new(home: Reg, source: Reg, addend: i32) -> Binding {
        Binding { home, source, addend, is_written_back: false, shares_upper_half: false }
    }
}

/// The temporaries that the machine has and the region does not name.
#[derive(Clone)]
pub(crate) struct Pool {
    /// Handed out in rotation, so that a register's successive values are far apart and seldom hold each other up.
    banks: [Vec<Reg>; 4],
    members: RegSet,
}

impl Pool {
    /// There is none if too few are left to rename with.
    pub fn new(region: &Region, machine: &Machine) -> Option<Pool> {
        let mut named = RegSet::default();
        named.extend(region.ops.iter().flat_map(|op| op.reads().chain(op.writes())));
        named.extend(region.pending.iter().map(|write| write.source));
        let banks = BANKS.map(|bank| {
            let temporaries = (bank.first_temporary()..machine.registers.of(bank)).map(|number| bank.reg(number));
            temporaries.filter(|&reg| !named.contains(reg)).collect::<Vec<_>>()
        });
        let mut members = RegSet::default();
        members.extend(banks.iter().flatten().copied());
        banks.iter().zip(NEEDED_AT_ONCE).all(|(bank, needed)| bank.len() >= needed).then_some(Pool { banks, members })
    }

    /// The registers of a bank that a pass before renaming may take, leaving enough to rename with.
    pub fn lend(&self, like: Reg) -> impl Iterator<Item = Reg> {
        let bank = bank_of(like);
        self.banks[bank].iter().copied().take((self.banks[bank].len() - NEEDED_AT_ONCE[bank]).div_ceil(2))
    }

    /// The consecutive registers at the top of a bank.
    pub fn last_run(&self, bank: Bank) -> &[Reg] {
        let registers = &self.banks[bank_of(bank.reg(0))];
        registers.chunk_by(|low, high| low.index() + 1 == high.index()).next_back().unwrap_or_default()
    }

    pub fn contains(&self, reg: Reg) -> bool {
        self.members.contains(reg)
    }
}

pub(super) struct Locations<'a> {
    pool: &'a Pool,
    cursors: [usize; 4],
    /// A register with no binding holds its own value.
    pub bindings: Vec<Binding>,
    /// What the open window of speculation still needs.
    pub reserved: Vec<Reg>,
    /// What the operation in hand is using.
    pub in_hand: Vec<Reg>,
}

impl<'a> Locations<'a> {
    pub fn new(pool: &'a Pool) -> Locations<'a> {
        Locations { pool, cursors: [0; 4], bindings: Vec::new(), reserved: Vec::new(), in_hand: Vec::new() }
    }

    pub fn find(&self, home: Reg) -> Binding {
        let at_home = Binding { is_written_back: true, shares_upper_half: true, ..Binding::new(home, home, 0) };
        self.bindings.iter().find(|binding| binding.home == home).copied().unwrap_or(at_home)
    }

    pub fn bind(&mut self, binding: Binding) {
        self.bindings.retain(|old| old.home != binding.home);
        if (binding.source, binding.addend) != (binding.home, 0) {
            self.bindings.push(binding);
        }
    }

    /// Whether the contents of `reg` matter to any register but `home`.
    pub fn is_shared(&self, reg: Reg, home: Reg) -> bool {
        self.bindings.iter().any(|binding| binding.source == reg && binding.home != home)
    }

    /// The writes that have been put off.
    pub fn owed(&self) -> impl Iterator<Item = Pending> {
        let owed = self.bindings.iter().filter(|binding| !binding.is_written_back);
        owed.map(|binding| Pending { guest: binding.home, source: binding.source, addend: binding.addend })
    }

    /// Notes that `writes` have been carried out. A temporary that still has the value goes on supplying it.
    pub fn settle(&mut self, writes: &[Pending]) {
        self.bindings.retain_mut(|binding| {
            if writes.iter().any(|write| write.guest == binding.home) {
                (binding.is_written_back, binding.shares_upper_half) = (true, true);
            }
            !binding.is_written_back || (binding.addend == 0 && self.pool.contains(binding.source))
        });
    }

    fn held(&self) -> RegSet {
        let mut held = RegSet::default();
        held.extend(self.bindings.iter().map(|binding| binding.source));
        held.extend(self.reserved.iter().chain(&self.in_hand).copied());
        held
    }

    /// Whether any operation can be renamed without running out.
    pub fn has_room(&self) -> bool {
        let held = self.held();
        let mut banks = self.pool.banks.iter().zip(NEEDED_AT_ONCE);
        banks.all(|(bank, needed)| bank.iter().filter(|&&reg| !held.contains(reg)).nth(needed - 1).is_some())
    }

    /// A free temporary that can stand in for `like`.
    pub fn fresh(&mut self, like: Reg) -> Reg {
        let bank = bank_of(like);
        let (held, registers) = (self.held(), &self.pool.banks[bank]);
        let mut positions = (0..registers.len()).map(|step| (self.cursors[bank] + step) % registers.len());
        let position = positions.find(|&position| !held.contains(registers[position])).expect("room was made");
        self.cursors[bank] = position + 1;
        self.in_hand.push(registers[position]);
        registers[position]
    }

    /// Copies that have the effect of making all of `writes` at once.
    pub fn sequence(&mut self, mut writes: Vec<Pending>) -> Vec<Op> {
        let (mut copies, in_hand) = (Vec::new(), self.in_hand.len());
        while let Some(&first) = writes.first() {
            let is_needed = |reg: Reg| writes.iter().any(|other| other.source == reg && other.guest != reg);
            if let Some(next) = writes.iter().position(|write| !is_needed(write.guest)) {
                copies.push(copy(writes.remove(next)));
                continue;
            }
            // Only cycles are left, and the one before has been unwound.
            self.in_hand.truncate(in_hand);
            let spare = self.fresh(first.guest);
            copies.push(copy(Pending { guest: spare, source: first.guest, addend: 0 }));
            writes.iter_mut().filter(|write| write.source == first.guest).for_each(|write| write.source = spare);
        }
        copies
    }
}

/// An index into [`BANKS`].
fn bank_of(reg: Reg) -> usize {
    BANKS.iter().position(|&bank| bank == reg.bank()).unwrap_or(0)
}

/// The operation that makes a write.
pub(crate) fn copy(Pending { guest, source, addend }: Pending) -> Op {
    match addend {
        _ if guest.is_vector() => Op::new(Opcode::Vector(VectorOp::Move), Size::V256).to(guest).b(source),
        0 => Op::new(Opcode::Move, Size::B64).to(guest).b(source),
        _ => Op::new(Opcode::Lea, Size::B64).to(guest).at(Address::new(source, addend.into(), 0)),
    }
}
