//! The rename table: where the value of each register is, while a trace is being renamed.

use plait_frontend::ir::{Address, Op, Opcode, Pending, Reg, Size, VectorOp};

use super::pool::{Cursors, TemporaryPool};
use crate::registers::RegSet;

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

pub(super) struct RenameTable<'a> {
    pool: &'a TemporaryPool,
    cursors: Cursors,
    /// A register with no binding holds its own value.
    pub bindings: Vec<Binding>,
    /// What the open window of speculation still needs.
    pub reserved: Vec<Reg>,
    /// What the current operation is using.
    pub in_use: Vec<Reg>,
}

impl<'a> RenameTable<'a> {
    pub fn new(pool: &'a TemporaryPool) -> RenameTable<'a> {
        RenameTable {
            pool,
            cursors: Cursors::default(),
            bindings: Vec::new(),
            reserved: Vec::new(),
            in_use: Vec::new(),
        }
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

    /// The writes that have been deferred.
    pub fn pending(&self) -> impl Iterator<Item = Pending> {
        let pending = self.bindings.iter().filter(|binding| !binding.is_written_back);
        pending.map(|binding| Pending { guest: binding.home, source: binding.source, addend: binding.addend })
    }

    /// Notes that `writes` have been carried out. A temporary that still has the value goes on supplying it.
    pub fn mark_written(&mut self, writes: &[Pending]) {
        self.bindings.retain_mut(|binding| {
            if writes.iter().any(|write| write.guest == binding.home) {
                binding.is_written_back = true;
                binding.shares_upper_half = true;
            }
            !binding.is_written_back || (binding.addend == 0 && self.pool.contains(binding.source))
        });
    }

    fn held(&self) -> RegSet {
        let mut held = RegSet::default();
        held.extend(self.bindings.iter().map(|binding| binding.source));
        held.extend(self.reserved.iter().chain(&self.in_use).copied());
        held
    }

    /// Whether any operation can be renamed without running out.
    pub fn has_room(&self) -> bool {
        self.pool.has_room(&self.held())
    }

    /// A free temporary that can stand in for `like`.
    pub fn fresh(&mut self, like: Reg) -> Reg {
        let reg = self.pool.next_free(like, &self.held(), &mut self.cursors).expect("room was made");
        self.in_use.push(reg);
        reg
    }

    /// Sequentialises a parallel copy: these operations have the effect of making all of `writes` at once.
    pub fn sequence(&mut self, mut writes: Vec<Pending>) -> Vec<Op> {
        let mut copies = Vec::new();
        let in_use = self.in_use.len();
        while let Some(&first) = writes.first() {
            let is_needed = |reg: Reg| writes.iter().any(|other| other.source == reg && other.guest != reg);
            if let Some(next) = writes.iter().position(|write| !is_needed(write.guest)) {
                copies.push(copy(writes.remove(next)));
                continue;
            }
            // Only cycles are left, and the one before has been unwound.
            self.in_use.truncate(in_use);
            let spare = self.fresh(first.guest);
            copies.push(copy(Pending { guest: spare, source: first.guest, addend: 0 }));
            for write in writes.iter_mut().filter(|write| write.source == first.guest) {
                write.source = spare;
            }
        }
        copies
    }
}

/// The operation that makes a write.
pub(crate) fn copy(Pending { guest, source, addend }: Pending) -> Op {
    match addend {
        _ if guest.is_vector() => Op::new(Opcode::Vector(VectorOp::Move), Size::V256).to(guest).b(source),
        0 => Op::new(Opcode::Move, Size::B64).to(guest).b(source),
        _ => Op::new(Opcode::Lea, Size::B64).to(guest).at(Address::new(source, addend.into(), 0)),
    }
}
