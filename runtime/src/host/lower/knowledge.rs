//! What is known at a point of the lowered code about the registers that the host lacks.

use plait_frontend::ir::{Bank, Effect, Op, Opcode, Reg, Size};

use super::{Lowering, Unlowerable};
use crate::host::reg_set::RegSet;

/// `base + addend`.
#[derive(Clone, Copy, PartialEq)]
pub struct Term {
    pub base: Option<Reg>,
    pub addend: i32,
}

/// The flags of `a ∘ b`.
#[derive(Clone, Copy, PartialEq)]
pub struct Recipe {
    pub opcode: Opcode,
    pub size: Size,
    pub a: Term,
    pub b: Term,
}

/// An entry of the ALAT, which covers so many bytes from `base + offset`.
#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    pub reg: Reg,
    pub base: Option<Reg>,
    pub offset: i64,
    pub bytes: u8,
    /// The index of the advanced load in the source.
    pub load: usize,
}

/// By default nothing is: every register is where its name says, and the ALAT is empty.
#[derive(Clone, Default, PartialEq)]
pub struct Knowledge {
    /// The flags registers that have not been computed, in order.
    pub recipes: Vec<(Reg, Recipe)>,
    /// One of those recipes, and the register of the lowered code that the host has just made it in.
    pub in_host: Option<(Recipe, Reg)>,
    /// In order. Their registers have these values too.
    pub predicates: Vec<(Reg, bool)>,
    /// The oldest is first.
    pub entries: Vec<Entry>,
}

/// Only such registers can be the operands of recipes and entries. In a pending write, the two left out mean other things.
pub fn is_integer(reg: Reg) -> bool {
    matches!(reg.bank(), Bank::Integer | Bank::Accumulator) && ![Reg::ZERO, Reg::SITE_ADDRESS].contains(&reg)
}

fn set<Value>(table: &mut Vec<(Reg, Value)>, reg: Reg, value: Option<Value>) {
    table.retain(|(other, _)| *other != reg);
    if let Some(value) = value {
        table.insert(table.partition_point(|(other, _)| *other < reg), (reg, value));
    }
}

fn get<Value: Copy>(table: &[(Reg, Value)], reg: Reg) -> Option<Value> {
    table.iter().find(|(other, _)| *other == reg).map(|&(_, value)| value)
}

impl Knowledge {
    pub fn recipe(&self, flags: Reg) -> Option<Recipe> {
        get(&self.recipes, flags)
    }

    pub fn set_recipe(&mut self, flags: Reg, recipe: Option<Recipe>) {
        set(&mut self.recipes, flags, recipe);
    }

    pub fn predicate(&self, predicate: Reg) -> Option<bool> {
        get(&self.predicates, predicate)
    }

    pub fn set_predicate(&mut self, predicate: Reg, value: Option<bool>) {
        set(&mut self.predicates, predicate, value);
    }

    /// The register of the lowered code that has the flags of `recipe`, if they are at hand.
    pub fn holder_of(&self, recipe: Recipe) -> Option<Reg> {
        self.in_host.filter(|&(held, _)| held == recipe).map(|(_, holder)| holder)
    }

    /// Forgets whatever is not live.
    pub fn retain(&mut self, values: &RegSet, entries: &RegSet) {
        self.recipes.retain(|&(flags, _)| values.contains(flags));
        self.predicates.retain(|&(predicate, _)| values.contains(predicate));
        self.entries.retain(|entry| entries.contains(entry.reg));
        self.in_host.take_if(|(held, _)| self.recipes.iter().all(|(_, recipe)| recipe != held));
    }

    /// The registers whose values the recipes and entries are made from.
    pub fn operands(&mut self) -> impl Iterator<Item = &mut Reg> {
        let recipes = self.recipes.iter_mut().map(|(_, recipe)| recipe).chain(self.in_host.as_mut().map(|(it, _)| it));
        let terms = recipes.flat_map(|recipe| [&mut recipe.a.base, &mut recipe.b.base]);
        terms.chain(self.entries.iter_mut().map(|entry| &mut entry.base)).flatten()
    }
}

impl Lowering<'_> {
    /// A register of the lowered code's own that nothing needs.
    pub(super) fn spare_register(&mut self) -> Result<Reg, Unlowerable> {
        let mut taken = RegSet::default();
        taken.extend(self.known.operands().map(|reg| *reg));
        self.spare.iter().copied().find(|&reg| !taken.contains(reg)).ok_or(Unlowerable)
    }

    /// Keeps what is known true, once `op` has written its registers.
    pub(super) fn before_writes(&mut self, op: &Op) -> Result<(), Unlowerable> {
        let is_written =
            |reg: Reg| op.writes().any(|written| written == reg) || op.effect() == Effect::Barrier && reg.is_guest();
        loop {
            let Some(reg) = self.known.operands().map(|reg| *reg).find(|&reg| is_written(reg)) else { break };
            // Most such copies are never read, and go with the dead code.
            let spare = self.spare_register()?;
            self.copy(spare, reg);
            self.known.operands().filter(|operand| **operand == reg).for_each(|operand| *operand = spare);
        }
        Ok(())
    }

    /// Notes what `op`, which has been emitted, has done to predicates.
    pub(super) fn after_writes(&mut self, op: &Op) {
        for predicate in op.writes().filter(|reg| reg.bank() == Bank::Predicate) {
            let is_copy = (op.opcode, op.size, op.guard) == (Opcode::Move, Size::B64, None);
            let value = op.b.constant().filter(|value| is_copy && (0..=1).contains(value));
            self.known.set_predicate(predicate, value.map(|value| value == 1));
        }
    }
}
